//! What the anchor tells `anchor doctor` on its host, and the recovery keys that lie there.

use std::path::{Path, PathBuf};

use anchor_authority::Authority;
use anchor_system::key_files::{MASTER_FILE, RECOVERY_KEY_FILE, misplaced};
use anchor_system::orders::Examined;

pub(super) fn examine(authority: &Authority, state: &Path) -> Examined {
    let known = || authority.recovery_paths().iter().cloned();
    Examined {
        addresses: authority.addresses().to_vec(),
        problems: authority.problems(),
        keys: known().filter(|path| path.exists()).chain(keys_in(state)).collect(),
        hidden_keys: known().filter(|path| path.try_exists().is_err()).collect(),
        interface: anchor_system::net::interface::chosen(),
    }
}

pub(super) fn warn_of_recovery_keys(authority: &Authority, state: &Path) {
    examine(authority, state).keys.iter().for_each(|path| tracing::warn!("{}", misplaced(path)));
}

fn keys_in(state: &Path) -> impl Iterator<Item = PathBuf> {
    let files = std::fs::read_dir(state).into_iter().flatten().flatten().map(|entry| entry.path());
    files
        // Opening the database would cost SQLite its locks.
        .filter(|path| path.extension().is_none_or(|extension| extension != "db"))
        .filter(|path| MASTER_FILE.marks(path) || RECOVERY_KEY_FILE.marks(path))
        .filter_map(|path| std::path::absolute(path).ok())
}
