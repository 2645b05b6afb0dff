//! What every command uses: shared options, help, output, errors and exit codes.

pub mod arguments;
pub mod config_error;
pub mod failure;
pub mod help;
pub mod output;
pub mod protect_error;
pub mod service;
