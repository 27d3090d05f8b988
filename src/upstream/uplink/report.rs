//! What has crossed the uplink, and what is known of it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::priority::Class;
use super::quota::QuotaUse;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct UplinkReport {
    /// Since the start.
    pub bytes: u64,
    pub by_class: BTreeMap<Class, u64>,
    /// By host and prefix; `/` is the default.
    pub by_route: BTreeMap<String, RouteReport>,
    /// The `uplink.limit` of this hour.
    pub limit_bytes_per_second: Option<u64>,
    pub quota: Option<QuotaUse>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteReport {
    pub bytes: u64,
    pub by_class: BTreeMap<Class, u64>,
    /// As measured, or as `uplink.capacity` gives it.
    pub bytes_per_second: Option<u64>,
    pub round_trip_seconds: Option<f64>,
}
