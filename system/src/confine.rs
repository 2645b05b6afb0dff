//! What a process gives up, so that its keys stay in it and a fault in it reaches little else.

use std::fs;
use std::path::{Path, PathBuf};

use landlock::{
    ABI, Access, AccessFs, PathBeneath, PathFd, PathFdError, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetError, RulesetStatus, Scope, path_beneath_rules,
};
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{
    DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit,
};

use crate::files;

/// Fixed, so that a newer kernel forbids nothing that was never tested.
const LANDLOCK: ABI = ABI::V6;

/// What the C library reads to resolve a name, and the runtime to count processors. All of `/etc`,
/// because a rule follows the inode, and `hosts` and `resolv.conf` get replaced by renaming.
const SYSTEM_FILES: [&str; 9] = [
    "/dev/urandom",
    "/etc",
    "/lib",
    "/lib64",
    "/nix/store",
    "/sys/devices/system/cpu",
    "/sys/fs/cgroup",
    "/usr/lib",
    "/usr/lib64",
];

/// The files of name resolution that are often links to something that a service makes in `/run`.
const RESOLVER_FILES: [&str; 3] = ["/etc/hosts", "/etc/nsswitch.conf", "/etc/resolv.conf"];

/// Where `resolv.conf` is most often pointed later, by installing or enabling a resolver.
const RESOLVER_FOLDERS: [&str; 2] = ["/run/resolvconf", "/run/systemd/resolve"];

/// As many links as the kernel follows in one path.
const MAX_LINKS: usize = 40;

/// Forbids core dumps, and debuggers that run as the same user.
pub fn harden() {
    let no_core = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    if let Err(error) = no_core.and(set_dumpable_behavior(DumpableBehavior::NotDumpable)) {
        tracing::warn!(%error, "cannot disable core dumps; a crash could write keys to disk");
    }
}

/// Takes all the descriptors that the system allows; the usual soft limit is 500 channels' worth.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Locks each page into memory as it is first touched, if the process may lock without limit.
pub fn keep_out_of_swap() {
    let limit = getrlimit(Resource::Memlock);
    // Under a finite limit, locking would make some later allocation fail. A limit of zero has the
    // kernel refuse now, unless we hold CAP_IPC_LOCK where it counts: not in a user namespace.
    let all_or_nothing = Rlimit { current: limit.maximum.map(|_| 0), ..limit };
    let locked = setrlimit(Resource::Memlock, all_or_nothing).and_then(|()| {
        mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)
    });
    match locked {
        Ok(()) => tracing::debug!("memory is locked out of swap"),
        Err(_) if has_swap() => tracing::warn!(
            "keys may reach swap; lift the limit on locked memory (LimitMEMLOCK=infinity, or \
             ulimit -l unlimited), or encrypt the swap"
        ),
        Err(_) => tracing::debug!("memory is not locked, and this host has no swap"),
    }
}

fn has_swap() -> bool {
    fs::read_to_string("/proc/swaps").map_or(true, |table| table.lines().count() > 1)
}

/// The files that a daemon keeps access to. Paths that do not exist grant nothing.
#[derive(Clone, Debug, Default)]
pub struct Sandbox {
    /// Folders or files to read and change: the state directory. These must exist.
    pub write: Vec<PathBuf>,
    /// Folders or files to read.
    pub read: Vec<PathBuf>,
    /// Folders in which to remove a file: that of a token.
    pub remove_in: Vec<PathBuf>,
    /// Folders in which to make and remove Unix sockets.
    pub sockets_in: Vec<PathBuf>,
}

/// Why a daemon could not be confined. It does not run unconfined instead.
#[derive(Debug, thiserror::Error)]
pub enum SandboxError {
    #[error("cannot confine the daemon: {0}")]
    Path(#[from] PathFdError),
    #[error(
        "other users have access to {0}, on a file system that stores no modes; move the state, or \
         mount that with umask=077"
    )]
    Exposed(PathBuf),
    #[error("cannot confine the daemon with Landlock: {0}")]
    Landlock(#[from] RulesetError),
}

