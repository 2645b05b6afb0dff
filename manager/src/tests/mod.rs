//! The real manager and its real files, against an authority in memory.

mod lasting_revocations;
mod site;
