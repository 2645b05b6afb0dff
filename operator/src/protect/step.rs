//! `protect step`: the part that runs as root on the device's host.
//!
//! A step needs nothing more once it has read its request. So if the connection drops, a bridge is
//! still either attached or put back.

use std::cell::RefCell;
use std::error::Error;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anchor_manager::timing::protect::{NEW_SETTINGS, POLL};
use anchor_protocol::Kind;
use anchor_protocol::token::Token;
use anchor_sidecar::{settings, state};
use anchor_system::files::{self, FileError};

use super::messages::{self, Answer, Request, Survey};
use crate::finding::{Check, Finding};
use crate::ovs::{self, AttachOptions, Context, Event, OvsError, default_database};
use crate::service::Service;
use crate::{join, sidecar};

/// Every error goes back to the manager as text.
type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// Reads a request from standard input, and carries it out.
pub fn run() -> Answer {
    let mut answer = Answer::default();
    let done = read_request().and_then(|request| carry_out(request, &mut answer));
    answer.error = done.err().map(|error| error.to_string());
    answer
}

fn read_request() -> Result<Request> {
    // Unbuffered, so that no copy of the token stays in a buffer.
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let request = messages::unpack(&files::read_secret(input, messages::MAX_BYTES)?);
    Ok(request.map_err(|why| format!("cannot read the request: {why}; upgrade its package"))?)
}

fn carry_out(request: Request, answer: &mut Answer) -> Result {
    match request {
        Request::Survey(kind) => answer.survey = Some(survey(kind)?),
        Request::Start { kind, token, rejoin, wait } => {
            start(kind, token, rejoin, wait, answer)?;
            if kind == Kind::Controller {
                check_controller(wait, answer)?;
            }
        }
        Request::Attach { bridge, secure, fix_dpid, wait } => {
            let options = AttachOptions {
                state: &settings::sidecar_state(Kind::Switch),
                to: &[],
                in_band: false,
                force: false,
                wait: Some(wait),
                secure,
                fix_dpid,
                undo_on_failure: true,
            };
            attach(&bridge, &options, answer).map_err(|error| format!("{bridge}: {error}"))?;
        }
    }
    Ok(())
}

fn service(kind: Kind) -> Result<Service> {
    Ok(Service::of_sidecar(kind).ok_or(
        "systemd does not run the package's services there; use `anchor device add`, and start the sidecar by hand",
    )?)
}

fn survey(kind: Kind) -> Result<Survey> {
    let identity = match state::read(&settings::sidecar_state(kind)) {
        // Only --rejoin gets past it, and the join says so.
        Err(FileError::Damaged { .. }) => None,
        state => state?.identity,
    };
    Ok(Survey {
        device: identity.map(|identity| identity.device),
        is_running: service(kind)?.is_enabled(),
        bridges: match kind {
            Kind::Switch => ovs::summaries(&default_database())?,
            Kind::Controller => Vec::new(),
        },
    })
}

fn start(
    kind: Kind,
    token: Option<Token>,
    rejoin: bool,
    wait: Duration,
    answer: &mut Answer,
) -> Result {
    let service = service(kind)?;
    settings::interface::follow(&format!("sidecar.{kind}"))?;
    if let Some(token) = token {
        // A sidecar that runs holds the directory. After a failure it gets its old identity back.
        let was_running = rejoin && service.is_enabled();
        if rejoin {
            service.stop();
        }
        let joined = join::join(&settings::sidecar_state(kind), token.into(), &[], rejoin, wait);
        if joined.is_err() && was_running {
            answer.warnings.extend(service.enable().err().map(|error| error.to_string()));
        }
        answer.done.push(format!("joined as a {}", joined?.role));
    }
    if !service.is_enabled() {
        service.enable()?;
        answer.done.push(format!("{} runs, now and at every boot", service.unit));
    }
    Ok(())
}

/// Waits for the sidecar's link. What is wrong with the controller is only a warning: it may start
/// later, and it must stay open to the network until its last switch has moved.
fn check_controller(wait: Duration, answer: &mut Answer) -> Result {
    let is_controllers = |it: &Finding| matches!(it.check, Check::Controller | Check::Exposure);
    let started = Instant::now();
    loop {
        let findings =
            sidecar::walk(&settings::sidecar_state(Kind::Controller), true, &[])?.findings;
        let (warnings, faults): (Vec<_>, Vec<_>) =
            findings.into_iter().filter(Finding::is_problem).partition(is_controllers);
        match faults.first() {
            None => {
                answer.warnings.extend(warnings.iter().map(Finding::to_string));
                return Ok(());
            }
            Some(fault) if started.elapsed() >= wait => return Err(fault.to_string().into()),
            Some(_) => std::thread::sleep(POLL),
        }
    }
}

fn attach(bridge: &str, options: &AttachOptions<'_>, answer: &mut Answer) -> Result {
    let answer = RefCell::new(answer);
    let report = |event: Event<'_>| match event {
        Event::Warning(it) => answer.borrow_mut().warnings.push(format!("{bridge}: {it}")),
        event => answer.borrow_mut().done.push(format!("{bridge}: {event}")),
    };
    let database = default_database();
    let started = Instant::now();
    loop {
        match ovs::attach(&Context::new(&database, bridge, &report), options) {
            // The manager may have enrolled this datapath ID a moment ago.
            Err(OvsError::ForeignDpid { .. }) if started.elapsed() < NEW_SETTINGS => {
                std::thread::sleep(POLL);
            }
            attached => return Ok(attached?),
        }
    }
}
