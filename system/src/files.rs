//! Files that hold keys: private, versioned, checksummed, and replaced atomically.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anchor_crypto::{Label, SecretBytes, digest};
use anchor_protocol::Explained;
use anchor_protocol::codec::{Undecodable, Value, decode, encode};
use rustix::fs::{FileType, Mode, OFlags};

pub use crate::owner::Owner;

const MAX_LEN: u64 = 256 << 20;

/// One kind of key file. A file is this magic, this version, CBOR, and a digest of those three.
pub struct Format {
    pub magic: &'static [u8; 8],
    pub version: u8,
    /// Completes "is not ...".
    pub what: &'static str,
    /// What to do when the file is damaged.
    pub remedy: &'static str,
}

/// Why a key file or its directory cannot be used. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.explain())]
pub enum FileError {
    Io { action: &'static str, path: PathBuf, source: io::Error },
    Exposed { path: PathBuf, mode: u32 },
    Roots { path: PathBuf, user: u32 },
    OtherOwner(PathBuf),
    Damaged { path: PathBuf, what: &'static str, remedy: &'static str },
    Missing { path: PathBuf, what: &'static str, remedy: &'static str },
    Newer(PathBuf),
    Exists(PathBuf),
    InUse(PathBuf),
}

impl FileError {
    pub fn explain(&self) -> Explained {
        match self {
            Self::Io { action, path, source } => Explained::without_cure(format_args!(
                "cannot {action} {}: {source}",
                path.display()
            )),
            Self::Exposed { path, mode } => Explained::new(
                format_args!("other users have access to {} (mode {mode:04o})", path.display()),
                format_args!("run `chmod 600 {}`", path.display()),
            ),
            Self::Roots { path, user } => Explained::new(
                format_args!("{} belongs to root, as after a command under sudo", path.display()),
                format_args!("run `sudo chown {user} {}`", path.display()),
            ),
            Self::OtherOwner(path) => Explained::new(
                format_args!(
                    "{} belongs to another user than the keys beside it, and was left as it is",
                    path.display()
                ),
                "give them all one owner",
            ),
            Self::Damaged { path, what, remedy } => Explained::new(
                format_args!(
                    "{} is damaged, or is not {what}, and was left as it is",
                    path.display()
                ),
                remedy,
            ),
            Self::Missing { path, what, remedy } => Explained::new(
                format_args!("{}, which is {what}, is missing", path.display()),
                remedy,
            ),
            Self::Newer(path) => Explained::new(
                format_args!("{} comes from a newer release", path.display()),
                "upgrade anchor on this host to open it",
            ),
            Self::Exists(path) => Explained::new(
                format_args!("{} already exists, and was left as it is", path.display()),
                "choose another path",
            ),
            Self::InUse(path) => Explained::new(
                format_args!("another anchor process is using {}", path.display()),
                "stop it, or give this one a directory of its own",
            ),
        }
    }

    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.into(), source }
    }
}

impl Format {
    /// `None` if there is no such file.
    pub fn read<T: Value>(&self, path: &Path) -> Result<Option<T>, FileError> {
        self.read_for(Owner::SELF, path)
    }

    /// Reads a file that will be written back for `owner`.
    pub fn read_for<T: Value>(&self, owner: Owner, path: &Path) -> Result<Option<T>, FileError> {
        self.read_with(owner, path, decode)
    }

