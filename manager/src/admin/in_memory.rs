//! The real authority, with its records in memory and no daemon around it.

use anchor_authority::manager_link::{Reply, Request};
use anchor_authority::records::{Change, LoadError, Records};
use anchor_authority::{Authority, ManagerLink, Now, Plan, Response};
use anchor_crypto::Prg;

/// An anchor that answers a manager at once, for a rehearsal or a test.
pub struct MemoryAnchor {
    pub authority: Authority,
    /// What it has stored.
    pub records: Records,
}

impl MemoryAnchor {
    /// From the records of a new or a recovered anchor.
    pub fn create(first: Vec<Change>) -> Self {
        let mut records = Records::new();
        apply(&mut records, first);
        Self::load(records).expect("an anchor's first records load")
    }

    pub fn load(records: Records) -> Result<Self, LoadError> {
        Ok(Self { authority: Authority::load(records.clone())?, records })
    }

    /// What the anchor opens a link with.
    pub fn opening(&mut self, link: &ManagerLink, now: Now) -> Reply {
        self.reply(link, self.authority.opening(link), now)
    }

    pub fn ask(
        &mut self,
        link: &mut ManagerLink,
        request: Request,
        now: Now,
        prg: &mut Prg,
    ) -> Reply {
        let response = self.authority.respond(link, request, now, prg);
        response.map_or_else(Reply::Refused, |response| self.reply(link, response, now))
    }

    pub fn store(&mut self, plan: Plan, now: Now) {
        let (changes, write) = self.authority.stage(plan);
        apply(&mut self.records, changes);
        self.authority.stored(write, now);
    }

    fn reply(&mut self, link: &ManagerLink, response: Response, now: Now) -> Reply {
        let revoked = match response {
            Response::Reply(work) => return work(),
            Response::Events { after, .. } => {
                self.store(Plan::default(), now);
                return Reply::Events(self.authority.events_after(after));
            }
            Response::Acknowledgements(revoked) => revoked,
            Response::Change(change) => {
                let change = change.prepare(&self.authority.rosters(&link.name), now);
                let plan = match self.authority.plan_change(change, now) {
                    Ok(plan) => plan,
                    Err(rejection) => return rejection,
                };
                let revoked = plan.revoked().to_vec();
                self.store(plan, now);
                revoked
            }
        };
        Reply::Accepted(self.authority.unacknowledged(&revoked))
    }
}

fn apply(records: &mut Records, changes: Vec<Change>) {
    for change in changes {
        match change {
            Change::Put(name, value) => records.insert(name, value),
            Change::Delete(name) => records.remove(&name),
        };
    }
}
