//! Keeps Ctrl-C, SIGTERM and a lost terminal from stopping a step half way.

use std::io;
use std::sync::Mutex;

use anchor_system::lock;
use tokio::signal::unix::{SignalKind, signal};

use super::OvsError;

static STATE: Mutex<State> = Mutex::new(State::NoHandlers);

#[derive(PartialEq)]
enum State {
    NoHandlers,
    Interruptible,
    Deferring,
    Interrupted,
}

/// Runs `step` to its end, and only then fails if the user has asked to stop. Calls do not nest.
pub(super) fn uninterrupted<T>(step: impl FnOnce() -> Result<T, OvsError>) -> Result<T, OvsError> {
    if std::mem::replace(&mut *lock(&STATE), State::Deferring) == State::NoHandlers {
        install_handlers().map_err(OvsError::Signals)?;
    }
    let result = step();
    match std::mem::replace(&mut *lock(&STATE), State::Interruptible) {
        State::Interrupted => result.and(Err(OvsError::Interrupted)),
        _ => result,
    }
}

/// A handler cannot be removed, so between steps it ends the process as the signal would have.
fn install_handlers() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _entered = runtime.enter();
    // A hang-up is only ignored: an SSH connection that crosses the bridge may well drop.
    drop(signal(SignalKind::hangup())?);
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let mut signals = signal(kind)?;
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                let mut state = lock(&STATE);
                if *state == State::Interruptible {
                    std::process::exit(128 + kind.as_raw_value());
                }
                *state = State::Interrupted;
            }
        });
    }
    std::thread::Builder::new().spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(())
}
