//! What every command uses: shared options, help, output, errors and exit codes.

pub mod arguments;
pub mod failure;
pub mod help;
pub mod output;
pub mod prompt;
#[cfg(test)]
mod tests;
