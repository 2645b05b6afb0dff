//! Joining with a token: the device's part of registration.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anchor_crypto::SecretBytes;
use anchor_protocol::handshake::service;
use anchor_protocol::identity::{DeviceState, Identity};
use anchor_protocol::registration::{Claim, ClaimAnswer};
use anchor_protocol::roster::Device;
use anchor_protocol::step::MAX_FROM_RESPONDER;
use anchor_protocol::token::{BadToken, Token};
use anchor_protocol::{Address, Kind, Refusal};
use anchor_system::clock::{self, within};
use anchor_system::daemon::StartError;
use anchor_system::files::{self, FileError};
use anchor_system::link::Link;
use anchor_system::metrics::{Metrics, Refusals};
use anchor_system::net::Dialer;
use anchor_system::random::Randomness;
use anchor_system::text;
use anchor_system::wire::{HANDSHAKE_TIME, Wire};

use crate::SidecarError;
use crate::link::{self, Backoff};
use crate::state::{self, StateDir};

const MAX_TOKEN_FILE: usize = 64 * 1024;
/// How long to go on after an anchor says, without proof, that it will never take the token. A
/// stranger on the path could say so too, and another address may know better.
const DOUBT: Duration = Duration::from_secs(2);

/// A token, and where it came from.
pub struct TokenFile {
    pub token: Token,
    /// `None` for standard input or a pipe, which leave nothing to erase.
    path: Option<PathBuf>,
}

impl TokenFile {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self, SidecarError> {
        let is_stdin = path == Path::new("-");
        let read = || {
            // Standard input is read unbuffered, so that no copy of the token stays in a buffer.
            let mut file = if is_stdin {
                std::os::fd::AsFd::as_fd(&std::io::stdin()).try_clone_to_owned()?.into()
            } else {
                std::fs::File::open(path)?
            };
            let (mut bytes, mut len) = (SecretBytes::zeroed(MAX_TOKEN_FILE), 0);
            while let count @ 1.. = file.read(&mut bytes[len..])? {
                len += count;
            }
            bytes.truncate(len);
            Ok(bytes)
        };
        let bytes = read().map_err(FileError::io("read the token from", path))?;
        let token = text::decode(&bytes).map_err(|_| BadToken::NotAToken).and_then(|text| {
            let token = Token::parse(&text);
            drop(SecretBytes::from(text.into_bytes()));
            token
        });
        let token = token.map_err(|fault| SidecarError::Token(path.into(), fault))?;
        Ok(Self { token, path: (!is_stdin && path.is_file()).then(|| path.into()) })
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// A spent token, with a recording, would still open everything that came after it.
    pub(crate) fn erase(self) {
        let Some(path) = self.path else { return };
        match files::erase(&path) {
            Ok(()) => tracing::info!("erased the spent token in {}", path.display()),
            Err(error) => tracing::warn!(
                "cannot erase the spent token in {}: {error}; destroy it yourself",
                path.display()
            ),
        }
    }
}

/// The directory's state. A damaged one gives way only to a token that replaces it.
pub(crate) fn read_state(dir: &StateDir, rejoin: bool) -> Result<DeviceState, FileError> {
    match state::read(&dir.dir) {
        Err(FileError::Damaged { .. }) if rejoin => Ok(DeviceState::default()),
        state => state,
    }
}

pub(crate) struct Joiner<'a> {
    pub dir: &'a StateDir,
    pub dialer: Dialer,
    pub extra_anchors: &'a [Address],
    pub random: &'a Randomness,
    pub refusals: &'a Refusals,
    /// How long to wait for an anchor that cannot be reached.
    pub patience: Duration,
}