impl Sandbox {
    /// Gives up every other file, running programs, gaining privileges and signalling other
    /// processes, as far as the kernel can enforce it.
    ///
    /// It binds the calling thread and those that it starts, so call it before any other exists.
    pub fn enter(&self) -> Result<(), SandboxError> {
        use AccessFs::*;
        let read = ReadFile | ReadDir;
        let write = read | WriteFile | Truncate | MakeReg | MakeDir | MakeSock | Refer;
        let write = write | RemoveFile | RemoveDir;
        for path in &self.write {
            PathFd::new(path)?;
            // A stick is put away after use, but a daemon's state stays mounted.
            if let Some(file) = files::exposed_by_mount(path) {
                return Err(SandboxError::Exposed(file));
            }
        }

        let mut rules = Ruleset::default()
            .handle_access(AccessFs::from_all(LANDLOCK))?
            .scope(Scope::Signal)?
            .create()?
            .add_rules(path_beneath_rules(SYSTEM_FILES, ReadFile))?
            .add_rules(path_beneath_rules(resolver_folders(), ReadFile))?
            .add_rules(path_beneath_rules(&self.write, write))?
            .add_rules(path_beneath_rules(&self.read, read))?
            .add_rules(path_beneath_rules(folders(&self.remove_in), ReadDir | RemoveFile))?
            .add_rules(path_beneath_rules(folders(&self.sockets_in), MakeSock | RemoveFile))?;
        if let Ok(own) = PathFd::new("/proc/self") {
            rules = rules.add_rule(PathBeneath::new(&own, read))?;
            // Once closed, the kernel may drop this inode and make another, which has no rule.
            std::mem::forget(own);
        }

        match rules.restrict_self()?.ruleset {
            RulesetStatus::FullyEnforced => tracing::info!("confined by Landlock"),
            RulesetStatus::PartiallyEnforced => {
                tracing::info!("confined by Landlock, as far as this kernel's version of it goes");
            }
            RulesetStatus::NotEnforced => {
                tracing::warn!("not confined: this kernel does not offer Landlock");
            }
        }
        Ok(())
    }
}

/// The parent of a bare file name is the empty path, which means the current folder.
fn folders(paths: &[PathBuf]) -> impl Iterator<Item = PathBuf> {
    paths.iter().map(|path| Path::new(".").join(path))
}

/// The folders that hold the resolver's files, or will once the host has finished booting.
fn resolver_folders() -> impl Iterator<Item = PathBuf> {
    let linked = RESOLVER_FILES.into_iter().filter_map(|file| {
        // A rule on the root would leave every file readable.
        let folder = folder_to_hold(Path::new(file)).filter(|folder| folder != Path::new("/"));
        match &folder {
            None => {
                tracing::warn!("{file} is a broken link; restart this daemon once it is mended")
            }
            Some(folder) if !Path::new(file).exists() && !folder.starts_with("/etc") => {
                tracing::info!("{file} leads nowhere yet, so {} stays readable", folder.display());
            }
            Some(_) => {}
        }
        folder
    });
    linked.chain(RESOLVER_FOLDERS.map(PathBuf::from))
}

