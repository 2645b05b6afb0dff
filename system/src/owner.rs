//! Whose a key file is when root writes it, so that one command under `sudo` locks no user out.
//!
//! That user controls the directory, and can swap anything in it for a link at any moment. So
//! ownership is checked and changed only on open descriptors, and root gives a user only a file
//! that it has just made, in a folder where the user could have made it.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

const ROOT: u32 = 0;

/// The user and group for which root works. For any other process it is always [`Owner::SELF`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner(Option<(u32, u32)>);

impl Owner {
    /// Files belong to this process.
    pub const SELF: Self = Self(None);

    /// The owner of the file at `path`, or of its folder if there is no file yet. Ask once, and
    /// both read and write with the answer: then a user gets back only what was that user's.
    pub fn of(path: &Path) -> Self {
        let found = match fs::symlink_metadata(path) {
            Ok(file) => Some(file).filter(Metadata::is_file),
            Err(_) => {
                // Anyone could have made a folder in /tmp, to wait for new keys.
                let is_safe = |folder| fs::metadata(folder).is_ok_and(|it| !is_open_to_all(&it));
                let folder = path.parent().map(|folder| Path::new(".").join(folder));
                folder.filter(|it| is_safe(it.join(".."))).and_then(|it| fs::metadata(it).ok())
            }
        };
        let is_root = rustix::process::geteuid().is_root();
        Self(found.filter(|it| is_root && it.uid() != ROOT).map(|it| (it.uid(), it.gid())))
    }

    /// Whether what an open file holds may be written back for this owner.
    pub(crate) fn may_have(self, file: &Metadata) -> bool {
        self.0.is_none_or(|(user, _)| file.uid() == user)
    }

    /// Makes a file of mode 0600 in place of whatever is at `path`, following no link there.
    pub fn create(self, path: &Path) -> io::Result<File> {
        let name = path.file_name().ok_or(io::ErrorKind::InvalidInput)?;
        let folder = Path::new(".").join(path).with_file_name("");
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = File::from(rustix::fs::open(folder, flags, Mode::empty())?);
        let _ = rustix::fs::unlinkat(&folder, name, rustix::fs::AtFlags::empty());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&folder, name, flags, Mode::RUSR | Mode::WUSR)?);
        self.give(&file, &folder)?;
        Ok(file)
    }

    /// Gives away `file`, which this process has just made in `folder`.
    pub fn give(self, file: &File, folder: &File) -> io::Result<()> {
        if let Some((user, group)) = self.0 {
            let folder = folder.metadata()?;
            // FAT has one owner for all its files, and refuses to change it.
            if (folder.uid() == user || is_open_to_all(&folder)) && file.metadata()?.uid() != user {
                fchown(file, Some(user), Some(group))?;
            }
        }
        Ok(())
    }
}

fn is_open_to_all(folder: &Metadata) -> bool {
    folder.mode() & 0o002 != 0
}
