//! `index.db`: bins, layers, NCC counts, playbacks and purges, written in batches.

use std::fs;
use std::path::Path;

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::bin::Record;
use super::purges::PurgeLog;
use super::{Pin, Purge, Selection};
use crate::policy::{Account, Age, BinId, History, Holding, Layer, Role, U40};
use crate::system::clock::Time;
use crate::system::schema::{self, SchemaError};

const SCHEMA: &[&str] = &["
    CREATE TABLE bins (id BLOB PRIMARY KEY, key TEXT NOT NULL, record TEXT NOT NULL) STRICT;
    CREATE INDEX bins_by_key ON bins (key);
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
        self.each("SELECT * FROM accounts", [], |row| {
            accounts.insert(BinId(row.get(0)?), read_account(row)?);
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
            "SELECT bin FROM accounts JOIN bins ON id = bin
             WHERE base_bytes + mid_bytes = 0 AND org_bytes >= org_whole_bytes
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
            if account.top().is_none() {
                run("DELETE FROM accounts WHERE bin = ?1", params![id])?;
                run("DELETE FROM bins WHERE id = ?1", params![id])?;
                continue;
            }
            write_account(&batch, id, account)?;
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
            let layer = one_of(Layer::BEST_FIRST, |layer| layer as i64, row, 2)?;
            Ok(SavedPlayback { id: unsigned(row, 0)?, seen: row.get(1)?, layer, pin })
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

fn write_account(index: &Connection, id: &[u8; 16], account: &Account) -> Result<usize> {
    let Account { held, demand, history, role, pinned, .. } = *account;
    let [org, mid, base] = Layer::BEST_FIRST.map(|layer| held[layer].bytes as i64);
    let whole = held[Layer::Org].whole_bytes as i64;
    let [org_ncc, mid_ncc, base_ncc] = Layer::BEST_FIRST.map(|layer| demand.by_need[layer]);
    let [came, last, before] = [history.came, history.last, history.before_last].map(|at| at.get() as i64);
    let (age, requests, role) = (demand.at.0, history.requests, role as u8);
    let mut replace = index.prepare_cached("REPLACE INTO accounts VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)")?;
    replace.execute(params![
        id, base, mid, org, whole, base_ncc, mid_ncc, org_ncc, age, came, last, before, requests, role,
        pinned
    ])
}

fn read_account(row: &Row) -> Result<Account> {
    let mut account = Account::default();
    for layer in Layer::BEST_FIRST {
        account.held[layer] = Holding::whole(unsigned(row, 1 + layer as usize)?);
        account.demand.by_need[layer] = row.get(5 + layer as usize)?;
    }
    account.held[Layer::Org].whole_bytes = unsigned(row, 4)?;
    account.demand.at = Age(row.get(8)?);
    let time = |column| unsigned(row, column).map(U40::new);
    account.history =
        History { came: time(9)?, last: time(10)?, before_last: time(11)?, requests: row.get(12)? };
    account.role = one_of(Role::ALL, |role| role as i64, row, 13)?;
    account.pinned = row.get(14)?;
    Ok(account)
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
