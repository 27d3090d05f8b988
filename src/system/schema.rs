//! Schema versions of the SQLite files.

use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, ErrorCode};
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

/// Opens a database that the node can run without, and reads it. A damaged one is set aside for a new one.
/// If that fails too, or it is a newer release's, it is kept in memory for this run.
pub fn open_or_replace<T>(
    path: &Path,
    steps: &[&str],
    read: impl Fn(&Connection) -> rusqlite::Result<T>,
) -> Result<(Connection, T), SchemaError> {
    let prepare = |connection: rusqlite::Result<Connection>| {
        let mut connection = connection?;
        migrate(&mut connection, steps)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 64; PRAGMA cache_size = -128",
        )?;
        let content = read(&connection)?;
        Ok((connection, content))
    };
    // Orders may hold signed URLs, and SQLite would make the file readable by all.
    let open = || {
        let _ = std::fs::File::options().append(true).create(true).mode(0o600).open(path);
        prepare(Connection::open(path))
    };
    let mut outcome = open();
    if let Err(SchemaError::Sqlite(error)) = &outcome
        && matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
    {
        let aside = path.with_extension("db.damaged");
        tracing::warn!(%error, "{} is damaged, and is set aside as {}", path.display(), aside.display());
        if std::fs::rename(path, aside).is_ok() {
            outcome = open();
        }
    }
    outcome.or_else(|error: SchemaError| {
        tracing::warn!(%error, "cannot use {}, so what belongs there is lost at the next start", path.display());
        prepare(Connection::open_in_memory())
    })
}
