//! Switches that keep a fixed number of PACKET_INs unanswered, as cbench's do.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use crate::latency::Latencies;
use crate::messages::{FEATURES_REQUEST, HELLO, expect, features_reply, flow_mod, packet_in};
use crate::wire::{SCRATCH_LEN, Wire};
use crate::{Failure, PATIENCE};

struct Switch {
    wire: Wire,
    dpid: u64,
    sent: u32,
    answered: u32,
    /// When the unanswered messages left, and how many each time.
    departures: VecDeque<(Instant, u32)>,
}

/// The emulated switches of one run, all served by one thread.
pub(crate) struct Switches {
    poll: Poll,
    all: Vec<Switch>,
    patience: Duration,
}

/// Connects and says HELLO. Returns once the controller has answered with its FEATURES_REQUEST.
fn greet(target: SocketAddr, dpid: u64, patience: Duration) -> Result<TcpStream, Failure> {
    let mut stream = TcpStream::connect(target)?;
    stream.set_nodelay(true)?;
    stream.write_all(&HELLO)?;
    stream.set_read_timeout(Some(patience))?;
    let mut answer = [0; 16];
    stream.read_exact(&mut answer)?;
    expect(dpid, &answer, [HELLO, FEATURES_REQUEST].as_flattened())?;
    Ok(stream)
}

pub(crate) fn first_answer(target: SocketAddr) -> Result<Duration, Failure> {
    let started = Instant::now();
    let mut stream = greet(target, 1, PATIENCE)?;
    let took = started.elapsed();
    stream.write_all(&features_reply(1))?;
    drop(stream);
    // Lets the relays finish with this connection before the next is timed.
    std::thread::sleep(Duration::from_millis(2));
    Ok(took)
}

impl Switches {
    pub(crate) fn connect(
        target: SocketAddr,
        count: u64,
        patience: Duration,
    ) -> Result<Self, Failure> {
        let poll = Poll::new()?;
        let mut all = Vec::new();
        for dpid in 1..=count {
            let mut stream = greet(target, dpid, patience)?;
            stream.write_all(&features_reply(dpid))?;
            stream.set_nonblocking(true)?;
            let wire =
                Wire::new(mio::net::TcpStream::from_std(stream), poll.registry(), all.len())?;
            all.push(Switch { wire, dpid, sent: 0, answered: 0, departures: VecDeque::new() });
        }
        Ok(Self { poll, all, patience })
    }

    /// Sends for `duration`, then waits for every reply. Also returns how long that took in all.
    pub(crate) fn load(
        &mut self,
        in_flight: u32,
        duration: Duration,
    ) -> Result<(Latencies, Duration), Failure> {
        let mut events = Events::with_capacity(256);
        let mut scratch = vec![0; SCRATCH_LEN];
        let mut latencies = Latencies::default();
        let started = Instant::now();
        for switch in &mut self.all {
            switch.send(in_flight)?;
        }
        let mut unanswered = u64::from(in_flight) * self.all.len() as u64;
        while unanswered > 0 {
            self.poll.poll(&mut events, Some(self.patience))?;
            if events.is_empty() {
                return Err(Failure::Stalled(self.patience));
            }
            for event in &events {
                let switch = &mut self.all[event.token().0];
                let replies = switch.check_replies(&mut scratch)?;
                if event.is_read_closed() {
                    return Err(Failure::Closed(switch.dpid));
                }
                let now = Instant::now();
                switch.record(replies, now, &mut latencies);
                let more = if now - started < duration { replies } else { 0 };
                switch.send(more)?;
                unanswered -= u64::from(replies - more);
            }
        }
        Ok((latencies, started.elapsed()))
    }
}

impl Switch {
    fn send(&mut self, count: u32) -> Result<(), Failure> {
        for _ in 0..count {
            self.wire.unsent.extend_from_slice(&packet_in(self.dpid, self.sent));
            self.sent = self.sent.wrapping_add(1);
        }
        if count > 0 {
            self.departures.push_back((Instant::now(), count));
        }
        Ok(self.wire.flush()?)
    }

    fn check_replies(&mut self, scratch: &mut [u8]) -> Result<u32, Failure> {
        let before = self.answered;
        self.wire.receive(scratch, |reply, _| {
            if self.answered == self.sent {
                return Err(Failure::Unasked(self.dpid));
            }
            expect(self.dpid, reply, &flow_mod(self.dpid, self.answered))?;
            self.answered = self.answered.wrapping_add(1);
            Ok(())
        })?;
        Ok(self.answered.wrapping_sub(before))
    }

    fn record(&mut self, mut replies: u32, now: Instant, latencies: &mut Latencies) {
        while replies > 0
            && let Some((left_at, waiting)) = self.departures.front_mut()
        {
            let count = replies.min(*waiting);
            latencies.add(now - *left_at, count);
            replies -= count;
            *waiting -= count;
            if *waiting == 0 {
                self.departures.pop_front();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;
    use std::thread;

    use super::*;
    use crate::controller::{self, Awaiting};

    #[test]
    fn the_controller_answers_every_message_of_every_switch() {
        let listener = crate::wire::listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(|| controller::serve(listener));
        let mut switches = Switches::connect(address, 3, PATIENCE).unwrap();
        let (latencies, _) = switches.load(5000, Duration::from_millis(20)).unwrap();
        let sent: u64 = switches.all.iter().map(|switch| u64::from(switch.sent)).sum();
        assert!(sent >= 15_000 && latencies.count() == sent);
    }

    /// Sends two messages to a controller that answers with `replies`.
    fn answered_with(replies: Vec<u8>) -> Result<u64, Failure> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let whole = replies.len() >= 2 * flow_mod(1, 0).len();
        thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            stream.write_all([HELLO, FEATURES_REQUEST].as_flattened()).unwrap();
            stream.read_exact(&mut [0; 8 + 32 + 2 * 106]).unwrap();
            stream.write_all(&replies).unwrap();
            _ = stream.read(&mut [0]);
        });
        let mut switches = Switches::connect(address, 1, PATIENCE)?;
        if !whole {
            switches.patience = Duration::from_millis(50);
        }
        Ok(switches.load(2, Duration::ZERO)?.0.count())
    }

    #[test]
    fn a_wrong_or_missing_reply_fails_the_run() {
        let first = flow_mod(1, 0);
        let second = flow_mod(1, 1);
        assert_eq!(answered_with([first, second].concat()).unwrap(), 2);
        let mut changed = second;
        changed[95] ^= 1;
        for wrong in [[first, changed], [second, first], [first, first], [first, flow_mod(2, 1)]] {
            assert!(matches!(answered_with(wrong.concat()), Err(Failure::Wrong { .. })));
        }
        let extra = [first, second, flow_mod(1, 2)].concat();
        assert!(matches!(answered_with(extra), Err(Failure::Unasked(1))));
        assert!(matches!(answered_with(first.to_vec()), Err(Failure::Stalled(_))));
    }

    #[test]
    fn a_wrong_packet_in_stops_the_controller() {
        let mut awaiting = Awaiting::PacketIn { dpid: 1, number: 0 };
        let mut changed = packet_in(1, 1);
        changed[105] ^= 1;
        assert!(awaiting.answer(&packet_in(1, 0), &mut Vec::new()).is_ok());
        assert!(awaiting.answer(&changed, &mut Vec::new()).is_err());
    }
}
