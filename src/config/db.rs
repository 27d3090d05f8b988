//! `config.db`: settings and secrets. It shares nothing with the cache, so it outlives its loss.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rusqlite::{Connection, TransactionBehavior};

use super::settings::Pairs;
use crate::system::{DataDir, random_hex, schema};

const TOKEN_SECRET: &str = "token.secret";

const SCHEMA: &[&str] = &["CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT"];

pub struct ConfigDb {
    connection: Connection,
}

impl ConfigDb {
    /// Creates the folder, the database and the token secret where they are missing.
    pub fn open(data: &DataDir) -> Result<ConfigDb> {
        data.create()?;
        let path = data.config_db();
        ConfigDb::open_file(&path).with_context(|| format!("cannot open {}", path.display()))
    }

    fn open_file(path: &Path) -> Result<ConfigDb> {
        if !path.exists() {
            // SQLite would make the file readable by all.
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        }
        let mut connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(10))?;
        // Below EXTRA, the journal's removal is not synced, and a power cut undoes the last change.
        connection.pragma_update(None, "synchronous", "EXTRA")?;
        schema::migrate(&mut connection, SCHEMA)?;
        let mut db = ConfigDb { connection };
        if !db.pairs()?.contains_key(TOKEN_SECRET) {
            db.update(|_| Ok(()))?;
        }
        Ok(db)
    }

    /// Adds the secrets that a node makes for itself, where they are missing.
    pub fn complete(pairs: &mut Pairs) -> Result<()> {
        if pairs.get(TOKEN_SECRET).is_none_or(|secret| secret.is_empty()) {
            pairs.insert(TOKEN_SECRET.to_owned(), random_hex::<32>()?);
        }
        Ok(())
    }

    pub fn pairs(&self) -> Result<Pairs> {
        read_pairs(&self.connection)
    }

    /// Stores what `edit` makes of the settings, all of it or none.
    pub fn update<T>(&mut self, edit: impl FnOnce(&mut Pairs) -> Result<T>) -> Result<T> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut pairs = read_pairs(&transaction)?;
        let outcome = edit(&mut pairs)?;
        ConfigDb::complete(&mut pairs)?;
        transaction.execute("DELETE FROM settings", [])?;
        for pair in &pairs {
            transaction.execute("INSERT INTO settings VALUES (?1, ?2)", pair)?;
        }
        transaction.commit()?;
        Ok(outcome)
    }
}

fn read_pairs(connection: &Connection) -> Result<Pairs> {
    let mut select = connection.prepare("SELECT key, value FROM settings")?;
    let rows = select.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?;
    Ok(rows.collect::<Result<_, _>>()?)
}
