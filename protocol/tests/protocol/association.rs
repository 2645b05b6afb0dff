use anchor_protocol::association::{AwaitingConfirm, Request};
use anchor_protocol::step::Step;
use anchor_protocol::ticket::TicketVerifier;
use anchor_protocol::{EnrolmentId, Nonce, Refusal};

use crate::support::*;

fn numbered(number: u64) -> Request {
    let (_, Step::Request(request)) = request(number, &mut prg(0)) else { panic!() };
    request
}

#[test]
fn both_ends_get_one_key_and_the_anchors_terms() {
    let (switch, controller) = associate(terms(), &mut Path::default(), &mut prg(0)).unwrap();
    assert_eq!(
        (switch.handle, &switch.key, &switch.terms),
        (controller.handle, &controller.key, &terms())
    );
    let (another, _) = associate(terms(), &mut Path::default(), &mut prg(1)).unwrap();
    assert_ne!(another.key, switch.key);
}

#[test]
fn invariant_1_every_flipped_bit_is_refused() {
    let mut clean = Path::default();
    associate(terms(), &mut clean, &mut prg(0)).unwrap();
    for bit in 0..clean.bits() {
        let mut path = Path { flip: Some(bit), ..Path::default() };
        assert!(associate(terms(), &mut path, &mut prg(0)).is_err(), "bit {bit}");
    }
}

#[test]
fn invariant_1_terms_for_another_pair_are_refused() {
    let mut other = terms();
    other.controller.enrolment = EnrolmentId([9; 16]);
    assert_eq!(associate(other, &mut Path::default(), &mut prg(0)).unwrap_err(), Refusal::BadProof);
}

#[test]
fn a_grant_needs_the_switchs_one_time_key_and_the_controllers_nonce() {
    let request = numbered(1);
    let x_c = Nonce([1; 32]);
    assert_eq!(request.grant(&key(9), x_c, terms(), &mut prg(0)).unwrap_err(), Refusal::BadProof);
    let issued = request.grant(&key(ONE_TIME_KEY), x_c, terms(), &mut prg(0)).unwrap();
    assert_eq!(
        AwaitingConfirm::grant(&request, Nonce([2; 32]), issued, &mut prg(0)).err(),
        Some(Refusal::BadProof)
    );
}

#[test]
fn invariant_7_a_ticket_admits_once_and_only_at_its_own_link() {
    let mut own = booth();
    for mut other in
        [TicketVerifier::new(key(9), CONTROLLER), TicketVerifier::new(key(TICKET_KEY), SWITCH)]
    {
        assert_eq!(other.admit(&numbered(5)), Err(Refusal::BadTicket));
    }
    assert_eq!(
        [5, 5, 4].map(|number| own.admit(&numbered(number))),
        [Ok(()), Err(Refusal::BadTicket), Ok(())]
    );
}

#[test]
fn invariant_7_a_ticket_stays_spent_after_it_is_forgotten() {
    let mut booth = booth();
    (1..=16_400).for_each(|number| booth.admit(&numbered(number)).unwrap());
    assert_eq!(booth.admit(&numbered(1)), Err(Refusal::BadTicket));
}
