//! The task of one real channel, as in `sidecar/src/driver/relay.rs`.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, ready};

use anchor_crypto::Prg;
use anchor_device::channel::{
    ChannelEvent, Claim, Direction, Ending, Farewell, Host, Leg, Pumped, Scratch, Verdict,
};
use anchor_device::{Channel, ConnectionId, Event, timing};
use anchor_protocol::{Moment, Refusal, ServiceName};

use crate::dice;
use crate::executor::{Watch, current, now, wake_at, within};
use crate::network::Who;
use crate::sidecar::Sidecar;
use crate::socket::Socket;
use crate::story::note;

thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());

/// What the device has asked of a channel.
pub(crate) struct Signals {
    /// Who is really at its far end.
    pub peer: Who,
    pub service: Option<ServiceName>,
    pub end: Cell<Option<Refusal>>,
    resumes: Cell<usize>,
    sent: Watch,
}

impl Signals {
    pub(crate) fn new(peer: Who, service: Option<ServiceName>) -> Self {
        Self {
            peer,
            service,
            end: Cell::default(),
            resumes: Cell::default(),
            sent: Watch::default(),
        }
    }

    pub(crate) fn end(&self, reason: Refusal) {
        self.end.set(self.end.get().or(Some(reason)));
        self.sent.notify();
    }

    pub(crate) fn resume(&self) {
        self.resumes.set(self.resumes.get() + 1);
        self.sent.notify();
    }
}

pub(crate) async fn run(
    sidecar: Rc<Sidecar>,
    id: ConnectionId,
    mut channel: Box<Channel>,
    protected: Socket,
    mut plain: Socket,
    signals: Rc<Signals>,
) {
    let name = &sidecar.host.machine.name;
    note("channel opened", name);
    let mut host = ChannelHost { sidecar: &sidecar, id };
    let mut protected = Tapped { socket: protected, sidecar: &sidecar, written: Vec::new() };
    let ending = poll_fn(|_| {
        signals.sent.subscribe();
        if let Some(reason) = signals.end.get() {
            return Poll::Ready(Ending::Here(reason));
        }
        (0..signals.resumes.take()).for_each(|_| channel.resume());
        if host.now() >= channel.deadline()
            && let Err(ending) = channel.wake(&mut host)
        {
            return Poll::Ready(ending);
        }
        match SCRATCH.with_borrow_mut(|it| channel.pump(&mut plain, &mut protected, it, &mut host))
        {
            Pumped::Ended(ending) => return Poll::Ready(ending),
            Pumped::Yielded => wake_at(current(), now()),
            Pumped::Blocked => wake_at(current(), sidecar.started + channel.deadline()),
        }
        Poll::Pending
    })
    .await;

    note("channel ended", format_args!("at {name}: {ending:?}"));
    let Farewell { reset_plain, last_frames } = channel.finish(ending);
    if reset_plain {
        plain.reset();
    } else {
        drop(plain);
    }
    sidecar.channels.borrow_mut().remove(&id);
    sidecar.handle(Event::Channel(id, ChannelEvent::Ended(ending, None)));
    let Some(last_frames) = last_frames else { return };
    protected.tap(&last_frames);
    protected.socket.send(last_frames.into());
    protected.shutdown();
    let drain = async {
        while protected.socket.receive().await.is_ok() {}
        Ok(())
    };
    let _ = within(timing::FAREWELL, drain).await;
}

struct ChannelHost<'a> {
    sidecar: &'a Rc<Sidecar>,
    id: ConnectionId,
}

impl Host for ChannelHost<'_> {
    fn now(&self) -> Moment {
        self.sidecar.moment()
    }

    fn generator(&mut self) -> Prg {
        dice::prg()
    }

    fn count(&mut self, _: Direction, _: usize, _: u64, _: u64) {}

    fn claim(&mut self, claim: Claim) -> Result<Verdict, Refusal> {
        let verdict = self.sidecar.with(|device, now| device.claim(self.id, claim, now));
        match verdict {
            Ok(Verdict::Hold) => note("stale connection replaced", claim.dpid),
            Err(Refusal::ForeignDpid) => note("foreign datapath refused", claim.dpid),
            _ => {}
        }
        verdict
    }

    fn notify(&mut self, event: ChannelEvent) {
        self.sidecar.handle(Event::Channel(self.id, event));
    }
}

/// The protected leg, whose frames the oracle sees.
struct Tapped<'a> {
    socket: Socket,
    sidecar: &'a Sidecar,
    /// The start of a frame.
    written: Vec<u8>,
}

impl Tapped<'_> {
    fn tap(&mut self, bytes: &[u8]) {
        self.written.extend_from_slice(bytes);
        let whole = self.sidecar.host.machine.site.oracle.borrow_mut().sealed(&self.written);
        self.written.drain(..whole);
    }
}

impl Leg for Tapped<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Poll<usize> {
        self.socket.read(buffer)
    }

    fn write(&mut self, bytes: &[u8]) -> Poll<usize> {
        let count = ready!(self.socket.write(bytes));
        self.tap(&bytes[..count]);
        Poll::Ready(count)
    }

    fn shutdown(&mut self) {
        self.socket.shutdown();
    }
}
