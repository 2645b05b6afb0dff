//! The formats of the offline keys' files. Managers write them; an anchor only recognises them, to
//! warn when one lies on its host.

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
