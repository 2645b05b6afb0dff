//! What anybody can send to a port.

use std::net::{Ipv4Addr, SocketAddr};

use anchor_openflow::{HEADER_LEN, Messages, TYPE_NAMES, type_index};
use anchor_protocol::Policy;
use anchor_protocol::association::AwaitingConfirm;
use anchor_protocol::codec::encode;
use anchor_protocol::device_link::{ToAnchor, ToDevice};
use anchor_protocol::frame::{Frame, Opener};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::link::LinkCodec;
use anchor_protocol::step::{MAX_FROM_RESPONDER, Step};
use anchor_protocol::ticket::TicketVerifier;
use anchor_system::endpoint::{Readiness, serve};
use anchor_system::net::Listeners;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use super::input::{accept, part, parts};
use super::network::site::{self, NOW, Site, X_G, key, prg, sessions, stored};
use super::samples::Samples;

pub fn openflow(input: &[u8]) {
    let mut messages = Messages::new(input);
    let mut seen = Vec::new();
    for message in messages.by_ref().flatten() {
        let header = message.header();
        let bytes = message.bytes();
        assert!(bytes.len() >= HEADER_LEN && bytes.len() == usize::from(header.length));
        assert!(type_index(header.version, header.kind) < TYPE_NAMES.len());
        let _ = (message.hello(), message.error());
        assert_eq!(message.features_reply().is_some(), bytes[1] == 6);
        if let Some(Ok(reply)) = message.features_reply() {
            assert_eq!(reply.datapath_id.to_be_bytes(), bytes[8..16]);
        }
        seen.extend_from_slice(bytes);
    }
    assert_eq!([&seen, messages.rest()].concat(), input);
}

pub fn openflow_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    let hello = [4, 0, 0, 16, 0, 0, 0, 1, 0, 1, 0, 8, 0, 0, 0, 0x12];
    let error = [4, 1, 0, 14, 0, 0, 0, 2, 0, 1, 0, 1, 9, 9];
    vec![[&hello[..], &[4, 6, 0, 32], &[3; 28], &error].concat()]
}

/// Gives a step to each state machine that could be waiting for one. None may take it for a proof.
pub fn steps(input: &[u8]) {
    let Ok(Some((step, len))) = Step::parse(input, MAX_FROM_RESPONDER) else { return };
    assert!(matches!(step, Step::Refused(_)) || step.to_bytes() == input[..len]);
    let identity = &stored().identities[0];
    let mut link_key = identity.link.clone();
    let mut prg = prg();
    let (initiator, _) = Initiator::start(service::RENEW, identity.token, &link_key, &mut prg);
    assert!(initiator.finish(&step, &mut link_key).is_err() && link_key == identity.link);
    match &step {
        Step::Hello(hello) => {
            let mut authority = Site::new().anchor.authority;
            if let Ok((responder, challenge)) = authority.challenge(hello, &mut prg) {
                assert!(authority.verify(hello, responder, &challenge, NOW, &mut prg).is_err());
            }
        }
        Step::Fetch(slot) => {
            assert!(matches!(
                Site::new().anchor.authority.fetch(*slot, &mut prg),
                Step::Parcel(None)
            ))
        }
        Step::Request(request) => {
            assert!(TicketVerifier::new(key(), request.subject.controller).admit(request).is_err());
        }
        Step::Grant(_) | Step::Confirm(_) => {
            let (awaiting, request, issued) = Samples::granted();
            let (controller, genuine) =
                AwaitingConfirm::grant(&request, X_G, issued, &mut site::prg()).expect("sound");
            let is_genuine = genuine.to_bytes() == step.to_bytes();
            assert_eq!(awaiting.confirm(&step, &mut prg).is_ok(), is_genuine);
            let _ = controller.finish(&step, NOW.moment);
        }
        _ => {}
    }
}

pub fn step_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    samples.steps().iter().map(Step::to_bytes).collect()
}

