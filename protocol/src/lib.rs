//! Every message and state machine, with no sockets, files or clock.
