//! Attaching: check the path, move the bridge, and see its channels come up.

use std::path::Path;
use std::time::{Duration, Instant};

use anchor_protocol::roster::Role;
use anchor_protocol::{Address, Dpid, Name};
use anchor_sidecar::facts::{Facts, Listener, Peer, Request, Side};
use anchor_sidecar::plain::PlainAddress;
use anchor_system::net::is_loopback;

use super::bridge::{Bridge, Edit, Origin};
use super::{Context, Event, OvsError, Warning, in_band, plan, put_back, tables};
use crate::finding::Finding;
use crate::sidecar;
use crate::words::{joined, path_option};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A probe costs the anchor a grant.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_TARGET: &str = "tcp:127.0.0.1:6633";
/// The default wait for a sidecar that may be starting on this host.
const STARTUP_WAIT: Duration = Duration::from_secs(10);
/// The default wait for the network: some ten round trips of 2 s, and several of Open vSwitch's
/// retries, which come up to 8 s apart.
const NETWORK_WAIT: Duration = Duration::from_secs(60);

/// How [`attach`] finds the sidecar, and what it checks.
pub struct AttachOptions<'a> {
    /// The state directory of the switch's sidecar.
    pub state: &'a Path,
    /// Which of its listeners to use; empty for those that suit the bridge.
    pub to: &'a [PlainAddress],
    /// Opens in-band paths though this host's routes do not lead through the bridge.
    pub in_band: bool,
    /// Turns what is wrong with the sidecar or its path into warnings.
    pub force: bool,
    /// How long to wait for the path to be ready, and again for the channels.
    pub wait: Option<Duration>,
    /// Sets the secure fail mode.
    pub secure: bool,
    /// Keeps the datapath ID from changing with the bridge's ports.
    pub fix_dpid: bool,
    /// After a failure, takes back what this run changed.
    pub undo_on_failure: bool,
}

/// The sidecar's listeners that the bridge will use, and the controllers behind them.
struct Endpoints {
    listeners: Vec<Listener>,
    peers: Vec<Peer>,
}

/// Points the bridge at its sidecar, and waits for its channels.
pub fn attach(context: &Context<'_>, options: &AttachOptions<'_>) -> Result<(), OvsError> {
    // Saved tables go back first, whether or not the sidecar is ready.
    drop(context.lock_and_recover()?);
    let bridge = context.read_bridge()?;
    let dpid = bridge.dpid.ok_or(OvsError::NoDpid)?;
    if let Some(setting) = bridge.ignored_dpid.as_ref().filter(|_| !options.fix_dpid) {
        context.warn(Warning::IgnoredDpid { setting });
    }
    let attach = Attach { context, options };
    attach.run(&bridge, dpid).map_err(|cause| match options.undo_on_failure {
        true => attach.undo(&bridge, cause),
        false => cause,
    })
}

/// One run of [`attach`].
struct Attach<'a> {
    context: &'a Context<'a>,
    options: &'a AttachOptions<'a>,
}

