//! `index.db`: bins, layers, NCC counts, playbacks and purges, written in batches.

mod bins;
mod logs;
mod prints;

use std::fs;
use std::path::Path;

use rusqlite::{Connection, Result, Row};

pub use bins::{Batch, IndexEntry, Odometer};
pub use logs::{SavedLink, SavedPlayback};

use crate::system::schema::{self, SchemaError};

const SCHEMA: &[&str] = &["
    CREATE TABLE bins (id BLOB PRIMARY KEY, key TEXT NOT NULL, record TEXT NOT NULL, content INTEGER, tries INTEGER) STRICT;
    CREATE INDEX bins_by_key ON bins (key);
    CREATE INDEX bins_by_content ON bins (content) WHERE content IS NOT NULL;
    CREATE INDEX bins_awaiting_layers ON bins (tries) WHERE tries IS NOT NULL;
    CREATE TABLE guests (
        id BLOB PRIMARY KEY, host BLOB NOT NULL, version INTEGER NOT NULL, plays_alike INTEGER, len INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE accounts (
        bin BLOB PRIMARY KEY,
        base_bytes INTEGER NOT NULL, mid_bytes INTEGER NOT NULL, org_bytes INTEGER NOT NULL, org_whole_bytes INTEGER NOT NULL,
        base_ncc REAL NOT NULL, mid_ncc REAL NOT NULL, org_ncc REAL NOT NULL, age INTEGER NOT NULL,
        came INTEGER NOT NULL, last INTEGER NOT NULL, before_last INTEGER NOT NULL, requests INTEGER NOT NULL,
        role INTEGER NOT NULL, pinned INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE playbacks (
        id INTEGER PRIMARY KEY, seen INTEGER NOT NULL, layer INTEGER NOT NULL, pin INTEGER
    ) STRICT;
    CREATE TABLE clock (id INTEGER PRIMARY KEY CHECK (id = 0), age INTEGER NOT NULL, date INTEGER NOT NULL, written REAL NOT NULL) STRICT;
    CREATE TABLE purges (id INTEGER PRIMARY KEY, at INTEGER NOT NULL, text TEXT NOT NULL, is_prefix INTEGER NOT NULL) STRICT;
    CREATE TABLE links (
        cell TEXT NOT NULL, hour INTEGER NOT NULL, typical REAL NOT NULL, low REAL NOT NULL, PRIMARY KEY (cell, hour)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE flags (name TEXT PRIMARY KEY) STRICT;
    -- A print lists its buckets, which spares the flash a second index over them.
    CREATE TABLE prints (
        bin BLOB PRIMARY KEY, version INTEGER NOT NULL, millis INTEGER NOT NULL, buckets TEXT NOT NULL, print BLOB NOT NULL
    ) STRICT;
    CREATE TABLE buckets (bucket INTEGER, millis INTEGER, bin BLOB, PRIMARY KEY (bucket, millis, bin)) STRICT, WITHOUT ROWID;
    CREATE TRIGGER print_came AFTER INSERT ON prints BEGIN
        INSERT INTO buckets SELECT value, new.millis, new.bin FROM json_each(new.buckets);
    END;
    CREATE TRIGGER print_went AFTER DELETE ON prints BEGIN
        DELETE FROM buckets WHERE bucket IN (SELECT value FROM json_each(old.buckets)) AND millis = old.millis AND bin = old.bin;
    END;
    CREATE TRIGGER bin_went AFTER DELETE ON bins BEGIN DELETE FROM prints WHERE bin = old.id; END;
",
    // Format 1 compared pictures too coarsely, so its merges of other encodings are undone.
    "
    DELETE FROM bins WHERE id IN (SELECT id FROM guests WHERE plays_alike IS NOT NULL)
        AND id NOT IN (SELECT bin FROM accounts);
    DELETE FROM guests WHERE plays_alike IS NOT NULL;
",
    // Format 1 stored layers unchecked. A bin with `tries` is taken up by the background work on layers.
    "UPDATE bins SET tries = 0 WHERE id IN (SELECT bin FROM accounts WHERE mid_bytes > 0 OR base_bytes > 0);",
    "ALTER TABLE purges ADD COLUMN is_invalidation INTEGER NOT NULL DEFAULT 0;",
];

pub struct Index(Connection);

impl Index {
    pub fn open(path: &Path) -> Result<Index, SchemaError> {
        Index::prepare(Connection::open(path)?)
    }

    /// For a disk that takes no index. The blobs fill it at each start.
    pub fn in_memory() -> Result<Index, SchemaError> {
        Index::prepare(Connection::open_in_memory()?)
    }

    fn prepare(mut connection: Connection) -> Result<Index, SchemaError> {
        schema::migrate(&mut connection, SCHEMA)?;
        // A power cut may lose the last batches, which the blobs make good, but tears nothing.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -1024;
             PRAGMA wal_autocheckpoint = 64; PRAGMA journal_size_limit = 262144;",
        )?;
        Ok(Index(connection))
    }

    pub fn delete_files(path: &Path) {
        for ending in ["db", "db-wal", "db-shm"] {
            // What cannot be deleted shows when the index is opened again.
            let _ = fs::remove_file(path.with_extension(ending));
        }
    }

    /// Reads all of it. Blocks.
    pub fn is_intact(&self) -> bool {
        self.0.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)) == Ok("ok".to_owned())
    }

    fn each(
        &self,
        sql: &str,
        values: impl rusqlite::Params,
        mut take: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let mut select = self.0.prepare_cached(sql)?;
        let mut rows = select.query(values)?;
        while let Some(row) = rows.next()? {
            take(row)?;
        }
        Ok(())
    }
}

/// Whether the index may be whole, on a disk that is full or takes no writes.
pub fn is_the_disks_fault(error: &rusqlite::Error) -> bool {
    use rusqlite::ErrorCode::{CannotOpen, DiskFull, ReadOnly, SystemIoFailure};
    matches!(error.sqlite_error_code(), Some(CannotOpen | DiskFull | ReadOnly | SystemIoFailure))
}

/// Whether only a new index can mend what `error` tells of.
pub fn is_ruin(error: &rusqlite::Error) -> bool {
    use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
    matches!(error.sqlite_error_code(), Some(DatabaseCorrupt | NotADatabase))
}

/// SQLite's integers are signed, so ours are stored by their bits.
fn unsigned(row: &Row, column: usize) -> Result<u64> {
    row.get::<_, i64>(column).map(|number| number as u64)
}

fn one_of<T: Copy>(all: [T; 3], number_of: fn(T) -> i64, row: &Row, column: usize) -> Result<T> {
    let number: i64 = row.get(column)?;
    let found = all.into_iter().find(|&one| number_of(one) == number);
    found.ok_or(rusqlite::Error::IntegralValueOutOfRange(column, number))
}

/// The cache works on without its index.
pub(super) fn or_warn<T: Default>(outcome: rusqlite::Result<T>) -> T {
    outcome.inspect_err(|error| tracing::warn!(%error, "the index failed")).unwrap_or_default()
}
