//! One run of `protect`: look at every host, show the plan, ask, and only then carry it out.

use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anchor_authority::report::DeviceState;
use anchor_manager::inventory::hosts::{Destination, Target};
use anchor_manager::timing::protect as timing;
use anchor_manager::{Directory, Enrolment, Location, Manager, ManagerError, RoleChange};
use anchor_protocol::token::Token;
use anchor_protocol::{Address, Kind, Name};
use anchor_system::lock;

use super::error::{HostError, ProtectError};
use super::host::{Host, Password, shortened};
use super::messages::{Answer, Request};
use super::plan::{Enrol, Known, Mend, Plan};
use super::pool;
use super::user::User;

/// The settings of a run.
pub struct Rollout<'a> {
    pub user: &'a dyn User,
    /// It is opened for each change, so that no question or slow host keeps other commands waiting.
    pub manager: Mutex<Location>,
    pub extra_anchors: &'a [Address],
    pub package: Option<Vec<u8>>,
    /// How many hosts of an inventory to work on at once. `None` for a single host.
    pub parallel: Option<usize>,
    pub mend: Mend,
    pub rejoin: bool,
    pub yes: bool,
    pub dry_run: bool,
    pub wait: Duration,
}

/// A host that has been looked at.
struct Job {
    target: Target,
    host: Host,
    /// `None` in a dry run, for a host whose package would have to be installed first.
    plan: Option<Plan>,
}

