//! `orders.db`: the operator's orders, and what has become of each title. All its methods block.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rusqlite::{Connection, params};
use serde::de::DeserializeOwned;

use super::job::{Job, JobId, PrefetchOrder, TitleOutcome};
use crate::system::clock::Time;
use crate::system::{DataDir, schema};

const SCHEMA: &[&str] = &["
    CREATE TABLE orders (
        id INTEGER PRIMARY KEY AUTOINCREMENT, placed INTEGER NOT NULL, text TEXT NOT NULL, is_cancelled INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE outcomes (job INTEGER NOT NULL, place INTEGER NOT NULL, text TEXT NOT NULL, UNIQUE (job, place)) STRICT;
    CREATE TRIGGER order_went AFTER DELETE ON orders BEGIN DELETE FROM outcomes WHERE job = old.id; END;
"];

pub struct OrderDb(Connection);

fn parsed<T: DeserializeOwned>(text: String) -> rusqlite::Result<T> {
    serde_json::from_str(&text).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

fn read_jobs(db: &Connection) -> rusqlite::Result<Vec<Job>> {
    let mut jobs = BTreeMap::new();
    let mut orders = db.prepare("SELECT id, placed, text, is_cancelled FROM orders")?;
    let mut rows = orders.query([])?;
    while let Some(row) = rows.next()? {
        let job =
            Job::new(row.get(0)?, Time::from_millis(row.get::<_, i64>(1)? as u64), parsed(row.get(2)?)?);
        jobs.insert(job.id, Job { is_cancelled: row.get(3)?, ..job });
    }
    let mut outcomes = db.prepare("SELECT job, place, text FROM outcomes ORDER BY rowid")?;
    let mut rows = outcomes.query([])?;
    while let Some(row) = rows.next()? {
        if let Some(job) = jobs.get_mut(&row.get(0)?) {
            job.ended.push((row.get::<_, u32>(1)? as usize, parsed(row.get(2)?)?));
        }
    }
    Ok(jobs.into_values().collect())
}

impl OrderDb {
    /// Also returns the jobs, the oldest first.
    pub fn open(data: &DataDir) -> Result<(OrderDb, Vec<Job>)> {
        let (db, jobs) = schema::open_or_replace(&data.orders_db(), SCHEMA, read_jobs)?;
        Ok((OrderDb(db), jobs))
    }

    pub fn add(&self, order: PrefetchOrder) -> Result<Job> {
        let (placed, sql) = (Time::now(), "INSERT INTO orders VALUES (NULL, ?1, ?2, 0) RETURNING id");
        let row = params![placed.millis() as i64, serde_json::to_string(&order)?];
        let id = self.0.query_one(sql, row, |row| row.get(0)).context("cannot store the order")?;
        Ok(Job::new(id, placed, order))
    }

    pub fn end_title(&self, job: JobId, place: usize, outcome: &TitleOutcome) -> Result<()> {
        let row = params![job, place as u32, serde_json::to_string(outcome)?];
        Ok(self.0.execute("REPLACE INTO outcomes VALUES (?1, ?2, ?3)", row).map(drop)?)
    }

    pub fn cancel(&self, job: JobId) -> Result<()> {
        let cancelled = self.0.execute("UPDATE orders SET is_cancelled = 1 WHERE id = ?1", [job]);
        cancelled.map(drop).context("cannot store that it is cancelled")
    }

    pub fn remove(&self, job: JobId) -> Result<()> {
        Ok(self.0.execute("DELETE FROM orders WHERE id = ?1", [job]).map(drop)?)
    }
}
