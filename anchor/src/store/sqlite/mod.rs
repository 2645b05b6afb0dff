//! The embedded back end: one SQLite file in the state directory.

mod slots;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anchor_authority::records::{Records, SECRET_PREFIX};
use anchor_crypto::{Digest, Label, digest};
use anchor_system::files::Owner;
use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};
use tokio::sync::watch;

use self::slots::Slots;
use crate::store::common::{
    Batch, SQLITE_FILE, StoreError, blocking, first_error, remove_if_present,
};

pub(super) const JOURNAL: &str = "anchor.db-journal";

const APPLICATION_ID: u32 = u32::from_be_bytes(*b"ANCH");
const FORMAT: u32 = 1;

const SCHEMA: &str = "
    CREATE TABLE records (name TEXT PRIMARY KEY, checksum BLOB, value BLOB);
    CREATE TABLE slots (id INTEGER PRIMARY KEY, slot BLOB);";

/// A write-ahead log would keep old keys, and a temporary file would lie outside the sandbox.
const SETTINGS: &str = "
    PRAGMA journal_mode = TRUNCATE;
    PRAGMA synchronous = FULL;
    PRAGMA secure_delete = ON;
    PRAGMA temp_store = MEMORY;
    PRAGMA cell_size_check = ON;";

/// An open database. Its calls run on a blocking thread, one at a time.
pub(super) struct Sqlite {
    path: PathBuf,
    database: Arc<Mutex<Database>>,
    /// The error of a commit that may or may not have happened.
    doubt: watch::Sender<Option<StoreError>>,
}

impl Sqlite {
    pub(super) async fn open(dir: &Path) -> Result<Self, StoreError> {
        let path = dir.join(SQLITE_FILE);
        let opening = path.clone();
        let database = blocking(move || Database::open(&opening)).await;
        let database = database.map_err(|fault| fault.into_store_error(&path))?;
        Ok(Self { path, database: Arc::new(Mutex::new(database)), doubt: watch::Sender::new(None) })
    }

    pub(super) async fn load(&self) -> Result<Records, StoreError> {
        self.doubt.send_replace(None);
        self.with(Database::load).await.map_err(|fault| fault.into_store_error(&self.path))
    }

    pub(super) async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        if let Some(error) = &*self.doubt.borrow() {
            return Err(error.clone());
        }
        self.with(move |database| database.commit(&batch)).await.map_err(|fault| {
            let may_have_committed = fault.may_follow_commit();
            let error = fault.into_store_error(&self.path);
            if may_have_committed {
                self.doubt.send_replace(Some(error.clone()));
            }
            error
        })
    }

    pub(super) async fn in_doubt(&self) -> StoreError {
        first_error(&self.doubt).await
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> T + Send + 'static,
    ) -> T {
        let database = Arc::clone(&self.database);
        blocking(move || work(&mut anchor_system::lock(&database))).await
    }
}

pub(super) fn create(dir: &Path, batch: &Batch) -> Result<(), StoreError> {
    let draft = dir.join("anchor.db.new");
    let path = dir.join(SQLITE_FILE);
    let write = || -> Result<(), Fault> {
        let file = Owner::of(&path).create(&draft)?;
        let mut database = Database::connect(&draft)?;
        // A draft needs no journal: if anything fails it is thrown away.
        database.db.execute_batch(&format!(
            "{SETTINGS} PRAGMA journal_mode = OFF;
             PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
        ))?;
        database.commit(batch)?;
        drop(database);
        file.sync_all()?;
        // SQLite would play the journal of a deleted state back into this one.
        remove_if_present(&dir.join(JOURNAL))?;
        fs::rename(&draft, &path)?;
        Ok(File::open(dir)?.sync_all()?)
    };
    write().map_err(|fault| {
        let _ = fs::remove_file(&draft);
        fault.into_store_error(&path)
    })
}

struct Database {
    db: Connection,
    slots: Slots,
}

impl Database {
    fn connect(path: &Path) -> Result<Self, Fault> {
        // SQLite would read a relative path that starts with "file:" as a URI.
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(std::path::absolute(path)?, flags)?;
        Ok(Self { db, slots: Slots::default() })
    }