impl Rollout<'_> {
    pub fn run(mut self, mut targets: Vec<Target>) -> Result<(), ProtectError> {
        let known = self.known()?;
        if self.parallel.is_some() {
            for target in targets.extract_if(.., |target| known.is_revoked(&target.name)) {
                self.user.remark(format_args!("{}: revoked, and left so", target.name));
            }
        }
        let password = Password::default();
        let jobs = self.each(&targets, |it| &it.name, |it| self.look_at(it, &known, &password))?;
        let plans: Vec<_> = jobs.iter().filter_map(|job| job.plan.as_ref()).collect();
        self.check(&plans, &known, plans.len() == jobs.len())?;
        jobs.iter().for_each(|job| self.show(job));
        if self.dry_run {
            return Ok(());
        }
        if !self.yes && plans.iter().any(|plan| plan.needs_consent(self.mend)) {
            self.ask(&plans)?;
        }
        self.apply_all(&jobs)
    }

    fn open(&self, location: &Location) -> Result<Manager<Directory>, ManagerError> {
        Manager::open(location, self.extra_anchors.into())
    }

    fn known(&self) -> Result<Known, ManagerError> {
        let mut manager = self.open(&lock(&self.manager))?;
        // Either tells who has joined since the last command.
        if self.dry_run { manager.check_enrolment(&[]) } else { manager.reconcile().map(drop) }?;
        let devices = manager.devices_offline().into_iter();
        let pending = devices.filter(|device| device.state == DeviceState::Pending);
        let pending = pending.map(|device| device.enrolment).collect();
        Ok(Known { roster: manager.roster().clone(), pending })
    }

    /// Changes nothing, except that it installs the package, which it needs to read the bridges.
    fn look_at(
        &self,
        target: &Target,
        known: &Known,
        password: &Password,
    ) -> Result<Job, HostError> {
        let mut host =
            Host::reach(target.ssh.as_ref(), self.parallel.is_some(), password, self.user)?;
        if !host.has_package {
            let package = self.package.as_ref().ok_or(HostError::NoPackage)?;
            if self.dry_run {
                return Ok(Job { target: target.clone(), host, plan: None });
            }
            self.say(&target.name, "installing the package");
            host.install(package)?;
        }
        let answer = host.step(&Request::Survey(target.wanted.kind()), timing::LOGIN)?;
        let survey = self.told(&target.name, answer)?.survey.unwrap_or_default();
        let plan = Plan::new(target, survey, known, self.rejoin)?;
        Ok(Job { target: target.clone(), host, plan: Some(plan) })
    }

    /// Finds what would stop the run half way, such as one datapath ID on two hosts.
    fn check(&self, plans: &[&Plan], known: &Known, is_complete: bool) -> Result<(), ProtectError> {
        for plan in plans.iter().filter(|plan| is_complete && plan.role.kind() == Kind::Switch) {
            let mut groups = plan.role.groups().iter();
            if let Some(group) = groups.find(|group| !known.has_controller(group, plans)) {
                return Err(HostError::NoController(group.clone()).at(&plan.name));
            }
        }
        let new = plans.iter().filter(|plan| plan.enrol.needs_token());
        let batch: Vec<_> = new.map(|plan| enrolment(plan)).collect();
        if !batch.is_empty() {
            self.open(&lock(&self.manager))?.check_enrolment(&batch)?;
        }
        Ok(())
    }

    fn show(&self, Job { target, plan, .. }: &Job) {
        let steps = match plan {
            Some(plan) => plan.steps(self.mend),
            None => vec!["install the package, and only then plan the rest".into()],
        };
        let place = target.ssh.as_ref().map_or("this host", Destination::as_str);
        let rest = if steps.is_empty() { " nothing to change" } else { "" };
        self.user.tell(format_args!("Plan for {}, on {place}:{rest}", target.name));
        steps.iter().for_each(|step| self.user.tell(format_args!("  {step}")));
    }

    fn ask(&mut self, plans: &[&Plan]) -> Result<(), ProtectError> {
        let bridges = || plans.iter().flat_map(|plan| &plan.bridges);
        if self.mend.fail_mode && bridges().any(|bridge| !bridge.is_secure) {
            let question = "Set the secure fail mode? Without it, a bridge that is revoked or cut off forwards everything.";
            self.mend.fail_mode = self.confirm(question, true)?;
        }
        if self.mend.dpid && bridges().any(|bridge| !bridge.dpid_is_fixed) {
            let question = "Fix the datapath ID? Without that, it can change with the ports, and is then refused.";
            self.mend.dpid = self.confirm(question, true)?;
        }
        self.confirm("Go ahead?", false)?.then_some(()).ok_or(ProtectError::Declined)
    }

    fn apply_all(&self, jobs: &[Job]) -> Result<(), ProtectError> {
        let finished = AtomicUsize::new(0);
        let finish = |&(host, plan): &(&Host, &Plan)| {
            let verdict = match (plan.role.kind(), self.apply(host, plan)?) {
                (Kind::Switch, 0) => "is protected",
                (Kind::Switch, _) => "has its channel, but see the warnings",
                (Kind::Controller, 0) => "is ready for switches",
                (Kind::Controller, _) => "has its sidecar, but see the warnings",
            };
            let count = finished.fetch_add(1, Ordering::Relaxed) + 1;
            let progress = self.parallel.map(|_| format!("[{count}/{}] ", jobs.len()));
            self.user.tell(format_args!(
                "{}{} {verdict}.",
                progress.unwrap_or_default(),
                plan.name
            ));
            Ok(())
        };
        // A bridge moves only once a controller's sidecar answers.
        let applied = [Kind::Controller, Kind::Switch].into_iter().try_for_each(|kind| {
            let planned = jobs.iter().filter_map(|job| Some((&job.host, job.plan.as_ref()?)));
            let wave: Vec<_> = planned.filter(|(_, plan)| plan.role.kind() == kind).collect();
            self.each(&wave, |(_, plan)| &plan.name, finish).map(drop)
        });
        if applied.is_err() && self.parallel.is_some() {
            let (done, all) = (finished.into_inner(), jobs.len());
            self.user
                .remark(format_args!("Stopped with {done} of {all} done. Another run carries on."));
        }
        applied
    }

    /// Returns how many warnings there were.
    fn apply(&self, host: &Host, plan: &Plan) -> Result<usize, HostError> {
        let wait = self.wait;
        let token = self.enrol(plan)?;
        let start = Request::Start { kind: plan.role.kind(), token, rejoin: self.rejoin, wait };
        let attachments = plan.bridges.iter().map(|bridge| Request::Attach {
            bridge: bridge.name.clone(),
            secure: self.mend.fail_mode,
            fix_dpid: self.mend.dpid,
            wait,
        });
        let mut warnings = 0;
        for request in [start].into_iter().chain(attachments) {
            warnings +=
                self.told(&plan.name, host.step(&request, timing::step(wait))?)?.warnings.len();
        }
        Ok(warnings)
    }

    fn enrol(&self, plan: &Plan) -> Result<Option<Token>, HostError> {
        if plan.enrol == Enrol::Keep {
            return Ok(None);
        }
        let turn = lock(&self.manager);
        let mut manager = self.open(&turn)?;
        manager.reconcile()?;
        // Somebody may have revoked it while the user was reading the plan.
        if manager.roster().device(&plan.name).map(|device| device.enrolment) != plan.found {
            return Err(HostError::Outdated);
        }
        if plan.enrol.needs_token() {
            let issued = manager.enrol(&[enrolment(plan)], timing::TOKEN, Ok::<_, HostError>)?;
            return Ok(issued.into_iter().next().map(|issued| issued.token));
        }
        let change = RoleChange {
            groups: plan.role.groups().into(),
            dpids: plan.role.dpids().cloned(),
            address: plan.role.address().cloned(),
            priority: plan.role.priority(),
        };
        self.say(
            &plan.name,
            format_args!("now a {}", manager.change_device(&plan.name, change)?.role),
        );
        Ok(None)
    }

    /// Returns the first failure, and shows any others that were under way by then.
    fn each<T: Sync, R: Send>(
        &self,
        items: &[T],
        name: fn(&T) -> &Name,
        work: impl Fn(&T) -> Result<R, HostError> + Sync,
    ) -> Result<Vec<R>, ProtectError> {
        let named = |item: &T| work(item).map_err(|error| error.at(name(item)));
        let mut results = pool::until_failure(items, self.parallel.unwrap_or(1), named).into_iter();
        let first = results.by_ref().collect();
        for other in results.filter_map(Result::err) {
            self.user.remark(format_args!("error: {other}"));
        }
        first
    }

    /// Shows what a host has done, and fails if it did.
    fn told(&self, name: &Name, answer: Answer) -> Result<Answer, HostError> {
        answer.done.iter().for_each(|done| self.say(name, shortened(done)));
        for warning in &answer.warnings {
            self.user.remark(format_args!("warning: {name}: {}", shortened(warning)));
        }
        match &answer.error {
            Some(error) => Err(HostError::Step(shortened(error))),
            None => Ok(answer),
        }
    }

    fn say(&self, name: &Name, text: impl Display) {
        self.user.tell(format_args!("{name}: {text}"));
    }

    fn confirm(&self, question: &str, default: bool) -> Result<bool, ProtectError> {
        self.user.confirm(question, default).ok_or(ProtectError::Unanswered)
    }
}

fn enrolment(plan: &Plan) -> Enrolment {
    Enrolment { name: plan.name.clone(), role: plan.role.clone(), replace: plan.found.is_some() }
}
