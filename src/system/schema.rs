//! Schema versions of the SQLite files.

use rusqlite::Connection;
use rusqlite_migration::{M, Migrations};

#[derive(Debug, thiserror::Error)]
pub enum SchemaError {
    #[error("it has format version {found}, from a newer vedge; this one reads up to {known}")]
    Newer { found: u32, known: usize },
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Migration(Box<rusqlite_migration::Error>),
}

/// Brings a database up to the last of `steps`. One from a newer release is left untouched.
pub fn migrate(connection: &mut Connection, steps: &[&str]) -> Result<(), SchemaError> {
    let version = |connection: &Connection| connection.query_row("PRAGMA user_version", [], |row| row.get(0));
    let found: u32 = version(connection)?;
    if found as usize > steps.len() {
        return Err(SchemaError::Newer { found, known: steps.len() });
    }
    if (found as usize) < steps.len() {
        let outcome = Migrations::new(steps.iter().map(|sql| M::up(sql)).collect()).to_latest(connection);
        // Another process may have won the race to do the same.
        if let Err(error) = outcome
            && version(connection)? as usize != steps.len()
        {
            return Err(SchemaError::Migration(Box::new(error)));
        }
    }
    Ok(())
}