    /// The same, with another way to decode the CBOR.
    pub fn read_with<T>(
        &self,
        owner: Owner,
        path: &Path,
        decode: impl FnOnce(&[u8]) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, FileError> {
        let user = rustix::process::geteuid().as_raw();
        let mut file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(_) if user != 0 && is_roots_in_folder_of(user, path) => {
                return Err(FileError::Roots { path: path.into(), user });
            }
            opened => opened.map_err(FileError::io("read", path))?,
        };
        let metadata = file.metadata().map_err(FileError::io("read", path))?;
        if !metadata.is_file() || metadata.len() > MAX_LEN {
            return Err(self.damaged(path));
        }
        if !owner.may_have(&metadata) {
            return Err(FileError::OtherOwner(path.into()));
        }
        if is_exposed(&metadata) {
            if !lacks_modes(&file) {
                let mode = metadata.mode() & 0o7777;
                return Err(FileError::Exposed { path: path.into(), mode });
            }
            warn_of_exposure(path);
        }
        let mut bytes = SecretBytes::zeroed(metadata.len() as usize);
        file.read_exact(&mut bytes).map_err(FileError::io("read", path))?;
        self.body(&bytes).and_then(decode).map(Some).map_err(|fault| match fault {
            Undecodable::Newer => FileError::Newer(path.into()),
            Undecodable::Malformed => self.damaged(path),
        })
    }

    pub fn parse<T: Value>(&self, bytes: &[u8]) -> Result<T, Undecodable> {
        self.body(bytes).and_then(decode)
    }

    fn body<'a>(&self, bytes: &'a [u8]) -> Result<&'a [u8], Undecodable> {
        let (content, _) = bytes
            .split_last_chunk()
            .filter(|(content, sum)| digest(Label::FileChecksum, &[content]) == **sum)
            .ok_or(Undecodable::Malformed)?;
        match content.strip_prefix(self.magic) {
            Some([version, body @ ..]) if *version == self.version => Ok(body),
            Some([version, ..]) if *version > self.version => Err(Undecodable::Newer),
            _ => Err(Undecodable::Malformed),
        }
    }

    pub fn to_bytes(&self, value: &impl minicbor::Encode<()>) -> SecretBytes {
        let mut bytes = SecretBytes::from(&self.magic[..]);
        bytes.extend(&[self.version]);
        bytes.extend(&encode(value));
        bytes.extend(&digest(Label::FileChecksum, &[&bytes]));
        bytes
    }

    pub fn write(&self, path: &Path, value: &impl Value) -> Result<(), FileError> {
        self.write_for(Owner::SELF, path, value)
    }

    pub fn write_for(
        &self,
        owner: Owner,
        path: &Path,
        value: &impl Value,
    ) -> Result<(), FileError> {
        replace_for(owner, path, &self.to_bytes(value))
    }

    /// Whether the file at `path` claims to be of this format.
    pub fn marks(&self, path: &Path) -> bool {
        let mut magic = [0; 8];
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
            && magic == *self.magic
    }

    fn damaged(&self, path: &Path) -> FileError {
        FileError::Damaged { path: path.into(), what: self.what, remedy: self.remedy }
    }
}

fn is_roots_in_folder_of(user: u32, path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|file| file.is_file() && file.uid() == 0)
        && fs::metadata(folder_of(path)).is_ok_and(|folder| folder.uid() == user)
}

/// Takes the group's access away from these files of a daemon's, and then from `dir`. Kubernetes
/// grants it at every start of a pod. What is open to all, or is another user's, stays to be refused.
pub fn take_back_from_group(dir: &Path, names: &[&str]) {
    let narrow = |path: &Path| -> io::Result<bool> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = rustix::fs::open(behind_own_link(path), flags, Mode::empty())?;
        let found = rustix::fs::fstat(&file)?;
        let is_dir = FileType::from_raw_mode(found.st_mode).is_dir();
        // A file with a second name may be a hard link that someone has planted.
        let is_ours =
            found.st_uid == rustix::process::geteuid().as_raw() && (is_dir || found.st_nlink == 1);
        // Others may list a volume's root, but the group must not replace its files.
        let open_to_all = if is_dir { 0o002 } else { 0o006 };
        let is_widened = is_ours && found.st_mode & 0o070 != 0 && found.st_mode & open_to_all == 0;
        if is_widened {
            rustix::fs::fchmod(&file, Mode::from_raw_mode(found.st_mode & 0o700))?;
        }
        Ok(is_widened)
    };
    let mut narrowed = names.to_vec();
    narrowed.retain(|name| narrow(&dir.join(name)).unwrap_or(false));
    if !narrowed.is_empty() {
        let _ = narrow(dir);
        let names = narrowed.join(", ");
        tracing::info!("took the group's access away from {names} in {}", dir.display());
    }
}

