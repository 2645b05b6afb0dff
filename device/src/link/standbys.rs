//! Connections to replicas that do not serve. Looks for a parcel are repeated on them, and one that
//! ends may mean that its replica has taken over.

use std::collections::BTreeMap;

use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::{Address, MAX_ADDRESSES, Refusal, Slot};

use crate::io::connection::Dial;
use crate::io::id::ConnectionId;
use crate::io::{Input, Io, Timer};
use crate::timing;

/// At most one connection for each address.
#[derive(Default)]
pub(super) struct Standbys(BTreeMap<ConnectionId, Box<Standby>>);

struct Standby {
    dial: Dial<()>,
    owes_answer: bool,
}

impl Standbys {
    pub(super) fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Address)> {
        self.0.iter().map(|(&id, standby)| (id, &standby.dial.address))
    }

    pub(super) fn holds(&self, id: ConnectionId) -> bool {
        self.0.contains_key(&id)
    }

    /// Takes a connection whose peer has said that it does not serve. Release 0.1.0 then
    /// closes it.
    pub(super) fn keep(&mut self, io: &mut Io, id: ConnectionId, dial: Dial<()>) {
        let older = self.iter().find(|(_, address)| **address == dial.address).map(|it| it.0);
        if let Some(older) = older {
            self.0.remove(&older);
            io.close(older);
        }
        if self.0.len() == MAX_ADDRESSES {
            return io.close(id);
        }
        io.cancel(Timer::Connection(id));
        self.0.insert(id, Standby { dial, owes_answer: false }.into());
    }

    pub(super) fn ask(&mut self, io: &mut Io, slot: Slot) {
        for (&id, standby) in self.0.iter_mut().filter(|(_, standby)| !standby.owes_answer) {
            standby.owes_answer = true;
            io.send_steps(id, &[Step::Fetch(slot)]);
            let stall = standby.dial.round_trip.stall(timing::FURTHER_PARCELS);
            io.set_after(Timer::Connection(id), stall);
        }
    }

    /// Anything but the same answer in good time ends the connection. If that cuts a look short,
    /// this returns the address, for the look to be made afresh.
    pub(super) fn handle(
        &mut self,
        io: &mut Io,
        id: ConnectionId,
        input: Input<'_>,
    ) -> Option<Address> {
        let Standby { dial, owes_answer } = &mut **self.0.get_mut(&id)?;
        if let (Input::Received(bytes), true) = (input, *owes_answer) {
            dial.unread.extend(io, id, bytes);
            let answer = dial.unread.next_step(MAX_FROM_RESPONDER).transpose()?;
            if let Ok(Step::Refused(Refusal::NotServing)) = answer
                && dial.unread.bytes().is_empty()
            {
                *owes_answer = false;
                io.cancel(Timer::Connection(id));
                return None;
            }
        }
        io.close(id);
        self.0.remove(&id).filter(|it| it.owes_answer).map(|it| it.dial.address)
    }
}
