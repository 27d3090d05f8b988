//! `usage.db`: the uplink's bytes for each day, so that a quota holds through restarts.

use std::collections::BTreeMap;

use chrono::{DateTime, Datelike, Local, NaiveDate};
use rusqlite::Connection;

use super::quota::{QuotaStage, QuotaUse};
use super::scheduler::Uplink;
use crate::config::Settings;
use crate::system::clock::{Time, local_minute};
use crate::system::{DataDir, calendar, schema};

const SCHEMA: &[&str] = &["CREATE TABLE days (day INTEGER PRIMARY KEY, bytes INTEGER NOT NULL) STRICT"];

/// All its methods block.
pub struct UsageLog {
    db: Connection,
    /// By the local date's number of days since the year 1.
    days: BTreeMap<i32, u64>,
    unsaved: Vec<i32>,
    /// How much of the uplink's count for this run is in `days`.
    entered: u64,
    stage: QuotaStage,
}

fn today() -> NaiveDate {
    // The calendar never runs back, so one start with the clock far ahead would move all later use there.
    let now = Some(Time::now()).filter(|&now| calendar::is_plausible(now)).unwrap_or_else(calendar::at_least);
    let now = DateTime::from_timestamp_secs(now.seconds() as i64).unwrap_or_default();
    now.with_timezone(&Local).date_naive()
}

impl UsageLog {
    pub fn open(data: &DataDir) -> anyhow::Result<UsageLog> {
        let (db, days) = schema::open_or_replace(&data.usage_db(), SCHEMA, |db| {
            let mut select = db.prepare("SELECT day, bytes FROM days")?;
            select.query_map([], |row| Ok((row.get(0)?, row.get::<_, i64>(1)? as u64)))?.collect()
        })?;
        Ok(UsageLog { db, days, unsaved: Vec::new(), entered: 0, stage: QuotaStage::Ample })
    }

    /// Enters what has crossed the link, and gives the scheduler the limits of this day and hour.
    pub fn apply(&mut self, uplink: &Uplink, settings: &Settings) {
        let (today, total) = (today(), uplink.total_bytes());
        let day = today.num_days_from_ce();
        if total > self.entered {
            *self.days.entry(day).or_default() += total - std::mem::replace(&mut self.entered, total);
            self.unsaved.extend((!self.unsaved.contains(&day)).then_some(day));
        }
        let quota = settings.uplink_quota.map(|quota| {
            let period = quota.period.around(today, settings.billing_day.0);
            let days = self.days.range(period.start.num_days_from_ce()..=day);
            let used_bytes = days.map(|(_, bytes)| bytes).sum();
            QuotaUse { bytes: quota.bytes.0, used_bytes, renews: period.end.to_string() }
        });
        let stage = quota.as_ref().map_or(QuotaStage::Ample, QuotaUse::stage);
        if let Some(quota) = quota.as_ref().filter(|_| stage > self.stage) {
            tracing::warn!("`uplink.quota`: {quota}");
        }
        self.stage = stage;
        uplink.set_quota(quota, total);
        uplink.set_rates(
            settings.uplink_capacity,
            settings.uplink_limit.at(local_minute()),
            settings.uplink_rate,
        );
    }

    pub fn save(&mut self) {
        let UsageLog { db, days, unsaved, .. } = self;
        unsaved.retain(|day| {
            let row = (day, days.get(day).map_or(0, |&bytes| bytes as i64));
            let saved = db.execute("REPLACE INTO days VALUES (?1, ?2)", row);
            saved.inspect_err(|error| tracing::debug!(%error, "cannot save the uplink's usage")).is_err()
        });
    }
}
