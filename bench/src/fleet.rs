//! Thousands of switch sidecars in one process. Each says to the anchor and to a real controller's
//! sidecar what a real one says, but keeps no files and carries no OpenFlow.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io};

use anchor_crypto::Prg;
use anchor_protocol::association::{AwaitingGrant, Subject};
use anchor_protocol::device_link::{
    Answer, Greeting, Heartbeat, Offer, Question, ToAnchor, ToDevice,
};
use anchor_protocol::frame::{Frame, OVERHEAD};
use anchor_protocol::handshake::{Initiator, service};
use anchor_protocol::identity::Identity;
use anchor_protocol::link::MAX_TO_DEVICE;
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::step::MAX_FROM_RESPONDER;
use anchor_protocol::token::Token;
use anchor_protocol::{Address, EnrolmentId, Nonce, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::link::Link;
use anchor_system::net::Dialer;
use anchor_system::wire::{HANDSHAKE_TIME, Wire};
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Failure;

const HEARTBEAT: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// A device that is still refused after so long fails the run.
const PATIENCE: Duration = Duration::from_secs(90);
/// The anchor stores one claim at a time, so more would only wait, and on a slow disk time out.
const JOINS_AT_ONCE: usize = 32;
/// Every link holds a descriptor, so this process has no more to spare.
const ASSOCIATIONS_AT_ONCE: usize = 4096;

struct Device {
    dialer: Dialer,
    prg: Prg,
    identity: Identity,
}

struct Shared {
    anchors: Vec<Address>,
    associations: Semaphore,
    retries: AtomicU64,
}

/// Joins with each token in `folder`. When a line comes on standard input, every device links and
/// associates at once. They then keep their links until standard input ends.
pub async fn run(folder: &Path) -> Result<(), Failure> {
    anchor_system::confine::raise_descriptor_limit();
    let tokens =
        fs::read_dir(folder)?.map(|file| Ok(Token::parse(&fs::read_to_string(file?.path())?)?));
    let tokens = tokens.collect::<Result<Vec<_>, Failure>>()?;
    let shared = Arc::new(Shared {
        anchors: tokens.first().map(|token| token.addresses.clone()).unwrap_or_default(),
        associations: Semaphore::new(ASSOCIATIONS_AT_ONCE),
        retries: AtomicU64::new(0),
    });
    let (mut joins, mut devices) = (JoinSet::new(), Vec::new());
    for (number, token) in (0..).zip(tokens) {
        if joins.len() == JOINS_AT_ONCE {
            devices.extend(next(&mut joins).await.transpose()?);
        }
        joins.spawn(Device::join(number, token, shared.clone()));
    }
    while let Some(device) = next(&mut joins).await {
        devices.push(device?);
    }
    println!("{}", json!({ "joined": devices.len() }));

    io::stdin().read_line(&mut String::new())?;
    shared.retries.store(0, Relaxed);
    let mut starts: JoinSet<_> = devices.into_iter().map(|d| d.start(shared.clone())).collect();
    let mut links = JoinSet::new();
    while let Some(started) = next(&mut starts).await {
        let (link, controller) = started?;
        links.spawn(keep(link, controller));
    }
    println!("{}", json!({ "associated": links.len(), "retries": shared.retries.load(Relaxed) }));

    tokio::select! {
        Some(Err(lost)) = next(&mut links) => Err(lost.into()),
        _ = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())) => Ok(()),
    }
}

async fn next<T: 'static>(tasks: &mut JoinSet<T>) -> Option<T> {
    tasks.join_next().await.map(|joined| joined.expect("no task panics"))
}

/// A sidecar's back-off.
struct Retries {
    since: Instant,
    count: usize,
}

impl Retries {
    fn new() -> Self {
        Self { since: Instant::now(), count: 0 }
    }

    fn anchor<'a>(&self, shared: &'a Shared) -> &'a Address {
        &shared.anchors[self.count % shared.anchors.len()]
    }

    async fn wait(&mut self, why: Refusal, shared: &Shared, prg: &mut Prg) -> Result<(), Refusal> {
        if self.since.elapsed() > PATIENCE {
            return Err(why);
        }
        shared.retries.fetch_add(1, Relaxed);
        let longest = LONGEST_RETRY.min(FIRST_RETRY * (1 << self.count.min(8)));
        self.count += 1;
        let [share] = prg.bytes();
        sleep(longest / 2 + longest / 510 * u32::from(share)).await;
        Ok(())
    }
}