fn is_exposed(metadata: &fs::Metadata) -> bool {
    metadata.mode() & 0o077 != 0
}

/// Whether `file` is on one of the file systems of removable media, which store no modes. There
/// `chmod` cannot help, and the safeguard is that the medium is put away after use.
fn lacks_modes(file: &File) -> bool {
    const FAT: u32 = 0x4d44;
    const EXFAT: u32 = 0x2011_bab0;
    const NTFS: u32 = 0x5346_544e;
    const NTFS3: u32 = 0x7366_746e;
    const ISO_9660: u32 = 0x9660;
    const FUSE: u32 = 0x6573_5546;
    match rustix::fs::fstatfs(file).map(|system| system.f_type as u32) {
        Ok(FAT | EXFAT | NTFS | NTFS3 | ISO_9660) => true,
        // exfat-fuse and ntfs-3g are on a block device. sshfs and the like are not, and keep modes.
        Ok(FUSE) => file.metadata().is_ok_and(|metadata| rustix::fs::major(metadata.dev()) != 0),
        _ => false,
    }
}

fn warn_of_exposure(path: &Path) {
    tracing::warn!(
        "other users may read {} while it is mounted, since its file system stores no modes; \
         unmount it after use, or mount it with umask=077",
        path.display()
    );
}

/// A file in `dir` that [`Format::read`] accepts only as one on a removable medium.
pub(crate) fn exposed_by_mount(dir: &Path) -> Option<PathBuf> {
    File::open(dir).ok().filter(lacks_modes)?;
    let mut paths = fs::read_dir(dir).ok()?.flatten().map(|entry| entry.path());
    paths.find(|path| path.metadata().is_ok_and(|file| file.is_file() && is_exposed(&file)))
}

