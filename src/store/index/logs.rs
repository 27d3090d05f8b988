//! What the index keeps besides bins: playbacks, what cells' links carry, and a cluster's purges.

use rusqlite::{Result, Row, params};

use super::{Index, one_of, unsigned};
use crate::policy::Layer;
use crate::store::rendition::VersionTag;
use crate::store::selection::{Purge, PurgeLog, Selection};
use crate::system::clock::Time;

/// The representation that one viewer was given of one bin.
#[derive(Clone, Copy, Debug)]
pub struct SavedPlayback {
    pub id: u64,
    /// Seconds since 1970.
    pub seen: u32,
    pub layer: Layer,
    pub tag: Option<VersionTag>,
}

/// What one cell has carried in one hour of the day, in bit/s.
pub struct SavedLink {
    pub cell: String,
    pub hour: u8,
    pub typical: f64,
    pub low: f64,
}

impl Index {
    pub fn links(&self) -> Result<Vec<SavedLink>> {
        let read = |row: &Row| {
            Ok(SavedLink { cell: row.get(0)?, hour: row.get(1)?, typical: row.get(2)?, low: row.get(3)? })
        };
        self.0.prepare("SELECT cell, hour, typical, low FROM links")?.query_map([], read)?.collect()
    }

    /// `links` take the place of all that is there of `cells`.
    pub fn save_links(&mut self, cells: &[&str], links: &[SavedLink]) -> Result<()> {
        let batch = self.0.transaction()?;
        for cell in cells {
            batch.prepare_cached("DELETE FROM links WHERE cell = ?1")?.execute([cell])?;
        }
        for SavedLink { cell, hour, typical, low } in links {
            batch
                .prepare_cached("INSERT INTO links VALUES (?1, ?2, ?3, ?4)")?
                .execute(params![cell, hour, typical, low])?;
        }
        batch.commit()
    }

    pub fn playbacks(&self) -> Result<Vec<SavedPlayback>> {
        let mut select = self.0.prepare("SELECT id, seen, layer, pin FROM playbacks")?;
        let read = |row: &Row| {
            let tag = row.get::<_, Option<i64>>(3)?.map(|tag| VersionTag(tag as u64));
            let layer = one_of(Layer::BEST_FIRST, |layer| layer as i64, row, 2)?;
            Ok(SavedPlayback { id: unsigned(row, 0)?, seen: row.get(1)?, layer, tag })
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
                playback.tag.map(|tag| tag.0 as i64)
            ];
            batch.prepare_cached("REPLACE INTO playbacks VALUES (?1, ?2, ?3, ?4)")?.execute(row)?;
        }
        batch.commit()
    }

    pub fn purge_log(&self) -> Result<PurgeLog> {
        let mut select =
            self.0.prepare("SELECT id, at, text, is_prefix, is_invalidation FROM purges ORDER BY at")?;
        let read = |row: &Row| {
            let selection =
                if row.get(3)? { Selection::Prefix(row.get(2)?) } else { Selection::Key(row.get(2)?) };
            Ok(Purge {
                id: unsigned(row, 0)?,
                at: Time::from_millis(unsigned(row, 1)?),
                selection,
                is_invalidation: row.get(4)?,
            })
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
        let row = params![
            purge.id as i64,
            purge.at.millis() as i64,
            purge.selection.prefix(),
            is_prefix,
            purge.is_invalidation
        ];
        batch.execute("REPLACE INTO purges VALUES (?1, ?2, ?3, ?4, ?5)", row)?;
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
}
