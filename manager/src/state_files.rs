//! A manager's state on disk.
//!
//! It is one file, unless the anchor takes amendments to the roster. Then the bulk lies in two
//! *parts*, which never change, and `manager.state` holds the keys, the parts' names and the devices
//! enrolled and revoked since. So adding or revoking a device writes only that small file. It then
//! has format 2, and release 0.1.0 refuses it.
//!
//! A part is named by its checksum, written before the file that names it, and removed after.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anchor_authority::Roster;
use anchor_protocol::EnrolmentId;
use anchor_protocol::codec::{Undecodable, decode};
use anchor_protocol::recovery::PostedParcel;
use anchor_protocol::roster::Device;
use anchor_system::files::{self, FileError, Format, Owner};
use minicbor::{Decode, Decoder, Encode};

use crate::{Location, RosterDb, STATE_FILE, State};

pub const AMENDED_STATE_FILE: Format = Format { version: 2, ..STATE_FILE };
const DEVICES: Part = Part { prefix: "devices.", format: part_format(b"ANCRDEVS") };
const HISTORY: Part = Part { prefix: "history.", format: part_format(b"ANCRHIST") };

/// The contents of the history part: the parcels, their replacements, and who has joined.
type History = (Vec<PostedParcel>, Vec<PostedParcel>, BTreeSet<EnrolmentId>);

const fn part_format(magic: &'static [u8; 8]) -> Format {
    Format { magic, version: 1, what: "a part of a manager's state", remedy: STATE_FILE.remedy }
}

/// The contents of a state file of format 2.
#[derive(Debug, Encode, Decode)]
pub struct AmendedState {
    /// Without what the parts hold.
    #[n(0)]
    recent: State,
    #[n(1)]
    parts: Parts,
}

/// The end of each part's checksum.
#[derive(Clone, Copy, Debug, Encode, Decode)]
struct Parts {
    #[n(0)]
    devices: u64,
    #[n(1)]
    history: u64,
}

/// One kind of part.
struct Part {
    prefix: &'static str,
    format: Format,
}

impl Part {
    fn path(&self, dir: &Path, sum: u64) -> PathBuf {
        dir.join(format!("{}{sum:016x}", self.prefix))
    }

    fn read<T>(
        &self,
        owner: Owner,
        dir: &Path,
        sum: u64,
        decode: impl FnOnce(&[u8]) -> Result<T, Undecodable>,
    ) -> Result<T, FileError> {
        let path = self.path(dir, sum);
        let Format { what, remedy, .. } = self.format;
        self.format.read_with(owner, &path, decode)?.ok_or(FileError::Missing {
            path,
            what,
            remedy,
        })
    }

    /// Writes nothing if the part is the `present` one.
    fn write(
        &self,
        owner: Owner,
        dir: &Path,
        contents: &impl Encode<()>,
        present: Option<u64>,
    ) -> Result<u64, FileError> {
        let bytes = self.format.to_bytes(contents);
        let sum = u64::from_be_bytes(*bytes.last_chunk().expect("a file ends with its checksum"));
        if present != Some(sum) {
            files::replace_for(owner, &self.path(dir, sum), &bytes)?;
        }
        Ok(sum)
    }
}

/// The parts in `dir`, whether or not its state names them.
pub(crate) fn parts_in(dir: &Path) -> impl Iterator<Item = PathBuf> {
    let is_part = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        [DEVICES, HISTORY].iter().any(|part| {
            let sum = name.strip_prefix(part.prefix).map(|sum| sum.trim_end_matches(".new"));
            sum.is_some_and(|sum| sum.len() == 16 && u64::from_str_radix(sum, 16).is_ok())
        })
    };
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()).filter(is_part)
}

/// The devices of a part that no state names any more. A history part reads as a damaged one.
pub(crate) fn read_devices(owner: Owner, part: &Path) -> Result<Option<RosterDb>, FileError> {
    let lists = DEVICES.format.read_with(owner, part, |body| select(body, &|_| true))?;
    Ok(lists.map(|lists| {
        let mut db = RosterDb::default();
        put_before(&mut db, lists);
        db
    }))
}

/// What one command has read of a manager's files.
pub(crate) struct StateFiles {
    owner: Owner,
    parts: Option<Parts>,
    /// Set while the state in memory has only these of the parts' enrolled and revoked devices, and
    /// none of their history.
    excerpt: Option<[BTreeSet<EnrolmentId>; 2]>,
}

impl StateFiles {
    pub(crate) fn new(owner: Owner) -> Self {
        Self { owner, parts: None, excerpt: None }
    }

    pub(crate) fn read(
        location: &Location,
        owner: Owner,
    ) -> Result<Option<(State, Self)>, FileError> {
        let Some((mut state, mut files)) = Self::read_excerpt(location, owner, None)? else {
            return Ok(None);
        };
        files.complete(location, &mut state)?;
        Ok(Some((state, files)))
    }