/// The deepest existing folder above the place that `file` leads to, which may not exist yet.
/// Landlock takes rules only for what exists, and they hold for whatever is made beneath it.
fn folder_to_hold(file: &Path) -> Option<PathBuf> {
    let mut path = file.to_owned();
    for _ in 0..MAX_LINKS {
        let existing = path.ancestors().find(|part| part.symlink_metadata().is_ok())?;
        match fs::canonicalize(existing) {
            Ok(real) if real.is_dir() => return Some(real),
            Ok(real) => return real.parent().map(Path::to_owned),
            Err(_) => {
                let target = existing.parent()?.join(fs::read_link(existing).ok()?);
                let rest = path.strip_prefix(existing).ok()?;
                path = target.components().chain(rest.components()).collect();
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;
    use std::net::ToSocketAddrs;
    use std::os::unix::net::UnixListener;

    use landlock::{CompatLevel, Compatible};

    use super::*;

    fn kernel_has_landlock() -> bool {
        let required = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
        required.handle_access(AccessFs::ReadFile).and_then(Ruleset::create).is_ok()
    }

    #[test]
    fn a_hardened_process_cannot_be_dumped() {
        harden();
        assert_eq!(getrlimit(Resource::Core).maximum, Some(0));
        assert_eq!(rustix::process::dumpable_behavior(), Ok(DumpableBehavior::NotDumpable));
    }

    #[test]
    fn the_descriptor_limit_is_raised_to_the_maximum() {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: Some(1000), maximum }).unwrap();
        raise_descriptor_limit();
        assert_eq!(getrlimit(Resource::Nofile).current, maximum);
    }

    #[test]
    fn a_dangling_link_is_followed_as_far_as_it_exists() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| root.path().canonicalize().unwrap().join(path);
        for folder in ["etc", "run"] {
            fs::create_dir(at(folder)).unwrap();
        }
        for (link, target) in
            [("etc/file", "dir/file"), ("etc/dir", "../run/a/b"), ("loop", "loop")]
        {
            std::os::unix::fs::symlink(target, at(link)).unwrap();
        }
        assert_eq!(folder_to_hold(&at("etc/file")), Some(at("run")));
        fs::create_dir_all(at("run/a/b")).unwrap();
        assert_eq!(folder_to_hold(&at("etc/file")), Some(at("run/a/b")));
        fs::write(at("run/a/b/file"), "").unwrap();
        assert_eq!(folder_to_hold(&at("etc/file")), Some(at("run/a/b")));
        assert_eq!(folder_to_hold(&at("loop")), None);
    }

    #[test]
    fn a_missing_state_directory_is_an_error() {
        let sandbox = Sandbox { write: vec!["/no/such/state".into()], ..Sandbox::default() };
        assert!(sandbox.enter().unwrap_err().to_string().contains("/no/such/state"));
    }

    #[test]
    fn the_sandbox_allows_what_it_lists_and_nothing_else() {
        if !kernel_has_landlock() {
            return eprintln!("skipped: this kernel does not offer Landlock");
        }
        let root = tempfile::tempdir().unwrap();
        let [state, config, tokens, run, other] = ["a", "b", "c", "d", "e"].map(|name| {
            let folder = root.path().join(name);
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("file"), "x").unwrap();
            folder
        });
        let sandbox = Sandbox {
            write: vec![state.clone()],
            read: vec![config.clone(), root.path().join("gone")],
            remove_in: vec![tokens.clone()],
            sockets_in: vec![run.clone()],
        };
        let confined = std::thread::spawn(move || {
            sandbox.enter().unwrap();
            fs::write(state.join("new"), "y").unwrap();
            fs::rename(state.join("new"), state.join("file")).unwrap();
            fs::read(config.join("file")).unwrap();
            UnixListener::bind(run.join("socket")).unwrap();
            fs::remove_file(run.join("socket")).unwrap();
            "localhost:1".to_socket_addrs().unwrap();
            let status = fs::read_to_string("/proc/thread-self/status").unwrap();
            assert!(status.contains("NoNewPrivs:\t1"));
            for refused in [
                fs::read(other.join("file")).map(drop),
                fs::read(tokens.join("file")).map(drop),
                fs::remove_file(other.join("file")),
                fs::write(config.join("file"), "y"),
                fs::write(run.join("new"), "y"),
                std::process::Command::new("/bin/true").status().map(drop),
            ] {
                assert_eq!(refused.unwrap_err().kind(), ErrorKind::PermissionDenied);
            }
            fs::remove_file(tokens.join("file")).unwrap();
        });
        confined.join().unwrap();
    }
}
