//! Attaching: check the path, move the bridge, and see its channels come up.

use std::path::Path;
use std::time::{Duration, Instant};

use anchor_protocol::roster::Role;
use anchor_protocol::{Address, Dpid, Name};
use anchor_system::net::is_loopback;

use super::bridge::{Bridge, Edit, Origin};
use super::database::Database;
use super::{Job, Note, OvsError, Warning, in_band, plan};
use crate::doctor::facts::{self, Facts, Listener, Peer, Request, Side};
use crate::doctor::{self, Finding, joined};
use crate::plain::PlainAddress;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A probe costs the anchor a grant.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_TARGET: &str = "tcp:127.0.0.1:6633";
/// A socket that nobody has. It holds a bridge's first controller off until its flows are back.
const NOWHERE: &str = "unix:anchor-is-attaching";

pub struct Options<'a> {
    /// The state directory of the switch's sidecar.
    pub state: &'a Path,
    /// Which of its listeners to use; empty for those that suit the bridge.
    pub to: &'a [PlainAddress],
    /// Opens in-band paths though this host's routes do not lead through the bridge.
    pub in_band: bool,
    /// Turns what is wrong with the sidecar or its path into warnings.
    pub force: bool,
    /// For the path to be ready, and again for the channels.
    pub wait: Duration,
}

/// What the sidecar said, once its path was ready or the wait was over.
#[derive(Default)]
struct View {
    listeners: Vec<Listener>,
    peers: Vec<Peer>,
}

pub fn attach(job: &Job<'_>, options: &Options<'_>) -> Result<(), OvsError> {
    let attaching = Attaching { job, options };
    let bridge = job.read()?;
    let dpid = bridge.dpid.ok_or(OvsError::NoDpid)?;
    let (view, is_ready) = attaching.prepare(dpid)?;
    attaching.warn_of(&bridge, dpid, &view);
    attaching.point_at(&view)?;
    if is_ready { attaching.see_channels(dpid, &view.listeners) } else { Ok(()) }
}

struct Attaching<'a> {
    job: &'a Job<'a>,
    options: &'a Options<'a>,
}

