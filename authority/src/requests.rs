//! What the anchor does with each request of a manager.
//!
//! A driver makes a [`ManagerLink`], sends [`Authority::opening`], and then gives each request to
//! [`Authority::respond`]. Each [`Response`] says how to arrive at the one reply. Work that grows
//! with a roster is handed to the driver, which can do it while the authority serves others.

use anchor_crypto::Prg;
use anchor_protocol::registration::LinkKeys;
use anchor_protocol::{EnrolmentId, Features, Handle, Name, Refusal};

use crate::amendment::Proposal;
use crate::draft::{Draft, Rosters};
use crate::limits::MAX_ENROLMENTS;
use crate::manager_link::{Head, MAX_KEYS, MAX_RANDOM_BLOCKS, Reply, Request, Submission};
use crate::records::Stage;
use crate::{Authority, Conflict, Now, Plan};

/// What the anchor keeps for one link of a manager.
pub struct ManagerLink {
    pub name: Name,
    pub handle: Handle,
    features: Features,
    /// Issued on this link, and forgotten unless it changes the roster.
    keys: Vec<LinkKeys>,
}

impl ManagerLink {
    pub fn new(name: Name, handle: Handle, features: Features) -> Self {
        Self { name, handle, features, keys: Vec::new() }
    }
}

/// How to arrive at the reply to a request.
pub enum Response {
    /// Call it. That may take seconds, and needs no authority.
    Reply(Box<dyn FnOnce() -> Reply + Send>),
    /// In its turn among the writes: [`RosterChange::prepare`], [`Authority::plan_change`], and store
    /// the plan. Then go on as for `Acknowledgements`, with the devices that the plan has revoked.
    Change(Box<RosterChange>),
    /// Wait as [`Authority::await_acknowledgements`] says, and accept with [`Authority::unacknowledged`].
    Acknowledgements(Vec<EnrolmentId>),
    /// Store the events that wait, and reply with [`Authority::events_after`].
    Events { after: u64, wait: bool },
}

/// A whole roster or an amendment, with the link keys of its new devices.
pub struct RosterChange<Whole = Submission> {
    link: ManagerLink,
    body: Body<Whole>,
    /// For [`Authority::revoke_in_memory`], if the change has to wait for other writes.
    pub revocations: Vec<EnrolmentId>,
}

#[allow(clippy::large_enum_variant, reason = "there is one for each change of a roster")]
enum Body<Whole> {
    Whole(Whole),
    Amendment(Proposal),
}

impl RosterChange {
    /// May take seconds. No other change may be planned between `rosters` and this one's plan.
    pub fn prepare(self, rosters: &Rosters, now: Now) -> RosterChange<Result<Draft, Conflict>> {
        let Self { link, body, revocations } = self;
        let body = match body {
            Body::Whole(whole) => Body::Whole(rosters.draft(link.features, whole, now)),
            Body::Amendment(proposal) => Body::Amendment(proposal),
        };
        RosterChange { link, body, revocations }
    }
}

impl Authority {
    /// The head that opens a link. It is brief if the roster is one to amend, since the rest takes
    /// time for each device.
    pub fn opening(&self, link: &ManagerLink) -> Response {
        match self.brief_head(link) {
            brief if brief.chain.is_some() => ready(Reply::Head(brief)),
            _ => self.whole_head(link),
        }
    }