    fn open(path: &Path) -> Result<Self, Fault> {
        let metadata = fs::metadata(path)?;
        if metadata.mode() & 0o077 != 0 {
            return Err(Fault::Exposed(metadata.mode() & 0o7777));
        }
        if metadata.len() == 0 {
            return Err(Fault::Damaged("it is empty".into()));
        }
        let database = Self::connect(path)?;
        let pragma = |name| database.db.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        match (pragma("application_id")?, pragma("user_version")?) {
            (APPLICATION_ID, FORMAT) => {}
            (APPLICATION_ID, format) if format > FORMAT => return Err(Fault::Newer(format)),
            _ => return Err(Fault::Damaged("it is not an anchor's database".into())),
        }
        if fs::metadata(path)?.len() % u64::from(pragma("page_size")?) != 0 {
            return Err(Fault::Damaged("it ends in the middle of a page".into()));
        }
        database.db.execute_batch(SETTINGS)?;
        Ok(database)
    }

    fn load(&mut self) -> Result<Records, Fault> {
        let snapshot = self.db.transaction()?;
        let verdict: String =
            snapshot.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Fault::Damaged(verdict.replace('\n', " ")));
        }
        let mut records = Records::new();
        let mut select = snapshot.prepare("SELECT name, checksum, value FROM records")?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            let (name, stored, value): (String, Digest, Vec<u8>) = row.try_into()?;
            if stored != checksum(&name, &value) {
                return Err(Fault::Damaged(format!("the record {name:?} fails its checksum")));
            }
            records.insert(name, value.into());
        }
        self.slots = Slots::load(&snapshot, &mut records)?;
        Ok(records)
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), Fault> {
        let changes = || batch.iter().map(|(name, value)| (name.as_str(), value.as_deref()));
        let is_secret = |(name, _): &(&str, _)| name.starts_with(SECRET_PREFIX);
        let transaction = self.db.transaction()?;
        {
            let mut put = transaction.prepare("REPLACE INTO records VALUES (?, ?, ?)")?;
            let mut delete = transaction.prepare("DELETE FROM records WHERE name = ?")?;
            for (name, value) in changes().filter(|change| !is_secret(change)) {
                match value {
                    Some(value) => put.execute((name, checksum(name, value), value))?,
                    None => delete.execute([name])?,
                };
            }
        }
        let moves = self.slots.write(&transaction, changes().filter(is_secret))?;
        transaction.commit()?;
        self.slots.apply(moves);
        Ok(())
    }
}

fn checksum(name: &str, value: &[u8]) -> Digest {
    digest(Label::RecordChecksum, &[name.as_bytes(), value])
}

/// A failure, before it is put into an operator's words.
enum Fault {
    Sqlite(rusqlite::Error),
    Io(std::io::Error),
    Damaged(String),
    Exposed(u32),
    Newer(u32),
}

impl Fault {
    /// Emptying the journal is what commits. Only these steps can fail at or after that point.
    fn may_follow_commit(&self) -> bool {
        use ffi::{SQLITE_IOERR_FSYNC, SQLITE_IOERR_RDLOCK, SQLITE_IOERR_TRUNCATE};
        const LATE: [i32; 4] = [
            SQLITE_IOERR_TRUNCATE,
            SQLITE_IOERR_FSYNC,
            SQLITE_IOERR_RDLOCK,
            ffi::SQLITE_IOERR_UNLOCK,
        ];
        matches!(self, Self::Sqlite(rusqlite::Error::SqliteFailure(error, _))
            if LATE.contains(&error.extended_code.get()))
    }

    fn into_store_error(self, path: &Path) -> StoreError {
        let place = path.display().to_string();
        let path = path.to_owned();
        match self {
            Self::Io(error) => StoreError::io(path, &error),
            Self::Damaged(why) => StoreError::Damaged { place, why },
            Self::Exposed(mode) => StoreError::Exposed { path, mode },
            Self::Newer(format) => StoreError::Newer { place, format },
            Self::Sqlite(error) => match error.sqlite_error_code() {
                Some(ErrorCode::DiskFull) => StoreError::Full(path),
                // Our statements are fixed, so one that fails met a wrong table or value.
                None
                | Some(ErrorCode::Unknown | ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                    StoreError::Damaged { place, why: error.to_string() }
                }
                Some(_) => StoreError::Io { path, why: error.to_string() },
            },
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}
