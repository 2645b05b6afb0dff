//! How a replica reaches etcd, and proves itself there.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anchor_crypto::SecretBytes;
use anchor_protocol::Address;
use anchor_system::files::read_secret;
use minicbor::{Decode, Encode};

use super::error::ReplicaError;

const MAX_FILE: usize = 1 << 20;

/// What an operator gives. The files are read once, and the replica keeps a copy.
#[derive(Clone, Debug, Default)]
pub struct EtcdOptions {
    pub endpoints: Vec<String>,
    pub authority: Option<PathBuf>,
    /// A client certificate, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// A user, and the file that holds its password.
    pub login: Option<(String, PathBuf)>,
}

/// The contents of the files that [`EtcdOptions`] names, as the replica stores them.
#[derive(Clone, Encode, Decode)]
pub struct Access {
    #[n(0)]
    pub endpoints: Vec<String>,
    #[n(1)]
    pub authority: Option<SecretBytes>,
    #[n(2)]
    pub identity: Option<(SecretBytes, SecretBytes)>,
    #[n(3)]
    pub login: Option<(String, SecretBytes)>,
}

impl Access {
    pub fn read(options: &EtcdOptions) -> Result<Self, ReplicaError> {
        let tls = options.authority.is_some();
        if options.identity.is_some() && !tls {
            return Err(ReplicaError::NoAuthority);
        }
        let endpoints = options.endpoints.iter().map(|text| endpoint(text, tls));
        let identity = options.identity.as_ref().map(|(certificate, key)| {
            Ok::<_, ReplicaError>((pem(certificate, "CERTIFICATE")?, pem(key, "PRIVATE KEY")?))
        });
        let login = options.login.as_ref();
        let login = login.map(|(user, file)| password(file).map(|word| (user.clone(), word)));
        if login.is_some() && !tls {
            tracing::warn!("the password crosses the network in the clear; give etcd TLS");
        }
        Ok(Self {
            endpoints: endpoints.collect::<Result<_, _>>()?,
            authority: options
                .authority
                .as_ref()
                .map(|file| pem(file, "CERTIFICATE"))
                .transpose()?,
            identity: identity.transpose()?,
            login: login.transpose()?,
        })
    }
}

/// Takes a URL or a bare `HOST:PORT`, as etcdctl does.
fn endpoint(text: &str, tls: bool) -> Result<String, ReplicaError> {
    let bad = |why: String| ReplicaError::Endpoint { text: text.into(), why };
    let scheme = if tls { "https" } else { "http" };
    let (given, rest) = text.trim().split_once("://").unwrap_or((scheme, text.trim()));
    match given.to_ascii_lowercase().as_str() {
        given if given == scheme => {}
        "https" => return Err(ReplicaError::NoAuthority),
        "http" => return Err(bad("with --etcd-ca, every URL starts with https://".into())),
        _ => return Err(bad("write http://HOST:PORT or https://HOST:PORT".into())),
    }
    let address = rest.trim_end_matches('/').parse().and_then(Address::dialable);
    Ok(format!("{scheme}://{}", address.map_err(|error| bad(error.to_string()))?))
}

fn pem(path: &Path, kind: &str) -> Result<SecretBytes, ReplicaError> {
    let bytes = read_file(path)?;
    let holds = |text: &str| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    if !holds(&format!("{kind}-----")) || holds("ENCRYPTED") {
        let why = format!("it holds no unencrypted {} in PEM form", kind.to_lowercase());
        return Err(ReplicaError::File { path: path.into(), why });
    }
    Ok(bytes)
}

/// The first line, since editors and `echo` end one.
fn password(path: &Path) -> Result<SecretBytes, ReplicaError> {
    let bytes = read_file(path)?;
    match str::from_utf8(&bytes).ok().and_then(|text| text.lines().next()) {
        Some(line) if !line.is_empty() => Ok(line.as_bytes().into()),
        _ => {
            let why = "its first line must be the password, in UTF-8".into();
            Err(ReplicaError::File { path: path.into(), why })
        }
    }
}

/// `-` is standard input. A byte-order mark is dropped.
pub(super) fn read_file(path: &Path) -> Result<SecretBytes, ReplicaError> {
    let bad = |why: String| ReplicaError::File { path: path.into(), why };
    // Not through `Stdin`, whose buffer would keep a copy.
    let file = match path == Path::new("-") {
        true => std::io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    match file.and_then(|file| read_secret(file, MAX_FILE)) {
        Ok(bytes) => Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).into()),
        Err(error) if error.kind() == ErrorKind::FileTooLarge => {
            Err(bad("it is larger than 1 MiB".into()))
        }
        Err(error) => Err(bad(error.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_never_falls_back_to_plain_text() {
        assert_eq!(endpoint(" Etcd-1:2379", true).unwrap(), "https://etcd-1:2379");
        assert_eq!(endpoint("HTTP://[::1]:2379/", false).unwrap(), "http://[::1]:2379");
        for (text, tls, cause) in [
            ("http://a:2379", true, "starts with https://"),
            ("https://a:2379", false, "--etcd-ca"),
            ("unix://a:2379", false, "http://HOST:PORT"),
            ("http://a", false, "HOST:PORT"),
            ("", false, "HOST:PORT"),
        ] {
            let error = endpoint(text, tls).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_password_is_its_files_first_line_as_any_editor_saves_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for saved in [" pä ss", " pä ss\n", "\u{feff} pä ss\r\n\r\n"] {
            std::fs::write(&file, saved).unwrap();
            assert_eq!(*password(file.path()).unwrap(), *" pä ss".as_bytes());
        }
        for saved in [&b""[..], b"\n", b"\xff\xfep\0"] {
            std::fs::write(&file, saved).unwrap();
            assert!(password(file.path()).is_err());
        }
        assert!(password("/dev/zero".as_ref()).unwrap_err().to_string().contains("1 MiB"));
    }
}