    /// The state may lack the devices that are not `wanted`, until it is completed.
    pub(crate) fn read_excerpt(
        location: &Location,
        owner: Owner,
        wanted: Option<&dyn Fn(&Device) -> bool>,
    ) -> Result<Option<(State, Self)>, FileError> {
        let path = location.state_path();
        let amended = match STATE_FILE.read_for(owner, &path) {
            Err(FileError::Newer(_)) => AMENDED_STATE_FILE.read_for(owner, &path)?,
            whole => return Ok(whole?.map(|state| (state, Self::new(owner)))),
        };
        let Some(AmendedState { recent: mut state, parts }) = amended else { return Ok(None) };
        let mut lists = [Vec::new(), Vec::new()];
        if let Some(wanted) = wanted {
            lists =
                DEVICES.read(owner, &location.dir, parts.devices, |body| select(body, wanted))?;
        }
        let excerpt = lists.each_ref().map(|list| list.iter().map(|it| it.enrolment).collect());
        put_before(&mut state.db, lists);
        Ok(Some((state, Self { owner, parts: Some(parts), excerpt: Some(excerpt) })))
    }

    /// Adds to `state` whatever its excerpt left out.
    pub(crate) fn complete(
        &mut self,
        location: &Location,
        state: &mut State,
    ) -> Result<(), FileError> {
        let (Some(parts), Some(excerpt)) = (self.parts, &self.excerpt) else { return Ok(()) };
        let lists = DEVICES
            .read(self.owner, &location.dir, parts.devices, |body| select(body, &|_| true))?;
        let history: History = HISTORY.read(self.owner, &location.dir, parts.history, decode)?;
        remove_excerpt(&mut state.db.roster, excerpt);
        (state.db.parcels, state.db.replacements, state.joined) = history;
        put_before(&mut state.db, lists);
        self.excerpt = None;
        Ok(())
    }

    /// A crash leaves the old state or the new.
    pub(crate) fn write(&mut self, location: &Location, state: &State) -> Result<(), FileError> {
        let (dir, path) = (&location.dir, &location.state_path());
        if let (Some(parts), Some(excerpt)) = (self.parts, &self.excerpt) {
            let mut recent = state.clone();
            remove_excerpt(&mut recent.db.roster, excerpt);
            return AMENDED_STATE_FILE.write_for(self.owner, path, &AmendedState { recent, parts });
        }
        // After a failure it is not known which parts the file names, so none is taken as present.
        let present = self.parts.take();
        if state.agreement().is_some() {
            let RosterDb { roster, parcels, replacements, .. } = &state.db;
            let devices = (&roster.devices, &roster.revoked);
            let history = (parcels, replacements, &state.joined);
            let parts = Parts {
                devices: DEVICES.write(
                    self.owner,
                    dir,
                    &devices,
                    present.map(|parts| parts.devices),
                )?,
                history: HISTORY.write(
                    self.owner,
                    dir,
                    &history,
                    present.map(|parts| parts.history),
                )?,
            };
            AMENDED_STATE_FILE.write_for(
                self.owner,
                path,
                &AmendedState { recent: without_bulk(state), parts },
            )?;
            self.parts = Some(parts);
        } else {
            STATE_FILE.write_for(self.owner, path, state)?;
        }
        let named =
            self.parts.map(|it| [DEVICES.path(dir, it.devices), HISTORY.path(dir, it.history)]);
        for unused in parts_in(dir).filter(|part| !named.iter().flatten().any(|it| it == part)) {
            // The next write tries again.
            let _ = fs::remove_file(unused);
        }
        Ok(())
    }
}

impl Location {
    /// The whole state, in either format. It takes no turn at the directory.
    pub fn read_state(&self) -> Result<Option<State>, FileError> {
        Ok(StateFiles::read(self, Owner::SELF)?.map(|(state, _)| state))
    }
}

/// The `wanted` devices of a part: the enrolled ones, and the revoked.
fn select(body: &[u8], wanted: &dyn Fn(&Device) -> bool) -> Result<[Vec<Device>; 2], Undecodable> {
    let mut decoder = Decoder::new(body);
    decoder.array().map_err(|_| Undecodable::Malformed)?;
    let mut list = || {
        let devices = decoder.array_iter::<Device>()?;
        devices.filter(|device| device.as_ref().map_or(true, wanted)).collect::<Result<_, _>>()
    };
    list().and_then(|devices| Ok([devices, list()?])).map_err(|_| Undecodable::Malformed)
}

/// Puts a part's devices before those of `db`, which were enrolled and revoked since.
fn put_before(db: &mut RosterDb, [devices, revoked]: [Vec<Device>; 2]) {
    let enrolled_since = std::mem::replace(&mut db.roster.devices, devices);
    let revoked_since = std::mem::replace(&mut db.roster.revoked, revoked);
    db.roster.devices.extend(enrolled_since);
    db.revoke(&revoked_since);
}

fn remove_excerpt(roster: &mut Roster, [devices, revoked]: &[BTreeSet<EnrolmentId>; 2]) {
    roster.devices.retain(|device| !devices.contains(&device.enrolment));
    roster.revoked.retain(|device| !revoked.contains(&device.enrolment));
}

fn without_bulk(state: &State) -> State {
    let mut slim = state.clone();
    let roster = Roster { devices: Vec::new(), revoked: Vec::new(), ..slim.db.roster };
    slim.db = RosterDb { roster, parcels: Vec::new(), replacements: Vec::new(), ..slim.db };
    slim.joined.clear();
    slim
}