/// Reads `reader` to its end, leaving no copy in memory that is not wiped. More than `limit` bytes
/// is an error of kind [`ErrorKind::FileTooLarge`].
pub fn read_secret(reader: impl Read, limit: usize) -> io::Result<SecretBytes> {
    let mut reader = reader.take(limit as u64 + 1);
    let mut bytes = SecretBytes::default();
    let mut chunk = SecretBytes::zeroed(4096);
    loop {
        match reader.read(&mut chunk) {
            Ok(0) if bytes.len() <= limit => return Ok(bytes),
            Ok(0) => {
                let why = format!("it is larger than {limit} bytes");
                return Err(io::Error::new(ErrorKind::FileTooLarge, why));
            }
            Ok(count) => bytes.extend(&chunk[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Puts `bytes` at `path`, mode 0600. A crash leaves the old contents or the new.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    replace_for(Owner::SELF, path, bytes)
}

/// Like [`replace`], and the new file is `owner`'s.
pub fn replace_for(owner: Owner, path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    // Renaming over a symbolic link would leave the old key at the link's target.
    let path = &behind_own_link(path);
    let mut staged = path.clone().into_os_string();
    staged.push(".new");
    let write = || {
        if path.is_symlink() {
            return Err(io::Error::other(
                "it is a symbolic link of another user's, or a broken one; name its target",
            ));
        }
        let mut file = owner.create(staged.as_ref())?;
        if is_exposed(&file.metadata()?) {
            warn_of_exposure(path);
        }
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&staged, path)?;
        File::open(folder_of(path))?.sync_all()
    };
    write().map_err(|source| {
        let _ = fs::remove_file(&staged);
        FileError::io("write", path)(source)
    })
}

/// Overwrites a spent secret and removes it.
pub fn erase(path: &Path) -> io::Result<()> {
    let no_follow = OFlags::NOFOLLOW.bits() as i32;
    let overwritten = OpenOptions::new()
        .write(true)
        .custom_flags(no_follow)
        .open(behind_own_link(path))
        .and_then(|mut file| {
            let len = file.metadata()?.len();
            io::copy(&mut io::repeat(0).take(len), &mut file)?;
            file.sync_all()?;
            file.set_len(0)
        });
    // A link's target survives the link, so only overwriting erases it.
    let is_link = path.is_symlink();
    match fs::remove_file(path) {
        Ok(()) if !is_link => Ok(()),
        _ => overwritten,
    }
}

/// Where `path` leads if it is a link of this user's or root's. Root also writes in directories
/// that a service owns, and must not be sent elsewhere by a link that the service has made.
fn behind_own_link(path: &Path) -> PathBuf {
    let trusted = [0, rustix::process::geteuid().as_raw()];
    let is_own_link = fs::symlink_metadata(path)
        .is_ok_and(|link| link.is_symlink() && trusted.contains(&link.uid()));
    is_own_link.then(|| fs::canonicalize(path).ok()).flatten().unwrap_or_else(|| path.into())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn create_private_dir(dir: &Path) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(FileError::io("create", dir))
}

/// The sole use of a directory, until dropped or the process dies.
#[derive(Debug)]
pub struct DirLock(#[expect(dead_code, reason = "closing it releases the lock")] File);

impl DirLock {
    pub fn take(dir: &Path, timeout: Duration) -> Result<Self, FileError> {
        let file = File::open(dir).map_err(FileError::io("open", dir))?;
        let deadline = Instant::now() + timeout;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(FileError::io("lock", dir)(error)),
                Err(TryLockError::WouldBlock) if Instant::now() >= deadline => {
                    return Err(FileError::InUse(dir.into()));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    const FORMAT: Format =
        Format { magic: b"ANCRTEST", version: 1, what: "a test", remedy: "rewrite it" };

    #[test]
    fn every_changed_bit_and_every_cut_is_damage() {
        let good = FORMAT.to_bytes(&7_u8);
        assert_eq!(FORMAT.parse(&good), Ok(7_u8));
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(FORMAT.parse::<u8>(&bad), Err(Undecodable::Malformed));
            assert_eq!(FORMAT.parse::<u8>(&good[..bit / 8]), Err(Undecodable::Malformed));
        }
        assert_eq!(
            FORMAT.parse::<u8>(&Format { version: 2, ..FORMAT }.to_bytes(&7_u8)),
            Err(Undecodable::Newer)
        );
    }

    #[test]
    fn a_file_that_others_can_read_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        FORMAT.write(&path, &7_u8).unwrap();
        assert_eq!(FORMAT.read(&path).unwrap(), Some(7_u8));
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        assert!(matches!(FORMAT.read::<u8>(&path), Err(FileError::Exposed { mode: 0o640, .. })));
    }

    #[test]
    fn no_old_secret_survives_behind_a_symbolic_link() {
        let dir = tempfile::tempdir().unwrap();
        let target = dir.path().join("target");
        let link = dir.path().join("link");
        replace(&target, b"old").unwrap();
        symlink(&target, &link).unwrap();
        replace(&link, b"new").unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
        erase(&link).unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"");
    }

    #[test]
    fn a_secret_is_read_whole_or_not_at_all() {
        let in_pieces = || b"ab".chain(&[7; 5000][..]);
        assert_eq!(*read_secret(in_pieces(), 5002).unwrap(), [&b"ab"[..], &[7; 5000]].concat());
        assert_eq!(read_secret(in_pieces(), 5001).unwrap_err().kind(), ErrorKind::FileTooLarge);
        assert_eq!(read_secret(io::repeat(0), 9).unwrap_err().kind(), ErrorKind::FileTooLarge);
    }

    #[test]
    fn a_directory_has_one_user_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let first = DirLock::take(dir.path(), Duration::ZERO).unwrap();
        assert!(matches!(DirLock::take(dir.path(), Duration::ZERO), Err(FileError::InUse(_))));
        drop(first);
        DirLock::take(dir.path(), Duration::from_secs(10)).unwrap();
    }
}
