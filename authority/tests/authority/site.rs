//! An authority with two managers, its store, and devices that do only what a test says.

use std::collections::BTreeMap;
use std::time::Duration;

use anchor_authority::manager_link::{Head, Reply, Request, Submission};
use anchor_authority::records::{
    Change, Credential, FORMAT, MANAGER, META, ManagerRecord, Meta, Records, put,
};
use anchor_authority::{
    Authority, DeviceLink, Group, ManagerLink, Now, Plan, Principal, Response, Roster, RosterChange,
};
use anchor_crypto::{Key, Prg, Ratchet};
use anchor_protocol::device_link::{Answer, Greeting, Question, Stamp, ToAnchor, ToDevice};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::recovery::{CopyKey, PostedParcel};
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::roster::{Device, Role};
use anchor_protocol::step::Step;
use anchor_protocol::{EnrolmentId, Features, Handle, Moment, NetworkId, Refusal};

/// The link key of the manager `main`, who owns every device.
pub(crate) const MAIN: Handle = Handle([1; 16]);

const LAB: Handle = Handle([2; 16]);

pub(crate) fn parsed<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// An authority with its stored records and one roster, for a test to change.
pub(crate) struct Site {
    pub authority: Authority,
    pub records: Records,
    pub roster: Roster,
    pub now: Now,
    pub prg: Prg,
    /// What devices show when they link.
    pub stamp: Option<Stamp>,
    /// What they offer.
    pub features: Features,
    keys: BTreeMap<Handle, LinkKeys>,
}

pub(crate) fn manager_link(manager: &str, features: Features) -> ManagerLink {
    ManagerLink::new(parsed(manager), if manager == "main" { MAIN } else { LAB }, features)
}

fn apply(records: &mut Records, changes: Vec<Change>) {
    for change in changes {
        match change {
            Change::Put(name, value) => records.insert(name, value),
            Change::Delete(name) => records.remove(&name),
        };
    }
}

impl Site {
    /// Each device comes with its group, `a` or `b`. A name that starts with `c` is a controller's.
    pub(crate) fn new(devices: &[(&str, &str)]) -> Self {
        let mut prg = Prg::from_seed(&Key::from_bytes(&[1; 32]));
        let meta = Meta {
            addresses_may_be_stale: None,
            format: FORMAT,
            network: NetworkId::random(&mut prg),
            addresses: vec![parsed("anchor:6650")],
            stamp_key: prg.key(),
            recovery_paths: Vec::new(),
        };
        let mut changes = vec![put(META, "", &meta)];
        for (name, handle) in [("main", MAIN), ("lab", LAB)] {
            let record = ManagerRecord { handle: Some(handle), notice: None, resets: 0 };
            changes.push(put(MANAGER, name, &record));
            changes.push(Credential::of_manager(handle, &prg.key()).put());
        }
        let mut records = Records::new();
        apply(&mut records, changes);

        let groups = ["a", "b"].map(|name| Group::new(parsed(name))).into();
        let mut roster = Roster { groups, ..Roster::default() };
        for (index, &(name, group)) in devices.iter().enumerate() {
            let role = if name.starts_with('c') {
                Role::Controller {
                    groups: vec![parsed(group)],
                    address: parsed("c:1"),
                    priority: 1,
                }
            } else {
                Role::Switch { group: parsed(group), dpids: parsed(&format!("{index:#x}")) }
            };
            let handle = Handle::random(&mut prg);
            let enrolment = EnrolmentId::random(&mut prg);
            roster.devices.push(Device { name: parsed(name), enrolment, handle, role });
        }
        let authority = Authority::load(records.clone()).unwrap();
        let now = Now { moment: Moment::ZERO, unix_ms: 0 };
        let mut site = Self {
            authority,
            records,
            roster,
            now,
            prg,
            stamp: None,
            features: Features::NONE,
            keys: BTreeMap::new(),
        };
        let handles = site.roster.devices.iter().map(|device| device.handle).collect();
        let mut link = manager_link("main", Features::ALL);
        let Reply::Keys(keys) = site.request_on(&mut link, Request::Keys(handles)) else {
            panic!("the anchor gave no keys")
        };
        site.keys = keys.into_iter().map(|keys| (keys.handle, keys)).collect();
        site.roster.serial += 1;
        site.submit_on(&mut link, site.roster.clone(), Vec::new());
        site
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        self.now.moment += time;
        self.authority.expire(self.now);
    }

    pub(crate) fn restart(&mut self) {
        self.authority = Authority::load(self.records.clone()).unwrap();
    }

    pub(crate) fn submit(&mut self) {
        self.roster.serial += 1;
        self.submit_as("main", self.roster.clone(), Vec::new());
    }

    pub(crate) fn submit_as(&mut self, manager: &str, roster: Roster, parcels: Vec<PostedParcel>) {
        self.submit_on(&mut manager_link(manager, Features::ALL), roster, parcels);
    }

    pub(crate) fn submit_on(
        &mut self,
        link: &mut ManagerLink,
        roster: Roster,
        parcels: Vec<PostedParcel>,
    ) {
        let submission = self.submission(roster, parcels);
        let reply = self.request_on(link, Request::Submit(submission));
        assert!(matches!(reply, Reply::Accepted(_)), "{reply:?}");
    }

