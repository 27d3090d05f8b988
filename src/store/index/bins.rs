//! The index's bins, with their accounts and canonical bins.

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::{Index, one_of, unsigned};
use crate::http::Version;
use crate::policy::{Account, Age, BinId, History, Holding, Layer, Ledger, Role, Rules, U40};
use crate::store::aliases::Alias;
use crate::store::record::{BinRecord, Likeness};
use crate::store::state::{Outlines, State};
use crate::system::clock::Time;

/// What the store carries from one run to the next, besides its bins.
#[derive(Clone, Copy, Debug)]
pub struct Odometer {
    pub age: Age,
    /// The latest date that was known.
    pub date: Time,
    /// Bytes that count against the daily budget.
    pub written: f64,
}

/// A bin's new state.
pub enum IndexEntry {
    Gone,
    Resident {
        /// `None` leaves the record as it is.
        record: Option<Box<BinRecord>>,
        /// It is a whole video with no layers, and no reason for having none.
        awaits_layers: bool,
        link: Option<Alias>,
    },
}

pub struct Batch {
    /// One with no bytes is deleted.
    pub accounts: Vec<(BinId, Account)>,
    pub bins: Vec<(BinId, IndexEntry)>,
    pub odometer: Odometer,
}

impl Index {
    /// The state as it was saved, and the latest date that was known.
    pub fn restore(&self, rules: Rules) -> Result<(State, Time)> {
        let read = |row: &Row| {
            Ok(Odometer {
                age: Age(row.get(0)?),
                date: Time::from_millis(unsigned(row, 1)?),
                written: row.get(2)?,
            })
        };
        let odometer = self.0.query_row("SELECT age, date, written FROM clock", [], read).optional()?;
        let odometer =
            odometer.unwrap_or(Odometer { age: Age::default(), date: Time::from_millis(0), written: 0.0 });

        let count: u32 = self.0.query_row("SELECT count(*) FROM accounts", [], |row| row.get(0))?;
        let mut select = self.0.prepare("SELECT * FROM accounts")?;
        let mut rows = select.query_map([], |row| Ok((BinId(row.get(0)?), read_account(row)?)))?;
        let (mut outlines, mut outcome) = (Outlines::default(), Ok(()));
        // Counted first, so that the ledger takes its memory once.
        let accounts = (0..count).map(|_| {
            let (id, account) = rows
                .next()
                .transpose()
                .map_err(|error| outcome = Err(error))
                .ok()
                .flatten()
                .unwrap_or_default();
            outlines.resize(0, if account.role == Role::Body { 0 } else { account.held[Layer::Org].bytes });
            (id, account)
        });
        let ledger = Ledger::restore(rules, odometer.age, accounts);
        outcome?;

        let mut state = State { written: odometer.written, ..State::new(ledger, outlines) };
        self.each("SELECT id, host, version, plays_alike, len FROM guests", [], |row| {
            let likeness = row
                .get::<_, Option<bool>>(3)?
                .map_or(Likeness::Identical, |plays_alike| Likeness::Equivalent { plays_alike });
            let link = Alias {
                canonical: BinId(row.get(1)?),
                version: Version(unsigned(row, 2)?),
                likeness,
                len: unsigned(row, 4)?,
            };
            state.enter_link(BinId(row.get(0)?), link);
            Ok(())
        })?;
        Ok((state, odometer.date))
    }

    pub fn record(&self, id: BinId) -> Result<Option<BinRecord>> {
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

    /// The bins whose ids begin with this byte.
    pub fn ids(&self, first: u8) -> Result<Vec<BinId>> {
        self.select_ids("SELECT id FROM bins WHERE id BETWEEN ?1 AND ?2", ids_from(first))
    }

    /// Those of them that are playlists.
    pub fn playlists(&self, first: u8) -> Result<Vec<BinId>> {
        let sql = "SELECT id FROM bins WHERE id BETWEEN ?1 AND ?2 AND json_valid(record) AND record ->> 'kind' IN ('hls', 'dash')";
        self.select_ids(sql, ids_from(first))
    }

    pub fn with_content(&self, content: u64, most: usize) -> Result<Vec<BinId>> {
        self.select_ids("SELECT id FROM bins WHERE content = ?1 LIMIT ?2", [content as i64, most as i64])
    }

    /// Those with under `tries` failures.
    pub fn awaiting_layers(&self, tries: u8, most: u32) -> Result<Vec<BinId>> {
        self.select_ids("SELECT id FROM bins WHERE tries < ?1 LIMIT ?2", params![tries, most])
    }

    fn select_ids(&self, sql: &str, values: impl rusqlite::Params) -> Result<Vec<BinId>> {
        self.0.prepare_cached(sql)?.query_map(values, |row| row.get(0).map(BinId))?.collect()
    }

    pub fn apply(&mut self, Batch { accounts, bins, odometer }: &Batch) -> Result<()> {
        let batch = self.0.transaction()?;
        for (BinId(id), account) in accounts {
            match account.top() {
                Some(_) => write_account(&batch, id, account)?,
                None => batch.prepare_cached("DELETE FROM accounts WHERE bin = ?1")?.execute([id])?,
            };
        }
        bins.iter().try_for_each(|(BinId(id), entry)| write_bin(&batch, id, entry))?;
        let clock = params![odometer.age.0, odometer.date.millis() as i64, odometer.written];
        batch.prepare_cached("REPLACE INTO clock VALUES (0, ?1, ?2, ?3)")?.execute(clock)?;
        batch.commit()
    }
}

/// The lowest and the highest id that begin with this byte.
fn ids_from(first: u8) -> [[u8; 16]; 2] {
    [0, u8::MAX].map(|rest| std::array::from_fn(|i| if i == 0 { first } else { rest }))
}

fn write_bin(index: &Connection, id: &[u8; 16], entry: &IndexEntry) -> Result<()> {
    let run = |sql, values: &[&dyn rusqlite::ToSql]| index.prepare_cached(sql)?.execute(values).map(drop);
    run("DELETE FROM guests WHERE id = ?1", params![id])?;
    let IndexEntry::Resident { record, awaits_layers, link } = entry else {
        return run("DELETE FROM bins WHERE id = ?1", params![id]);
    };
    if let Some(record) = record {
        let text = serde_json::to_string(record)
            .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
        let (content, tries) =
            (record.notes.content.map(|hash| hash as i64), awaits_layers.then_some(record.notes.failures));
        run(
            "REPLACE INTO bins VALUES (?1, ?2, ?3, ?4, ?5)",
            params![id, record.description.key, text, content, tries],
        )?;
    }
    link.iter().try_for_each(|Alias { canonical, version, likeness, len }| {
        let plays_alike =
            if let Likeness::Equivalent { plays_alike } = likeness { Some(plays_alike) } else { None };
        run(
            "INSERT INTO guests VALUES (?1, ?2, ?3, ?4, ?5)",
            params![id, canonical.0, version.0 as i64, plays_alike, *len as i64],
        )
    })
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
