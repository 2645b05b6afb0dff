//! What holds for the whole process: its supervisor, the sockets that it inherits, and its locks.

pub(crate) mod fd_store;
pub mod supervisor;

use std::sync::{Mutex, MutexGuard};

/// Locks a mutex. A panic while one is held has broken its contents, so the next user stops too.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic poisoned this lock")
}
