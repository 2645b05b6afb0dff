//! What both daemons need from the operating system.