    fn submission(&mut self, roster: Roster, parcels: Vec<PostedParcel>) -> Submission {
        let copy_key = CopyKey::at(&Ratchet::new(&self.prg.key()), 0).unwrap();
        let copy = copy_key.seal(&roster, &mut self.prg);
        Submission { roster, copy, parcels, deposits: Vec::new(), found_at: None, author: None }
    }

    /// The first manager's next roster, as it waits for its turn to be written.
    pub(crate) fn propose(&mut self) -> Box<RosterChange> {
        self.roster.serial += 1;
        let request = Request::Submit(self.submission(self.roster.clone(), Vec::new()));
        let mut link = manager_link("main", Features::ALL);
        match self.authority.respond(&mut link, request, self.now, &mut self.prg) {
            Ok(Response::Change(change)) => change,
            _ => panic!("a submission changes nothing"),
        }
    }

    /// Sends a manager's request, and stores the change that it makes.
    pub(crate) fn request_on(&mut self, link: &mut ManagerLink, request: Request) -> Reply {
        match self.authority.respond(link, request, self.now, &mut self.prg).unwrap() {
            Response::Reply(work) => work(),
            Response::Change(change) => {
                let change = change.prepare(&self.authority.rosters(&link.name), self.now);
                match self.authority.plan_change(change, self.now) {
                    Ok(plan) => self.store(plan),
                    Err(rejection) => return rejection,
                }
                Reply::Accepted(Vec::new())
            }
            _ => unreachable!("no test waits for a reply"),
        }
    }

    /// The same on a new link, for a request that is accepted or else rejected with a reason.
    pub(crate) fn verdict(&mut self, manager: &str, request: Request) -> Result<(), String> {
        match self.request_on(&mut manager_link(manager, Features::ALL), request) {
            Reply::Accepted(_) => Ok(()),
            Reply::Rejected(why) => Err(why),
            other => panic!("a change got {other:?}"),
        }
    }

    pub(crate) fn head(&mut self) -> Head {
        match self.request_on(&mut manager_link("main", Features::ALL), Request::Head) {
            Reply::Head(head) => head,
            other => panic!("a request for the head got {other:?}"),
        }
    }

    pub(crate) fn store(&mut self, plan: Plan) {
        let (changes, write) = self.authority.stage(plan);
        apply(&mut self.records, changes);
        self.authority.stored(write, self.now);
    }

    pub(crate) fn device(&self, name: &str) -> &Device {
        let mut all = self.roster.devices.iter().chain(&self.roster.revoked);
        all.find(|device| device.name.as_str() == name).unwrap()
    }

    pub(crate) fn move_to(&mut self, name: &str, to: &str) {
        let device = self.roster.devices.iter_mut().find(|device| device.name.as_str() == name);
        match &mut device.unwrap().role {
            Role::Switch { group, .. } => *group = parsed(to),
            Role::Controller { groups, .. } => *groups = vec![parsed(to)],
        }
        self.submit();
    }

    /// Returns the sidecars that have not acknowledged, joined by spaces.
    pub(crate) fn revoke(&mut self, name: &str) -> String {
        let revoked = self.roster.devices.extract_if(.., |device| device.name.as_str() == name);
        self.roster.revoked.extend(revoked);
        self.submit();
        self.unacknowledged(name)
    }

    pub(crate) fn unacknowledged(&self, name: &str) -> String {
        let names = self.authority.unacknowledged(&[self.device(name).enrolment]);
        names.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    pub(crate) fn try_link(
        &mut self,
        name: &str,
        round_trip: Duration,
    ) -> Result<DeviceLink, Refusal> {
        let LinkKeys { handle, nonce, root } = self.keys[&self.device(name).handle].clone();
        let mut key = Ratchet::new(&root);
        let (initiator, hello) =
            Initiator::start_with(self.features, service::DEVICE, handle, &key, &mut self.prg);
        let Step::Hello(hello) = hello else { unreachable!() };
        let (responder, challenge) = self.authority.challenge(&hello, &mut self.prg)?;
        let (_, proof) = initiator.finish(&challenge, &mut key)?;
        let (_, principal) =
            self.authority.verify(&hello, responder, &proof, self.now, &mut self.prg)?;
        let Principal::Device(link) = principal else { unreachable!() };
        self.wait(round_trip);
        let greeting = Greeting { nonce, version: "1".into(), stamp: self.stamp.clone() };
        self.authority.greet(&link, greeting, self.now).map(|_| link)
    }

    /// Links, and acknowledges the present revision.
    pub(crate) fn link(&mut self, name: &str) -> DeviceLink {
        let link = self.try_link(name, Duration::ZERO).unwrap();
        self.acknowledge(&link);
        link
    }

    pub(crate) fn acknowledge(&mut self, link: &DeviceLink) {
        self.tell(link, ToAnchor::Acknowledge(self.authority.revision()));
    }

    pub(crate) fn tell(&mut self, link: &DeviceLink, message: ToAnchor) -> Option<ToDevice> {
        self.authority.receive(link, message, self.now, &mut self.prg).unwrap()
    }

    pub(crate) fn ask(&mut self, link: &DeviceLink, question: Question) -> Answer {
        match self.tell(link, ToAnchor::Ask(1, question)) {
            Some(ToDevice::Answer(1, answer)) => answer,
            other => panic!("a question got {other:?}"),
        }
    }
}