impl Device {
    async fn join(number: u32, token: Token, shared: Arc<Shared>) -> Result<Self, Failure> {
        let source = Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + number);
        let dialer = Dialer { dscp: 0, source: Some(source.into()) };
        let mut prg = Prg::from_seed(&anchor_crypto::system_key()?);
        let (claim, mut retries) = (Claim(prg.key()), Retries::new());
        loop {
            let ask = async {
                let mut wire = Wire::dial(&dialer, retries.anchor(&shared)).await?;
                let key = &mut token.fetch_key();
                let session = wire.initiate(service::CLAIM, token.handle, key, &mut prg).await?;
                let mut link = Link::new(wire, session, MAX_FROM_RESPONDER)?;
                link.send(&claim);
                match link.receive().await? {
                    ClaimAnswer::Parcel(parcel) => Identity::join(&token, &parcel),
                    ClaimAnswer::Refused(refusal) => Err(refusal),
                }
            };
            match within(HANDSHAKE_TIME, ask).await {
                Ok(identity) => return Ok(Self { dialer, prg, identity }),
                Err(refusal) => retries.wait(refusal, &shared, &mut prg).await?,
            }
        }
    }

    /// Returns the link, and the controller that has confirmed the association.
    async fn start(mut self, shared: Arc<Shared>) -> Result<(Link, EnrolmentId), Refusal> {
        let mut retries = Retries::new();
        loop {
            let refusal = match within(HANDSHAKE_TIME, self.link(retries.anchor(&shared))).await {
                Ok(mut link) => loop {
                    let place = shared.associations.acquire().await;
                    let refusal = match within(PATIENCE, self.offer(&mut link)).await {
                        Ok(offer) => match within(HANDSHAKE_TIME, self.associate(offer)).await {
                            Ok(controller) => return Ok((link, controller)),
                            Err(refusal) => refusal,
                        },
                        Err(refusal) => break refusal,
                    };
                    drop(place);
                    retries.wait(refusal, &shared, &mut self.prg).await?;
                },
                Err(refusal) => refusal,
            };
            retries.wait(refusal, &shared, &mut self.prg).await?;
        }
    }

    async fn link(&mut self, anchor: &Address) -> Result<Link, Refusal> {
        let Identity { device, link: key, nonce, .. } = &mut self.identity;
        let mut wire = Wire::dial(&self.dialer, anchor).await?;
        let session = wire.initiate(service::DEVICE, device.handle, key, &mut self.prg).await?;
        let mut link = Link::new(wire, session, MAX_TO_DEVICE)?;
        let ToDevice::Welcome(_) = link.receive().await? else { return Err(Refusal::Malformed) };
        let version = anchor_system::daemon::VERSION.into();
        link.send(&ToAnchor::Greeting(Greeting { nonce: *nonce, version, stamp: None }));
        link.send(&heartbeat(None));
        link.flush().await?;
        Ok(link)
    }

    async fn offer(&mut self, link: &mut Link) -> Result<Offer, Refusal> {
        link.send(&ToAnchor::Ask(1, Question::Controllers(Nonce::random(&mut self.prg))));
        loop {
            match hear(link).await? {
                Some(Answer::Offer(offer)) => return Ok(offer),
                Some(other) => return Err(other.unexpected()),
                None => {}
            }
        }
    }

    /// Steps 3 to 8, and the handshake with which a sidecar confirms a renewed lease.
    async fn associate(&mut self, offer: Offer) -> Result<EnrolmentId, Refusal> {
        let Some((candidate, Some(ticket))) = offer.controllers.first() else {
            return Err(Refusal::ControllerOffline);
        };
        let (switch, controller) = (self.identity.device.enrolment, candidate.controller.enrolment);
        let (subject, prg) = (Subject { x_g: offer.x_g, switch, controller }, &mut self.prg);
        let mut wire = Wire::dial(&self.dialer, &candidate.address).await?;
        let (awaiting, request) =
            AwaitingGrant::request(subject, offer.one_time, ticket, clock::now(), prg);
        let (mut made, confirm) = awaiting.confirm(&wire.exchange(&[request]).await?, prg)?;
        let (initiator, hello) = Initiator::start(service::RENEW, made.handle, &made.key, prg);
        let challenge = wire.exchange(&[confirm, hello]).await?;
        let (session, proof) = initiator.finish(&challenge, &mut made.key)?;
        wire.send(&[proof]).await?;

        let ((mut stream, _), mut frame) = (wire.into_parts(), [0; OVERHEAD]);
        stream.read_exact(&mut frame).await.map_err(|_| Refusal::Cut)?;
        let (_, mut opener) = session.into_frames(&made.terms.policy, clock::now());
        let mut accepted = false;
        opener.open(&mut frame, |frame| {
            accepted = frame == Frame::Accept;
            Ok(())
        })?;
        if accepted { Ok(controller) } else { Err(Refusal::Malformed) }
    }
}

fn heartbeat(controller: Option<EnrolmentId>) -> ToAnchor {
    let associated = controller.into_iter().collect();
    ToAnchor::Heartbeat(Heartbeat { healthy: true, associated, ..Heartbeat::default() })
}

async fn hear(link: &mut Link) -> Result<Option<Answer>, Refusal> {
    match link.receive().await? {
        ToDevice::Answer(_, answer) => return Ok(Some(answer)),
        ToDevice::Update(update) => link.send(&ToAnchor::Acknowledge(update.revision)),
        ToDevice::HeartbeatReply(_) => {}
        _ => return Err(Refusal::Malformed),
    }
    Ok(None)
}

async fn keep(mut link: Link, controller: EnrolmentId) -> Result<Infallible, Refusal> {
    loop {
        link.send(&heartbeat(Some(controller)));
        let listen = async {
            loop {
                hear(&mut link).await?;
            }
        };
        timeout(HEARTBEAT, listen).await.unwrap_or(Ok::<(), Refusal>(()))?;
    }
}
