//! What every command uses: shared options, help, output, errors and exit codes.

pub(crate) mod arguments;
pub(crate) mod failure;
pub(crate) mod help;
pub(crate) mod interface;
pub(crate) mod output;
pub(crate) mod prompt;
#[cfg(test)]
mod tests;
