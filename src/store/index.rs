//! `index.db`: bins, layers, NCC counts, playbacks and purges, written in batches.

use std::fs;
use std::path::Path;

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::bin::Record;
use super::purges::PurgeLog;
use super::{Pin, Purge, Selection};
use crate::policy::{Account, Age, BinId, Holding, Layer};
use crate::system::clock::Time;
use crate::system::schema::{self, SchemaError};

const SCHEMA: &[&str] = &["
    CREATE TABLE bins (id BLOB PRIMARY KEY, key TEXT NOT NULL, record TEXT NOT NULL) STRICT;
    CREATE INDEX bins_by_key ON bins (key);
    CREATE TABLE layers (
        bin BLOB NOT NULL, layer INTEGER NOT NULL, bytes INTEGER NOT NULL, whole_bytes INTEGER NOT NULL,
        PRIMARY KEY (bin, layer)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE counts (
        bin BLOB PRIMARY KEY, base REAL NOT NULL, mid REAL NOT NULL, org REAL NOT NULL, age REAL NOT NULL,
        pinned INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE playbacks (
        id INTEGER PRIMARY KEY, seen INTEGER NOT NULL, layer INTEGER NOT NULL, pin INTEGER
    ) STRICT;
    CREATE TABLE clock (id INTEGER PRIMARY KEY CHECK (id = 0), age REAL NOT NULL, date INTEGER NOT NULL, written REAL NOT NULL) STRICT;
    CREATE TABLE purges (id INTEGER PRIMARY KEY, at INTEGER NOT NULL, text TEXT NOT NULL, is_prefix INTEGER NOT NULL) STRICT;
    CREATE TABLE flags (name TEXT PRIMARY KEY) STRICT;
"];

/// The representation that one viewer was given of one bin.
#[derive(Clone, Copy, Debug)]
pub struct SavedPlayback {
    pub id: u64,
    /// Seconds since 1970.
    pub seen: u32,
    pub layer: Layer,
    pub pin: Option<Pin>,
}

/// One bin's new state. An account with no bytes deletes it.
pub struct Change {
    pub id: BinId,
    pub account: Account,
    pub record: Option<Record>,
}

/// What the store carries from one run to the next, besides its bins.
#[derive(Clone, Copy, Debug)]
pub struct Odometer {
    pub age: Age,
    /// The latest date that was known.
    pub date: Time,
    /// Bytes that count against the daily budget.
    pub written: f64,
}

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

    pub fn accounts(&self) -> Result<(Odometer, HashMap<BinId, Account>)> {
        let read = |row: &Row| {
            Ok(Odometer {
                age: Age(row.get(0)?),
                date: Time::from_millis(unsigned(row, 1)?),
                written: row.get(2)?,
            })
        };
        let odometer = self.0.query_row("SELECT age, date, written FROM clock", [], read).optional()?;
        let mut accounts = HashMap::<BinId, Account>::default();
        self.each("SELECT bin, base, mid, org, age, pinned FROM counts", [], |row| {
            let account = accounts.entry(BinId(row.get(0)?)).or_default();
            for layer in Layer::BEST_FIRST {
                account.demand.by_need[layer] = row.get(1 + layer as usize)?;
            }
            (account.demand.at, account.pinned) = (Age(row.get(4)?), row.get(5)?);
            Ok(())
        })?;
        self.each("SELECT bin, layer, bytes, whole_bytes FROM layers", [], |row| {
            let holding = Holding { bytes: unsigned(row, 2)?, whole_bytes: unsigned(row, 3)? };
            accounts.entry(BinId(row.get(0)?)).or_default().held[layer_at(row, 1)?] = holding;
            Ok(())
        })?;
        Ok((
            odometer.unwrap_or(Odometer { age: Age::default(), date: Time::from_millis(0), written: 0.0 }),
            accounts,
        ))
    }

    pub fn record(&self, id: BinId) -> Result<Option<Record>> {
        let mut select = self.0.prepare_cached("SELECT record FROM bins WHERE id = ?1")?;
        let text: Option<String> = select.query_row([id.0], |row| row.get(0)).optional()?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }

    /// The bins whose key starts with `prefix`.
    pub fn keys(&self, prefix: &str) -> Result<Vec<(String, BinId)>> {
        let mut found = Vec::new();
        self.each(
            "SELECT key, id FROM bins WHERE key >= ?1 AND key < ?1 || char(1114111)",
            [prefix],
            |row| {
                found.push((row.get(0)?, BinId(row.get(1)?)));
                Ok(())
            },
        )?;
        Ok(found)
    }

    /// Whole videos that have no layers, no reason for having none, and under `tries` failures.
    pub fn awaiting_layers(&self, tries: u8, most: u32) -> Result<Vec<BinId>> {
        let mut select = self.0.prepare(
            "SELECT bin FROM layers JOIN bins ON id = bin GROUP BY bin
             HAVING min(layer) = 2 AND bytes >= whole_bytes
                AND record ->> 'kind' IN ('video', 'opaque') AND NOT record ->> '$.notes.in_playlist'
                AND record -> '$.notes.left_out' = '{}' AND record ->> '$.notes.failures' < ?1
             LIMIT ?2",
        )?;
        select.query_map(params![tries, most], |row| row.get(0).map(BinId))?.collect()
    }

    pub fn apply(&mut self, changes: &[Change], odometer: Odometer) -> Result<()> {
        let batch = self.0.transaction()?;
        let run = |sql, values: &[&dyn rusqlite::ToSql]| batch.prepare_cached(sql)?.execute(values);
        for Change { id: BinId(id), account, record } in changes {
            run("DELETE FROM layers WHERE bin = ?1", params![id])?;
            if account.top().is_none() {
                run("DELETE FROM counts WHERE bin = ?1", params![id])?;
                run("DELETE FROM bins WHERE id = ?1", params![id])?;
                continue;
            }
            for layer in Layer::BEST_FIRST.into_iter().filter(|&layer| account.held[layer].is_resident()) {
                let Holding { bytes, whole_bytes } = account.held[layer];
                let row = params![id, layer as u8, bytes as i64, whole_bytes as i64];
                run("INSERT INTO layers VALUES (?1, ?2, ?3, ?4)", row)?;
            }
            let [org, mid, base] = Layer::BEST_FIRST.map(|layer| account.demand.by_need[layer]);
            let row = params![id, base, mid, org, account.demand.at.0, account.pinned];
            run("REPLACE INTO counts VALUES (?1, ?2, ?3, ?4, ?5, ?6)", row)?;
            if let Some(record) = record {
                let text = serde_json::to_string(record)
                    .map_err(|e| rusqlite::Error::ToSqlConversionFailure(e.into()))?;
                run("REPLACE INTO bins VALUES (?1, ?2, ?3)", params![id, record.description.key, text])?;
            }
        }
        run(
            "REPLACE INTO clock VALUES (0, ?1, ?2, ?3)",
            params![odometer.age.0, odometer.date.millis() as i64, odometer.written],
        )?;
        batch.commit()
    }

    pub fn playbacks(&self) -> Result<Vec<SavedPlayback>> {
        let mut select = self.0.prepare("SELECT id, seen, layer, pin FROM playbacks")?;
        let read = |row: &Row| {
            let pin = row.get::<_, Option<i64>>(3)?.map(|pin| Pin(pin as u64));
            Ok(SavedPlayback { id: unsigned(row, 0)?, seen: row.get(1)?, layer: layer_at(row, 2)?, pin })
        };
        select.query_map([], read)?.collect()
    }

    pub fn save_playbacks(&mut self, live: &[SavedPlayback], ended: &[u64]) -> Result<()> {
        let batch = self.0.transaction()?;
        for id in ended {
            batch.prepare_cached("DELETE FROM playbacks WHERE id = ?1")?.execute([*id as i64])?;
        }
        for playback in live {
            let row = params![
                playback.id as i64,
                playback.seen,
                playback.layer as u8,
                playback.pin.map(|pin| pin.0 as i64)
            ];
            batch.prepare_cached("REPLACE INTO playbacks VALUES (?1, ?2, ?3, ?4)")?.execute(row)?;
        }
        batch.commit()
    }

    pub fn purge_log(&self) -> Result<PurgeLog> {
        let mut select = self.0.prepare("SELECT id, at, text, is_prefix FROM purges ORDER BY at")?;
        let read = |row: &Row| {
            let selection =
                if row.get(3)? { Selection::Prefix(row.get(2)?) } else { Selection::Key(row.get(2)?) };
            Ok(Purge { id: unsigned(row, 0)?, at: Time::from_millis(unsigned(row, 1)?), selection })
        };
        let purges = select.query_map([], read)?.collect::<Result<_>>()?;
        Ok(PurgeLog {
            purges,
            clustered: self.0.prepare("SELECT 1 FROM flags WHERE name = 'clustered'")?.exists([])?,
        })
    }

    pub fn save_purge(&mut self, purge: &Purge, dropped: &[u64]) -> Result<()> {
        let batch = self.0.transaction()?;
        let is_prefix = matches!(purge.selection, Selection::Prefix(_));
        let row = params![purge.id as i64, purge.at.millis() as i64, purge.selection.prefix(), is_prefix];
        batch.execute("REPLACE INTO purges VALUES (?1, ?2, ?3, ?4)", row)?;
        for id in dropped {
            batch.execute("DELETE FROM purges WHERE id = ?1", [*id as i64])?;
        }
        batch.commit()
    }

    pub fn set_clustered(&self, clustered: bool) -> Result<()> {
        self.0.execute_batch(if clustered {
            "REPLACE INTO flags VALUES ('clustered')"
        } else {
            "DELETE FROM flags WHERE name = 'clustered'"
        })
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

/// SQLite's integers are signed, so ours are stored by their bits.
fn unsigned(row: &Row, column: usize) -> Result<u64> {
    row.get::<_, i64>(column).map(|number| number as u64)
}

fn layer_at(row: &Row, column: usize) -> Result<Layer> {
    let number: i64 = row.get(column)?;
    let layer = Layer::BEST_FIRST.into_iter().find(|&layer| layer as i64 == number);
    layer.ok_or(rusqlite::Error::IntegralValueOutOfRange(column, number))
}
