//! What can be wrong with the settings. No message repeats a line of the file, which might be a
//! key or a token that was named by mistake.

use std::path::PathBuf;

use anchor_system::text::TextError;

/// A fault in the settings, with where it is.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(
        "a token was given as an argument or a variable, where others can see it; get a new one, \
         and give the name of its file, or - for standard input"
    )]
    Token,
    #[error("cannot read the configuration in {0}: {1}")]
    Read(PathBuf, std::io::Error),
    #[error("cannot read the configuration in {0}: {1}")]
    Text(PathBuf, TextError),
    #[error("{path}, line {line}: {cause}")]
    Line { path: PathBuf, line: usize, cause: Cause },
    #[error("[{section}]: {cause}")]
    Section { section: &'static str, cause: String },
}

/// What is wrong with one line of the file.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Syntax(String),
    #[error("{0}; text goes between straight double quotes, as in listen = \"127.0.0.1:6633\"")]
    Quoting(String),
    #[error("`{found}` is unknown; did you mean `{meant}`?")]
    Misspelt { found: String, meant: String },
    #[error("`{key}` does not belong here; move it {home}")]
    Misplaced { key: String, home: String },
    #[error("`{found}` is unknown; here there can be: {known}")]
    Unknown { found: String, known: String },
    #[error("`{0}` is set twice; remove one")]
    Twice(String),
    #[error("`{key}` takes {wanted}")]
    Type { key: String, wanted: &'static str },
    #[error("`{key}`: {why}")]
    Value { key: String, why: String },
    #[error("`{0}` must be an absolute path, since commands run in different folders")]
    Relative(String),
    #[error("`{0}` has a character in a legacy code page; save the file as UTF-8")]
    CodePage(String),
    #[error("this is a token; put it in a file of its own, and give that file's name")]
    Token,
}
