//! Tickets, with which a controller's sidecar alone can tell an enrolled switch from a stranger.

use std::collections::BTreeSet;

use anchor_crypto::{Key, Label};
use minicbor::{Decode, Encode};

use crate::association::{Request, Subject};
use crate::{EnrolmentId, Refusal};

/// How many spent tickets are remembered one by one. Older ones all count as spent.
const WINDOW: usize = 16 * 1024;

/// A key from the anchor that lets one switch make one request to one controller.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Ticket {
    #[n(0)]
    pub(crate) number: u64,
    #[n(1)]
    pub(crate) key: Key,
}

impl Ticket {
    /// `link_key` is the ticket key of the controller's present link. Numbers rise.
    pub fn issue(link_key: &Key, number: u64, subject: &Subject) -> Self {
        Self {
            number,
            // D(ticket key of C's link, "ticket", u64 number, S)
            key: link_key.derive(Label::Ticket, &[&number.to_be_bytes(), &subject.to_bytes()]),
        }
    }
}

/// Checks tickets at a controller's sidecar, and remembers the spent ones. It lives as long as one
/// link.
pub struct TicketVerifier {
    key: Key,
    controller: EnrolmentId,
    spent: BTreeSet<u64>,
}

impl TicketVerifier {
    pub fn new(key: Key, controller: EnrolmentId) -> Self {
        Self { key, controller, spent: BTreeSet::new() }
    }

    /// Admits each genuine request once.
    pub fn admit(&mut self, request: &Request) -> Result<(), Refusal> {
        let ticket = Ticket::issue(&self.key, request.ticket_number, &request.subject);
        let forgotten = self.spent.len() == WINDOW
            && self.spent.first().is_some_and(|&oldest| ticket.number < oldest);
        let genuine = request.subject.controller == self.controller && request.proves(&ticket);
        if !genuine || forgotten || !self.spent.insert(ticket.number) {
            return Err(Refusal::BadTicket);
        }
        if self.spent.len() > WINDOW {
            self.spent.pop_first();
        }
        Ok(())
    }
}
