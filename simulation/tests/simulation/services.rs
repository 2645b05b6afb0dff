//! The clients and servers of named services. Each controller offers `up`, and each switch `down`.
//!
//! A client keeps one stream open and counts on it, and a server sends back what it gets.

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;

use anchor_device::Reach;
use anchor_protocol::{EnrolmentId, Kind, Refusal, ServiceName, Services};

use crate::executor::{seconds, sleep, within};
use crate::host::Host;
use crate::socket::Socket;
use crate::story::note;

/// How long a client waits for an answer. A handshake on the worst path takes less.
const PATIENCE: std::time::Duration = seconds(40);

pub(crate) fn offered_by(kind: Kind) -> ServiceName {
    let name = if kind == Kind::Controller { "up" } else { "down" };
    name.parse().expect("a valid name")
}

/// Both services, one of them or neither.
pub(crate) fn any_allowed() -> Services {
    let kinds = [Kind::Switch, Kind::Controller].into_iter().filter(|_| !crate::dice::one_in(4));
    Services::new(kinds.map(offered_by)).expect("two names")
}

/// The client on a host, of the service that the other kind of device offers.
#[derive(Default)]
pub(crate) struct Client {
    /// Whose server has answered on the present stream.
    pub served_by: Cell<Option<EnrolmentId>>,
}

impl Client {
    pub(crate) async fn run(host: Rc<Host>) {
        loop {
            if let Some(sidecar) = host.sidecar() {
                let reach = Reach { service: offered_by(host.token.kind.peer()), device: None };
                let socket = sidecar.connect_client(reach);
                drop(sidecar);
                let _ = host.client.count_on(&socket).await;
                host.client.served_by.set(None);
                socket.reset();
            }
            sleep(seconds(2)).await;
        }
    }

    async fn count_on(&self, socket: &Socket) -> Result<Infallible, Refusal> {
        let mut unread = Vec::new();
        let mut read = async |count| {
            while unread.len() < count {
                unread.extend(within(PATIENCE, socket.receive()).await?);
            }
            Ok::<Vec<_>, Refusal>(unread.drain(..count).collect())
        };
        // This is sent before there is a channel, and so waits for whichever server wins.
        socket.send(vec![0]);
        let server = EnrolmentId(read(16).await?.try_into().expect("16 bytes"));
        for number in (0..=u8::MAX).cycle() {
            assert!(
                read(1).await? == [number],
                "invariant 2: a stream did not arrive as it was sent"
            );
            if self.served_by.replace(Some(server)).is_none() {
                note("stream served", server);
            }
            sleep(seconds(5)).await;
            socket.send(vec![number.wrapping_add(1)]);
        }
        unreachable!("the count has no end")
    }
}

/// Says whose server this is, and then echoes.
pub(crate) async fn serve(own: EnrolmentId, socket: Socket) {
    socket.send(own.0.into());
    while let Ok(bytes) = socket.receive().await {
        socket.send(bytes);
    }
}
