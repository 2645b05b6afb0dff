//! The folder of token files that an import fills.
//!
//! Tokens reach the disk, in a hidden subfolder, before the anchor stores their devices, and move
//! out of it afterwards. So after a crash at any point the roster says which of them are good.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anchor_authority::Roster;
use anchor_crypto::SecretBytes;
use anchor_protocol::token::Token;
use anchor_protocol::{Handle, Name};
use anchor_system::files::{FileError, Owner, folder_of};
use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, renameat, unlinkat};

use crate::Issued;

/// Above a token with the most and the longest addresses.
const MAX_TOKEN: u64 = 16 * 1024;

/// The folder that gets an import's tokens, and the subfolder in which they wait.
pub(super) struct TokenFolder {
    folder: PathBuf,
    staging: PathBuf,
}

impl TokenFolder {
    /// Each manager stages apart, since only its own roster can tell its good tokens from void.
    pub(super) fn new(folder: &Path, manager: &Name) -> Self {
        Self { folder: folder.into(), staging: folder.join(format!(".staged-{manager}")) }
    }

    pub(super) fn path(&self, device: &Name) -> PathBuf {
        self.folder.join(file_name(device))
    }

    /// Whether anything is there, a dangling link included.
    pub(super) fn holds(&self, device: &Name) -> bool {
        self.path(device).symlink_metadata().is_ok()
    }

    /// Under root, the tokens go to the folder's owner, or else to the manager's.
    pub(super) fn stage(
        &self,
        managers_owner: Owner,
        issued: &[Issued],
        mut done: impl FnMut(usize),
    ) -> Result<(), FileError> {
        let owner = match Owner::of(&self.staging) {
            Owner::SELF => managers_owner,
            folders_owner => folders_owner,
        };
        // It must be new, so that it is ours even in a folder where others can write.
        make_folder(owner, &self.staging).map_err(FileError::io("create", &self.staging))?;
        for (count, Issued { name, token }) in (1..).zip(issued) {
            let path = self.staging.join(file_name(name));
            let mut line = token.to_text();
            line.extend(b"\n");
            let written = owner.create(&path).and_then(|mut file| file.write_all(&line));
            written.map_err(FileError::io("write", &path))?;
            done(count);
        }
        // One flush for all: a flush for each of 10,000 files takes minutes on a spinning disk.
        let flushed = File::open(&self.staging).and_then(|dir| Ok(rustix::fs::syncfs(dir)?));
        flushed.map_err(FileError::io("write", &self.staging))
    }

    /// Moves the staged tokens of enrolled devices into place, and removes the others.
    pub(super) fn publish(&self, roster: &Roster) -> Result<(), FileError> {
        match self.staging.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(FileError::io("open", &self.folder)(error)),
            Ok(found) if !found.is_dir() => return Err(FileError::Exists(self.staging.clone())),
            Ok(_) => {}
        }
        let names: HashMap<_, _> = roster.devices.iter().map(|d| (d.handle, &d.name)).collect();
        let publish = || {
            let staging = open_folder(&self.staging)?;
            for entry in fs::read_dir(&self.staging)?.collect::<io::Result<Vec<_>>>()? {
                let staged = entry.file_name();
                match handle_in(&entry.path())?.and_then(|handle| names.get(&handle)) {
                    Some(name) => renameat(&staging, staged, CWD, self.path(name))?,
                    None => unlinkat(&staging, staged, AtFlags::empty())?,
                }
            }
            fs::remove_dir(&self.staging)?;
            File::open(&self.folder)?.sync_all()
        };
        publish().map_err(FileError::io("move the tokens out of", &self.staging))
    }
}

/// Makes a new private folder for `owner`, and those above it that are missing.
fn make_folder(owner: Owner, path: &Path) -> io::Result<()> {
    let parent = folder_of(path);
    if !parent.try_exists()? {
        // Another import may have made it meanwhile.
        make_folder(owner, parent).or_else(|error| parent.is_dir().then_some(()).ok_or(error))?;
    }
    DirBuilder::new().mode(0o700).create(path)?;
    if owner == Owner::SELF {
        return Ok(());
    }
    // That user may have swapped it for another folder, which root must not give away.
    let made = open_folder(path)?;
    if Dir::read_from(&made)?.count() > [".", ".."].len() {
        return Err(ErrorKind::DirectoryNotEmpty.into());
    }
    let parent = rustix::fs::openat(&made, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    owner.give(&made, &parent.into())
}

/// Follows no link, by which the folder's owner could send root elsewhere.
fn open_folder(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// A [`Name`] holds no `/` and starts with no `.`, so this stays inside its folder.
fn file_name(device: &Name) -> String {
    format!("{device}.token")
}

/// `None` for a file that a crash cut short.
fn handle_in(path: &Path) -> io::Result<Option<Handle>> {
    let mut file = File::open(path)?;
    let mut bytes = SecretBytes::zeroed(file.metadata()?.len().min(MAX_TOKEN) as usize);
    file.read_exact(&mut bytes)?;
    let token = str::from_utf8(&bytes).ok().and_then(|text| Token::parse(text).ok());
    Ok(token.map(|token| token.handle))
}
