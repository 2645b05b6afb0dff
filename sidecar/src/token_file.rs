//! Reading a token from its file, and erasing it once it is spent.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anchor_crypto::SecretBytes;
use anchor_protocol::token::{BadToken, Token};
use anchor_system::files::{self, FileError};
use anchor_system::text;
use rustix::fs::{StatVfsMountFlags, statvfs};

use crate::host::error::SidecarError;

const MAX_TOKEN_FILE: usize = 64 * 1024;

/// A token, and where it came from.
pub struct TokenFile {
    pub token: Token,
    pub(crate) source: TokenSource,
}

/// The file that a token was read from. Standard input and pipes leave nothing to erase.
pub struct TokenSource(pub(crate) Option<PathBuf>);

impl From<Token> for TokenFile {
    fn from(token: Token) -> Self {
        Self { token, source: TokenSource(None) }
    }
}

impl TokenFile {
    /// `-` is standard input.
    pub fn read(path: &Path) -> Result<Self, SidecarError> {
        let is_stdin = path == Path::new("-");
        let file = match is_stdin {
            // Unbuffered, so that no copy of the token stays in a buffer.
            true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            false => File::open(path),
        };
        let bytes = match file.and_then(|file| files::read_secret(file, MAX_TOKEN_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                return Err(SidecarError::Token(path.into(), BadToken::NotAToken));
            }
            read => read.map_err(FileError::io("read the token from", path))?,
        };
        let token = text::decode(&bytes).map_err(|_| BadToken::NotAToken).and_then(|text| {
            let token = Token::parse(&text);
            drop(SecretBytes::from(text.into_bytes()));
            token
        });
        let token = token.map_err(|fault| SidecarError::Token(path.into(), fault))?;
        Ok(Self { token, source: TokenSource((!is_stdin && path.is_file()).then(|| path.into())) })
    }

    /// Erases a token that an earlier run has used.
    pub fn erase(self) {
        self.source.erase(false);
    }

    pub fn split(self) -> (Token, TokenSource) {
        (self.token, self.source)
    }
}

impl TokenSource {
    /// A spent token, with a recording, could still open what came after it. A container finds it
    /// on a read-only mount at every start, which is worth a word only if it `has_just_joined`.
    pub fn erase(self, has_just_joined: bool) {
        let Some(path) = self.0 else { return };
        let is_read_only =
            statvfs(&path).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY));
        match files::erase(&path) {
            Ok(()) => tracing::info!("erased the spent token in {}", path.display()),
            Err(_) if is_read_only && !has_just_joined => {}
            Err(_) if is_read_only => tracing::info!(
                "the spent token in {} is on a read-only mount; destroy it at its source",
                path.display()
            ),
            Err(error) => tracing::warn!(
                "cannot erase the spent token in {}: {error}; destroy it yourself",
                path.display()
            ),
        }
    }
}