/// The input is a policy, then frames for a key's holder to seal and bytes to slip in among them.
/// What opens must be the start of what was sealed, and all of it if nothing was slipped in.
pub fn frames(input: &[u8]) {
    let mut parts = parts(input);
    let Some((piece, policy)) = parts.next() else { return };
    let policy: Policy = accept(policy).unwrap_or_default();
    let (sender, receiver) = sessions();
    let (mut sealer, _) = sender.into_frames(&policy, NOW.moment);
    let (_, mut opener) = receiver.into_frames(&policy, NOW.moment);
    let mut stream = Vec::new();
    let mut sent = Vec::new();
    let mut is_clean = true;
    for (selector, body) in parts {
        match selector % 8 {
            0..=2 if !body.is_empty() => {
                match selector % 8 {
                    0 => sealer.seal(Frame::Data(body), &mut stream),
                    1 => sealer.seal(Frame::More(body), &mut stream),
                    _ => sealer.seal_messages(body.chunks(selector), &mut stream),
                }
                sent.extend_from_slice(body);
            }
            3 => sealer.reseed(&key(), &mut stream),
            4 => sealer.tick(NOW.moment * (selector as u32).pow(3)),
            5 => {
                sealer.seal(Frame::Close(None), &mut stream);
                is_clean = false;
            }
            6 => {
                stream.extend_from_slice(body);
                is_clean = false;
            }
            _ => sealer.seal(Frame::Keepalive, &mut stream),
        }
    }
    let mut unread = Vec::new();
    let mut received = Vec::new();
    let mut link = LinkCodec::new(sessions().1, 256);
    for bytes in stream.chunks(1 + piece * piece) {
        unread.extend_from_slice(bytes);
        let _ = (Opener::frame_len(&unread), link.feed(bytes), link.receive::<ToAnchor>());
        let opened = opener.open(&mut unread, |frame| {
            if let Frame::Data(body) | Frame::More(body) = frame {
                received.extend_from_slice(body);
            }
            Ok(())
        });
        let Ok(used) = opened else { break };
        unread.drain(..used);
    }
    assert!(if is_clean { received == sent } else { sent.starts_with(&received) });
}

pub fn frame_seeds(samples: &mut Samples) -> Vec<Vec<u8>> {
    let message = encode(&ToDevice::Revoked(samples.number()));
    let script = |policy: Policy, selectors: &[usize]| {
        let frames = selectors.iter().flat_map(|&selector| part(selector, &message));
        part(9, &encode(&policy)).into_iter().chain(frames).collect()
    };
    vec![
        script(Policy::default(), &[1, 0, 7, 0]),
        script(samples.policy(), &[0, 2, 3, 252, 1, 7, 2]),
        script(samples.policy(), &[2, 6, 0, 5, 0]),
    ]
}

/// Sends the input to a monitoring endpoint of its own, on loopback.
pub fn http(input: &[u8]) {
    let request = [&input[..input.len().min(10_000)], b"\n\n"].concat();
    let exchange = async {
        let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let listeners = Listeners::bind(&[any_port.into()], 0).map_err(|error| error.source)?;
        let address = listeners.addresses()[0];
        let socket = TcpSocket::new_v4()?;
        tokio::spawn(serve(listeners, prometheus::Registry::new(), Readiness::new()));
        // A reset leaves no port waiting, of which a fuzzer would soon run out.
        socket.set_zero_linger()?;
        let mut stream = socket.connect(address).await?;
        let mut response = String::new();
        stream.write_all(&request).await?;
        stream.read_to_string(&mut response).await.map(|_| response)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let response = runtime.and_then(|runtime| runtime.block_on(exchange)).expect("an answer");
    assert!(response.starts_with("HTTP/1.1 ") && response.contains("\r\n\r\n"), "{response:?}");
}

pub fn http_seeds(_: &mut Samples) -> Vec<Vec<u8>> {
    [
        "GET /metrics?x HTTP/1.1\r\nHost: site\r\n\r\n",
        "HEAD /readyz HTTP/1.0",
        "GET /healthz HTTP/1.1",
    ]
    .map(Vec::from)
    .into()
}
