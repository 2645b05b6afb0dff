//! The formats of the offline keys' files. Managers write them; an anchor only recognises them, to
//! warn when one lies on its host.

use std::path::Path;

use anchor_protocol::Explained;

use crate::files::Format;

pub const MASTER_FILE: Format = Format {
    magic: b"ANCRMSTR",
    version: 1,
    what: "the master key",
    remedy: "use another copy of it",
};

pub const RECOVERY_KEY_FILE: Format = Format {
    magic: b"ANCRMKEY",
    version: 1,
    what: "a manager's recovery key",
    remedy: "restore it from a backup, or get a new one with `anchor manager reset`",
};

/// The warning about a recovery key at `path`, on the anchor's host.
pub fn misplaced(path: &Path) -> Explained {
    Explained::new(
        format_args!("a recovery key is on this host, at {}", path.display()),
        "move it offline, or whoever takes the anchor can follow its recovery",
    )
}