    pub fn respond(
        &self,
        link: &mut ManagerLink,
        request: Request,
        now: Now,
        prg: &mut Prg,
    ) -> Result<Response, Refusal> {
        // The manager may have been reset or removed since it linked.
        self.manager_of(link.handle).ok_or(Refusal::UnknownIdentity)?;
        Ok(match request {
            Request::Head => self.whole_head(link),
            Request::Copy => ready(self.copy_with(link.features, &link.name)),
            Request::Status => ready(Reply::Status(self.status_with(link.features, now))),
            Request::Check(roster) => {
                let (rosters, fits) = (self.rosters(&link.name), self.check_fits(&roster));
                Response::Reply(Box::new(move || match fits.and(rosters.registry_with(&roster)) {
                    Ok(_) => Reply::Accepted(Vec::new()),
                    Err(conflict) => conflict.into(),
                }))
            }
            Request::Keys(handles) if handles.len() <= MAX_KEYS => {
                link.keys = handles.into_iter().map(|it| LinkKeys::issue(it, prg)).collect();
                ready(Reply::Keys(link.keys.clone()))
            }
            Request::Random(blocks) if blocks <= MAX_RANDOM_BLOCKS => {
                ready(Reply::Random((0..blocks).map(|_| prg.key()).collect()))
            }
            Request::Keys(_) | Request::Random(_) => return Err(Refusal::Malformed),
            Request::Submit(submission) => self.change(link, Body::Whole(submission)),
            Request::Amend(proposal) => self.change(link, Body::Amendment(proposal)),
            Request::Unacknowledged(revoked) => Response::Acknowledgements(revoked),
            Request::Events { after, wait } => Response::Events { after, wait },
        })
    }

    fn change(&self, link: &mut ManagerLink, body: Body<Submission>) -> Response {
        let (enrolled, revoked, deposits) = match &body {
            Body::Whole(Submission { roster, deposits, .. }) => {
                (&roster.devices, &roster.revoked, deposits)
            }
            Body::Amendment(Proposal { chained, deposits, .. }) => {
                (&chained.amendment.enrolled, &chained.amendment.revoked, deposits)
            }
        };
        // No limit has been checked yet, and the next step walks these lists.
        if enrolled.len() + revoked.len() > MAX_ENROLMENTS || deposits.len() > MAX_KEYS {
            return ready(Conflict::TooLarge.into());
        }
        let revocations = self.revoked_outright(&link.name, enrolled, revoked, deposits);
        let keys = std::mem::take(&mut link.keys);
        let link = ManagerLink { name: link.name.clone(), keys, ..*link };
        Response::Change(RosterChange { link, body, revocations }.into())
    }

    /// The change's revocations hold in memory even if it is rejected, or is never stored.
    #[allow(clippy::result_large_err, reason = "a plan is larger still")]
    pub fn plan_change(
        &mut self,
        change: RosterChange<Result<Draft, Conflict>>,
        now: Now,
    ) -> Result<Plan, Reply> {
        let RosterChange { link: ManagerLink { name, handle, keys, .. }, body, revocations } =
            change;
        self.manager_of(handle).ok_or(Reply::Refused(Refusal::UnknownIdentity))?;
        let plan = match body {
            Body::Whole(draft) => draft.and_then(|it| self.plan_submission(&name, it, &keys, now)),
            Body::Amendment(proposal) => self.plan_amendment(&name, proposal, &keys, now),
        };
        let plan = plan.inspect_err(|_| self.revoke_in_memory(&revocations))?;
        Ok(Plan { revoked_regardless: revocations, ..plan })
    }

    fn brief_head(&self, link: &ManagerLink) -> Head {
        let manager = &self.managers[&link.name];
        let chain = self.open_chain(manager);
        Head {
            serial: manager.roster.serial,
            digest: Default::default(),
            witnessed: manager.witnessed.serial,
            anchors: self.meta.addresses.clone(),
            groups: self.registry.groups(),
            joined: Vec::new(),
            keyless: Vec::new(),
            chain: chain.filter(|_| link.features.contains(Features::AMENDMENTS)),
        }
    }

    fn whole_head(&self, link: &ManagerLink) -> Response {
        let (roster, features) = (self.managers[&link.name].roster.clone(), link.features);
        let mut head = self.brief_head(link);
        for device in &roster.devices {
            match self.credentials.get(&device.handle).map(|credential| &credential.stage) {
                Some(Stage::Joined) => head.joined.push(device.enrolment),
                None => head.keyless.push(device.enrolment),
                Some(_) => {}
            }
        }
        Response::Reply(Box::new(move || {
            Reply::Head(Head { digest: roster.digest_with(features), ..head })
        }))
    }
}

impl From<Conflict> for Reply {
    fn from(conflict: Conflict) -> Self {
        Self::Rejected(conflict.to_string())
    }
}

fn ready(reply: Reply) -> Response {
    Response::Reply(Box::new(|| reply))
}