impl Joiner<'_> {
    /// Claims the token's parcel, and stores the identity in it.
    pub async fn join(
        &self,
        token: &Token,
        mut state: DeviceState,
    ) -> Result<Identity, SidecarError> {
        let claim = match state.claim.take() {
            Some((handle, claim)) if handle == token.handle => claim,
            _ => Claim(self.random.fresh().key()),
        };
        state.claim = Some((token.handle, claim.clone()));
        self.dir.write(&state)?;
        let identity = self.claim(token, &claim).await?;
        self.dir.write(&DeviceState { identity: Some(identity.clone()), claim: None })?;
        tracing::info!("joined as {}, a {}", identity.device.name, identity.device.role);
        Ok(identity)
    }

    async fn claim(&self, token: &Token, claim: &Claim) -> Result<Identity, SidecarError> {
        let (started, mut backoff, mut doubt) = (clock::now(), Backoff::default(), None);
        loop {
            let mut last = None;
            for address in self.extra_anchors.iter().chain(&token.addresses) {
                let refusal = match within(HANDSHAKE_TIME, self.ask(address, token, claim)).await {
                    Ok(ClaimAnswer::Parcel(parcel)) => {
                        return Identity::join(token, &parcel)
                            .map_err(|fault| SidecarError::Join(address.clone(), fault));
                    }
                    Ok(ClaimAnswer::Refused(refusal)) if is_final(refusal) => {
                        return Err(SidecarError::Join(address.clone(), refusal));
                    }
                    Ok(ClaimAnswer::Refused(refusal)) | Err(refusal) => refusal,
                };
                self.refusals.record(refusal, format_args!("cannot join through {address} yet"));
                let error = SidecarError::Join(address.clone(), refusal);
                if is_final(refusal) {
                    doubt.get_or_insert((clock::now(), error));
                } else {
                    last = Some(error);
                }
            }
            if let Some((_, error)) = doubt.take_if(|(since, _)| clock::now() >= *since + DOUBT) {
                return Err(error);
            }
            if let Some(error) = last.filter(|_| clock::now() - started >= self.patience) {
                return Err(error);
            }
            tokio::time::sleep(self.random.jitter(backoff.next())).await;
        }
    }

    async fn ask(
        &self,
        address: &Address,
        token: &Token,
        claim: &Claim,
    ) -> Result<ClaimAnswer, Refusal> {
        let mut wire = Wire::dial(&self.dialer, address).await?;
        let session = wire
            .initiate(
                service::CLAIM,
                token.handle,
                &mut token.fetch_key(),
                &mut self.random.fresh(),
            )
            .await?;
        let mut link = Link::new(wire, session, MAX_FROM_RESPONDER)?;
        link.send(claim);
        link.receive().await
    }
}

fn is_final(refusal: Refusal) -> bool {
    use Refusal::{BadProof, Revoked, TokenExpired, TokenSpent, UnknownIdentity, WrongService};
    matches!(
        refusal,
        TokenSpent | TokenExpired | Revoked | UnknownIdentity | BadProof | WrongService
    )
}

/// `anchor join`: joins and links once, without starting a sidecar. Safe to repeat.
pub fn join(
    dir: &Path,
    file: TokenFile,
    extra_anchors: &[Address],
    rejoin: bool,
    patience: Duration,
) -> Result<Device, SidecarError> {
    let dir = StateDir::open(dir)?;
    let state = read_state(&dir, rejoin)?;
    let (random, refusals) = (Randomness::new()?, Refusals::new(&Metrics::default()));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(StartError::Runtime)?;
    let joiner = Joiner {
        dir: &dir,
        dialer: Dialer::default(),
        extra_anchors,
        random: &random,
        refusals: &refusals,
        patience,
    };
    let mut identity = match state.identity.clone() {
        Some(identity) if identity.token == file.token.handle => identity,
        Some(identity) if !rejoin => {
            return Err(SidecarError::AlreadyJoined {
                state: dir.dir.clone(),
                name: identity.device.name,
            });
        }
        _ => runtime.block_on(joiner.join(&file.token, state))?,
    };
    // The sidecar's own first link does the same, so a failure here loses nothing.
    for address in extra_anchors.iter().chain(&identity.anchors.clone()) {
        if runtime
            .block_on(within(
                HANDSHAKE_TIME,
                link::confirm_once(address, &mut identity, &mut random.fresh()),
            ))
            .is_ok()
        {
            break;
        }
    }
    let device = identity.device.clone();
    dir.write(&DeviceState { identity: Some(identity), claim: None })?;
    file.erase();
    Ok(device)
}

pub(crate) fn check_kind(
    what: &'static str,
    found: Kind,
    wanted: Kind,
) -> Result<(), SidecarError> {
    if found == wanted { Ok(()) } else { Err(SidecarError::WrongKind { what, found }) }
}