impl Attach<'_> {
    fn run(&self, bridge: &Bridge, dpid: Dpid) -> Result<(), OvsError> {
        let (endpoints, is_ready) = self.wait_until_ready(dpid)?;
        self.warn_of_settings(bridge, dpid, &endpoints);
        self.move_controllers(&endpoints)?;
        if is_ready {
            self.wait_for_channels(dpid, &endpoints.listeners)?;
        }
        // Last, so that it never has to be undone. The ID stays the same, so no connection ends.
        if self.options.fix_dpid && !bridge.dpid_is_fixed {
            self.context.edit(&self.context.read_bridge()?, &[Edit::FixDpid(dpid)])?;
        }
        Ok(())
    }

    /// Returns the bridge to how it was `before`, and says how the run has ended.
    fn undo(&self, before: &Bridge, cause: OvsError) -> OvsError {
        let edits = |now: &Bridge| {
            let mut edits = plan::undo(&now.rows, &before.rows);
            if self.options.secure && now.is_secure && !before.is_secure {
                edits.push(Edit::SetFailMode(before.fail_mode.clone()));
            }
            edits
        };
        match (put_back(self.context, edits), cause) {
            (Ok(true), OvsError::NoChannel(finding)) => OvsError::Undone(finding),
            (Ok(_), cause) => cause,
            (Err(undo), cause) => OvsError::NotUndone { cause: cause.into(), undo: undo.into() },
        }
    }

    /// Waits until the bridge would have a channel, since moving it sooner would cut it off. Also
    /// returns whether it would, which only `force` lets be false.
    fn wait_until_ready(&self, dpid: Dpid) -> Result<(Endpoints, bool), OvsError> {
        let AttachOptions { state, force, .. } = *self.options;
        let started = Instant::now();
        let is_over = |default| started.elapsed() >= self.options.wait.unwrap_or(default);
        let identity = loop {
            match sidecar::read_identity(state) {
                Ok(identity) => break identity,
                // A sidecar that has just been started may still be joining.
                Err(finding) => {
                    let is_joining = finding.reason == Some("joining");
                    if !state.is_dir()
                        || is_over(if is_joining { NETWORK_WAIT } else { STARTUP_WAIT })
                    {
                        return Err(not_ready(finding));
                    }
                    std::thread::sleep(POLL_INTERVAL);
                }
            }
        };
        if identity.device.role.dpids().is_none() {
            return Err(OvsError::NotASwitch);
        }
        loop {
            let facts = self.ask(Request::Probe);
            let (endpoints, verdict) = match &facts {
                Ok(facts) => {
                    let endpoints = self.endpoints(facts)?;
                    let verdict = check_dpid(dpid, &facts.name, &facts.role)
                        .and_then(|()| self.check_sockets(&endpoints))
                        .and_then(|()| check_path(facts, &endpoints, state).map_err(not_ready));
                    (endpoints, verdict)
                }
                Err(finding) => {
                    let listeners = self.assumed_listeners();
                    (Endpoints { listeners, peers: Vec::new() }, Err(not_ready(finding.clone())))
                }
            };
            let anchors = facts.as_ref().map_or(&identity.anchors, |facts| &facts.anchors);
            let may_pass = matches!(verdict, Err(OvsError::NotReady(_)));
            let is_last =
                !may_pass || is_over(if facts.is_ok() { NETWORK_WAIT } else { STARTUP_WAIT });
            // The path to the anchor comes first, and brings the list of controllers.
            let opened = (force || (facts.is_ok() && (verdict.is_ok() || may_pass)))
                && self.open_in_band_paths(anchors, &endpoints.peers, is_last)?;
            match verdict {
                Ok(()) => return Ok((endpoints, true)),
                Err(_) if may_pass && opened => {}
                Err(_) if !is_last => {
                    std::thread::sleep(if facts.is_ok() { PROBE_INTERVAL } else { POLL_INTERVAL });
                }
                Err(error) if force => {
                    self.context.warn(Warning::Forced(&error));
                    return Ok((endpoints, false));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// That we can open a socket says nothing of an ovs-vswitchd that is not root (`--user` drops
    /// its groups: `lib/daemon-unix.c`).
    fn check_sockets(&self, endpoints: &Endpoints) -> Result<(), OvsError> {
        let mut targets = endpoints.listeners.iter().map(|listener| &listener.target);
        let finding = targets.find_map(|target| self.context.vswitchd.shut_out_of(target));
        finding.map_or(Ok(()), |finding| Err(OvsError::ShutOut(finding.into())))
    }

    fn ask(&self, request: Request) -> Result<Facts, Finding> {
        let state = self.options.state;
        match sidecar::ask(state, request) {
            Ok(Some(facts)) => Ok(facts),
            Ok(None) => Err(sidecar::not_running(state, &sidecar::read_identity(state)?)),
            Err(error) => Err(sidecar::not_answering(&error)),
        }
    }

    fn endpoints(&self, facts: &Facts) -> Result<Endpoints, OvsError> {
        let Side::Switch { listeners: all, controllers } = &facts.side else {
            return Err(OvsError::NotASwitch);
        };
        if facts.services.no_openflow {
            let none = "nothing, as it has --no-openflow";
            return Err(OvsError::NoListener(DEFAULT_TARGET.into(), none.into()));
        }
        let mut listeners = Vec::new();
        for target in self.options.to.iter().map(PlainAddress::target) {
            let known = || joined(all.iter().map(|listener| &listener.target));
            let listener = all.iter().find(|listener| listener.target == target);
            let listener = listener.ok_or_else(|| OvsError::NoListener(target, known()))?;
            if !listeners.contains(listener) {
                listeners.push(listener.clone());
            }
        }
        if listeners.is_empty() {
            listeners =
                plan::default_listeners(all, self.context.read_bridge()?.controllers().count());
        }
        Ok(Endpoints { listeners, peers: controllers.clone() })
    }

    /// The listeners for `force` to use when no sidecar answers.
    fn assumed_listeners(&self) -> Vec<Listener> {
        let given = self.options.to.iter().map(PlainAddress::target);
        let default = self.options.to.is_empty().then(|| DEFAULT_TARGET.into());
        given.chain(default).map(|target| Listener { target, pinned: None }).collect()
    }

    /// Returns whether it opened any. Only the last try warns, so that each warning comes once.
    fn open_in_band_paths(
        &self,
        anchors: &[Address],
        peers: &[Peer],
        is_last: bool,
    ) -> Result<bool, OvsError> {
        let remote = anchors.iter().chain(peers.iter().map(|peer| &peer.address));
        let remote = remote.filter(|address| !is_loopback(address));
        let resolved: Vec<_> = remote.map(|to| (to, in_band::paths_to(to))).collect();
        let mut paths: Vec<_> = resolved.iter().flat_map(|(_, paths)| paths).copied().collect();
        let bridge = self.context.read_bridge()?;
        if !self.options.in_band && !in_band::is_needed(&bridge, &paths) {
            return Ok(false);
        }
        if bridge.in_band_disabled {
            return Err(OvsError::InBandDisabled);
        }
        if bridge.has_tls {
            return Err(OvsError::InBandWithTls);
        }
        let mut is_complete = !peers.is_empty();
        for (address, paths) in &resolved {
            let is_name = address.ip().is_none();
            // A name that does not resolve just now must not cost a path that works.
            is_complete &= !(is_name && paths.is_empty());
            if is_last && paths.is_empty() {
                self.context.warn(Warning::NotInBand(address));
            } else if is_last && is_name {
                self.context.warn(Warning::NameInBand(address));
            }
        }
        paths.extend(in_band::own_arp_paths(&bridge, &paths));
        let edits = in_band::edits(&bridge, &paths, is_complete);
        self.context.edit(&bridge, &edits)?;
        Ok(edits.iter().any(|edit| matches!(edit, Edit::AddInBand(_))))
    }

    fn warn_of_settings(&self, bridge: &Bridge, dpid: Dpid, endpoints: &Endpoints) {
        let context = self.context;
        if !bridge.is_secure && !self.options.secure {
            context.warn(Warning::Standalone { bridge: &bridge.name });
        }
        if !bridge.dpid_is_fixed && !self.options.fix_dpid {
            context.warn(Warning::UnfixedDpid { bridge: &bridge.name, dpid });
        }
        for row in
            bridge.rows.iter().filter(|row| !row.is_controller && row.origin != Origin::InBand)
        {
            if !row.target.contains("unix:") {
                context.warn(Warning::Bypass { target: &row.target });
            }
        }
        let controllers = bridge.controllers().filter(|row| row.origin != Origin::Added).count();
        if controllers > endpoints.listeners.len() {
            context.warn(Warning::Merged { controllers, listeners: endpoints.listeners.len() });
        }
    }

    fn move_controllers(&self, endpoints: &Endpoints) -> Result<(), OvsError> {
        let context = self.context;
        let _lock = context.lock_and_recover()?;
        let bridge = context.read_bridge()?;
        let mut listeners = endpoints.listeners.clone();
        for Listener { target, .. } in &mut listeners {
            *target = context.vswitchd.dialable(&bridge.name, target)?;
            if bridge.has_service_row(target) {
                return Err(OvsError::TargetInUse(target.clone()));
            }
        }
        let controllers: Vec<_> = bridge.controllers().collect();
        let mut edits = plan::attach(&controllers, &listeners, &endpoints.peers);
        if edits.is_empty() {
            context.report(Event::AlreadyAttached);
        }
        // With the move, or a slow channel would cost a standalone bridge its flows.
        if self.options.secure && !bridge.is_secure {
            edits.push(Edit::SetFailMode("secure".into()));
        }
        tables::edit_controllers(context, &bridge, &edits)
    }

    fn wait_for_channels(&self, dpid: Dpid, listeners: &[Listener]) -> Result<(), OvsError> {
        let wait = self.options.wait.unwrap_or(NETWORK_WAIT);
        let started = Instant::now();
        loop {
            let facts = self.ask(Request::Look).map_err(no_channel)?;
            let peers = self.endpoints(&facts)?.peers;
            let reached: Vec<_> = peers.iter().filter(|it| it.datapaths.contains(&dpid)).collect();
            let is_served =
                |listener: &Listener| reached.iter().any(|peer| listener.leads_to(peer));
            let unserved = listeners.iter().find(|listener| !is_served(listener));
            if unserved.is_some() && started.elapsed() < wait {
                std::thread::sleep(POLL_INTERVAL);
                continue;
            }
            for peer in &reached {
                self.context.report(Event::Connected(dpid, &peer.name));
            }
            return match unserved {
                Some(listener) if !wait.is_zero() => {
                    Err(no_channel(sidecar::unserved(&facts, &peers, listener)))
                }
                _ => Ok(()),
            };
        }
    }
}

fn check_dpid(dpid: Dpid, name: &Name, role: &Role) -> Result<(), OvsError> {
    match role.dpids().filter(|enrolled| !enrolled.contains(dpid)) {
        Some(enrolled) => {
            Err(OvsError::ForeignDpid { dpid, name: name.clone(), enrolled: enrolled.clone() })
        }
        None => Ok(()),
    }
}

/// Each listener needs a controller's sidecar that answers.
fn check_path(facts: &Facts, endpoints: &Endpoints, state: &Path) -> Result<(), Finding> {
    let findings = sidecar::anchor_and_policy(facts, &path_option("state", state));
    if let Some(problem) = findings.into_iter().find(Finding::is_problem) {
        return Err(problem);
    }
    for listener in &endpoints.listeners {
        let peers = endpoints.peers.iter().filter(|peer| listener.leads_to(peer));
        let best = peers.min_by_key(|peer| peer.fault.is_some()).map(sidecar::peer);
        best.filter(Finding::is_problem).map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn not_ready(finding: Finding) -> OvsError {
    OvsError::NotReady(finding.into())
}

fn no_channel(finding: Finding) -> OvsError {
    OvsError::NoChannel(finding.into())
}
