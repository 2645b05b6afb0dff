//! What both daemons need from the operating system.

pub mod clock;
pub mod confine;
pub mod control;
pub mod daemon;
pub mod endpoint;
mod fd_store;
pub mod files;
pub mod gate;
pub mod key_files;
pub mod link;
pub mod logging;
pub mod metrics;
pub mod net;
pub mod orders;
pub mod random;
pub mod supervisor;
pub mod text;
pub mod wire;

use std::sync::{Mutex, MutexGuard};

/// Locks a mutex. A panic while one is held has broken its contents, so the next user stops too.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic poisoned this lock")
}