impl Attaching<'_> {
    /// Waits until the bridge would have a channel, since moving it sooner would cut it off.
    fn prepare(&self, dpid: Dpid) -> Result<(View, bool), OvsError> {
        let Options { state, force, wait, .. } = *self.options;
        let started = Instant::now();
        let identity = loop {
            match doctor::read_identity(state) {
                // A sidecar that has just been started may still be joining.
                Err(_) if state.is_dir() && started.elapsed() < wait => {
                    std::thread::sleep(POLL_INTERVAL)
                }
                identity => break identity.map_err(not_ready)?,
            }
        };
        if identity.device.role.dpids().is_none() {
            return Err(OvsError::NotASwitch);
        }
        loop {
            let facts = self.ask(Request::Probe);
            let (view, verdict, anchors) = match &facts {
                Ok(facts) => {
                    let view = self.view(facts)?;
                    let verdict = check_dpid(dpid, &facts.name, &facts.role)
                        .and_then(|()| check_path(facts, &view).map_err(not_ready));
                    (view, verdict, &facts.anchors)
                }
                Err(finding) => {
                    let view = View { listeners: self.assumed_listeners(), ..View::default() };
                    (view, Err(not_ready(finding.clone())), &identity.anchors)
                }
            };
            let can_heal = matches!(verdict, Err(OvsError::NotReady(_)));
            let is_last = !can_heal || started.elapsed() >= wait;
            // The path to the anchor comes first, and brings the list of controllers.
            let opened = (force || (facts.is_ok() && (verdict.is_ok() || can_heal)))
                && self.open_paths(anchors, &view.peers, is_last)?;
            match verdict {
                Ok(()) => return Ok((view, true)),
                Err(_) if can_heal && opened => {}
                Err(_) if !is_last => {
                    std::thread::sleep(if facts.is_ok() { PROBE_INTERVAL } else { POLL_INTERVAL });
                }
                Err(error) if force => {
                    self.job.warn(Warning::Forced(&error));
                    return Ok((view, false));
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn ask(&self, request: Request) -> Result<Facts, Finding> {
        let state = self.options.state;
        match facts::ask(state, request) {
            Ok(Some(facts)) => Ok(facts),
            Ok(None) => Err(doctor::not_running(state, &doctor::read_identity(state)?)),
            Err(error) => Err(doctor::not_answering(&error)),
        }
    }

    fn view(&self, facts: &Facts) -> Result<View, OvsError> {
        let Side::Switch { listeners: all, controllers } = &facts.side else {
            return Err(OvsError::NotASwitch);
        };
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
            listeners = plan::default_listeners(all, self.job.read()?.controllers().count());
        }
        Ok(View { listeners, peers: controllers.clone() })
    }

    fn assumed_listeners(&self) -> Vec<Listener> {
        let given = self.options.to.iter().map(PlainAddress::target);
        let default = self.options.to.is_empty().then(|| DEFAULT_TARGET.into());
        given.chain(default).map(|target| Listener { target, pinned: None }).collect()
    }

    /// Returns whether it opened any.
    fn open_paths(
        &self,
        anchors: &[Address],
        peers: &[Peer],
        is_last: bool,
    ) -> Result<bool, OvsError> {
        let remote = anchors.iter().chain(peers.iter().map(|peer| &peer.address));
        let remote = remote.filter(|address| !is_loopback(address));
        let resolved: Vec<_> = remote.map(|to| (to, in_band::paths_to(to))).collect();
        let paths: Vec<_> = resolved.iter().flat_map(|(_, paths)| paths).copied().collect();
        let bridge = self.job.read()?;
        if !self.options.in_band && !in_band::is_needed(self.job.bridge, &bridge, &paths) {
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
                self.job.warn(Warning::NotInBand(address));
            } else if is_last && is_name {
                self.job.warn(Warning::NameInBand(address));
            }
        }
        let edits = in_band::edits(&bridge, &paths, is_complete);
        self.job.edit(&bridge, &edits)?;
        Ok(edits.iter().any(|edit| matches!(edit, Edit::AddInBand(_))))
    }

    fn warn_of(&self, bridge: &Bridge, dpid: Dpid, view: &View) {
        let job = self.job;
        if !bridge.is_secure {
            job.warn(Warning::Standalone { bridge: job.bridge });
        }
        if !bridge.dpid_is_fixed {
            job.warn(Warning::LooseDpid { bridge: job.bridge, dpid });
        }
        for row in bridge.rows.iter().filter(|row| !row.is_primary && row.origin != Origin::InBand)
        {
            if !row.target.contains("unix:") {
                job.warn(Warning::Bypass { target: &row.target });
            }
        }
        let controllers = bridge.controllers().filter(|row| row.origin != Origin::Added).count();
        if controllers > view.listeners.len() {
            job.warn(Warning::Merged { controllers, listeners: view.listeners.len() });
        }
    }

    fn point_at(&self, view: &View) -> Result<(), OvsError> {
        let (job, mut bridge) = (self.job, self.job.read()?);
        let plan = |bridge: &Bridge| {
            plan::attach(&bridge.controllers().collect::<Vec<_>>(), &view.listeners, &view.peers)
        };
        let edits = plan(&bridge);
        if edits.is_empty() {
            (job.tell)(Note::AlreadyAttached);
        } else if bridge.controllers().next().is_some() {
            job.edit(&bridge, &edits)?;
        } else {
            let database = Database(job.database);
            job.keeping_tables(&bridge, || bridge.edit(&database, &[Edit::Add(NOWHERE.into())]))?;
            bridge = job.read()?;
            bridge.edit(&database, &plan(&bridge))?;
            job.tell_of(&edits);
        }
        Ok(())
    }

    fn see_channels(&self, dpid: Dpid, listeners: &[Listener]) -> Result<(), OvsError> {
        let started = Instant::now();
        loop {
            let facts = self.ask(Request::Look).map_err(no_channel)?;
            let peers = self.view(&facts)?.peers;
            let reached: Vec<_> = peers.iter().filter(|it| it.datapaths.contains(&dpid)).collect();
            let is_over = started.elapsed() >= self.options.wait;
            let is_served = |listener| reached.iter().any(|peer| leads_to(listener, peer));
            if listeners.iter().all(is_served) || is_over {
                reached.iter().for_each(|peer| (self.job.tell)(Note::Connected(dpid, &peer.name)));
            }
            match listeners.iter().find(|listener| !is_served(listener)) {
                None => return Ok(()),
                Some(_) if is_over && self.options.wait.is_zero() => return Ok(()),
                Some(idle) if is_over => {
                    return Err(no_channel(doctor::unserved(&facts, &peers, idle)));
                }
                Some(_) => std::thread::sleep(POLL_INTERVAL),
            }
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
fn check_path(facts: &Facts, view: &View) -> Result<(), Finding> {
    if let Some(problem) = doctor::anchor_and_policy(facts).into_iter().find(Finding::is_problem) {
        return Err(problem);
    }
    for listener in &view.listeners {
        let peers = view.peers.iter().filter(|peer| leads_to(listener, peer));
        let best = peers.min_by_key(|peer| peer.fault.is_some()).map(doctor::peer);
        best.filter(Finding::is_problem).map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn leads_to(listener: &Listener, peer: &Peer) -> bool {
    listener.pinned.as_ref().is_none_or(|pinned| pinned.matches(&peer.name))
}

fn not_ready(finding: Finding) -> OvsError {
    OvsError::NotReady(finding.into())
}

fn no_channel(finding: Finding) -> OvsError {
    OvsError::NoChannel(finding.into())
}
