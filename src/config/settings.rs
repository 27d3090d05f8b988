//! Every setting: its name, type, default and meaning, in one table.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::budgets::{Quota, RateSchedule};
use super::devices::{Devices, Estimator};
use super::groups::Groups;
use super::recipe::{BaseProfile, EncoderName, MidProfile, Recipe};
use super::routes::{Origin, Route, Routes};
use super::rules::RuleTable;
use super::synonyms::Synonyms;
use super::tiers::Tiers;
use super::units::{ByteCount, ByteRate, Hours};
use super::value::{HostPort, Secret, Timeout, Value, Within, nearest, split_key};
use crate::policy::ranking::Collaboration;
use crate::policy::steering::Steer;
use crate::policy::{Layer, Policy, Rules};

/// Settings as typed, by name.
pub type Pairs = BTreeMap<String, String>;

#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("unknown setting `{key}`: did you mean `{nearest}`?")]
    Unknown { key: String, nearest: String },
    #[error("bad value {value} for `{key}`: {hint}")]
    BadValue { key: String, value: String, hint: String },
}

impl SettingError {
    fn bad_value(key: &str, value: &str, hint: String) -> Self {
        let private = is_secret(key) || value.contains('@');
        let value = if private { "(hidden)".to_owned() } else { format!("`{value}`") };
        SettingError::BadValue { key: key.to_owned(), value, hint }
    }
}

/// Who decides which node of a cluster holds what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Each node keeps what its own viewers watch.
    Distributed,
    /// A master places each video or segment on one node, and relays it.
    Centralized,
    /// A master places, and redirects the viewer to the holder.
    Hybrid,
}

pub fn is_secret(key: &str) -> bool {
    key.ends_with(".secret")
}

macro_rules! settings {
    ($($(#[$doc:meta])* $key:literal $field:ident: $type:ty = $default:literal,)*) => {
        pub struct Settings {
            $($(#[$doc])* pub $field: $type,)*
            pub routes: Routes,
            pub rule_table: RuleTable,
            pub tiers: Tiers,
            pub devices: Devices,
        }

        const DEFAULTS: &[(&str, &str)] = &[$(($key, $default),)*];

        impl Settings {
            fn fixed(pairs: &Pairs, routes: Routes, rule_table: RuleTable, tiers: Tiers, devices: Devices) -> Result<Settings, SettingError> {
                Ok(Settings { $($field: read($key, pairs.get($key).map_or($default, String::as_str))?,)* routes, rule_table, tiers, devices })
            }
        }
    };
}

settings! {
    "listen" listen: SocketAddr = "0.0.0.0:8080",
    "admin" admin: SocketAddr = "127.0.0.1:9080",
    "capacity" capacity: ByteCount = "10G",
    /// Unset means 5% of the file system, and at most 256 MiB.
    "store.min_free" min_free: Option<ByteCount> = "",
    "store.daily_writes" daily_writes: ByteCount = "100G",
    "store.require_mount" require_mount: bool = "false",
    "store.scrub" scrub: ByteRate = "256kB/s",
    "policy" policy: Policy = "nccs",
    /// In percent.
    "policy.thrift" thrift: Within<0, 100> = "0",
    "layers.enabled" layers_enabled: bool = "true",
    "layers.floor" layers_floor: Layer = "base",
    "layers.steer" steer: Steer = "resident",
    "layers.mid_height" mid_height: Within<64, 2160> = "480",
    "layers.base_height" base_height: Within<32, 2160> = "180",
    "layers.screen_height" screen_height: Within<0, 2160> = "720",
    "layers.mid_profile" mid_profile: MidProfile = "plain",
    "layers.base_profile" base_profile: BaseProfile = "small",
    "layers.base_sigma" base_sigma: Within<1, 100> = "21",
    "layers.encoder" encoder: EncoderName = "auto",
    "layers.deadline" layers_deadline: Timeout = "4h",
    "layers.memory" layers_memory: ByteCount = "1GiB",
    /// In degrees Celsius.
    "layers.max_heat" max_heat: Within<30, 150> = "80",
    /// In percent of the cores.
    "layers.max_load" max_load: Within<1, 100_000> = "400",
    "layers.min_memory" min_memory: ByteCount = "128MiB",
    "dedupe.enabled" dedupe_enabled: bool = "false",
    "dedupe.groups" dedupe_groups: Groups = "",
    "auto.plain" auto_plain: bool = "false",
    /// In percent of the cores.
    "auto.cpu" auto_cpu: Within<0, 100> = "80",
    "auto.start_rate" start_rate: ByteRate = "1Mbit",
    "auto.estimator" auto_estimator: Estimator = "delivery",
    "auto.cells" cells: Vec<IpNet> = "",
    "auto.cell_header" cell_header: Option<String> = "",
    "auto.gateways" gateways: Vec<IpNet> = "",
    "http.default_ttl" default_ttl: Duration = "1h",
    "http.ignore_set_cookie" ignore_set_cookie: bool = "false",
    "http.harmless_headers" harmless_headers: Vec<String> = "",
    "http.key_cmcd" key_cmcd: bool = "false",
    "http.drain" drain: Duration = "20s",
    "http.max_body" max_body: ByteCount = "64MiB",
    "http.max_connections" max_connections: Within<1, 10_000_000> = "20000",
    "http.client_connections" client_connections: Within<1, 10_000_000> = "2000",
    "origin.timeout" origin_timeout: Timeout = "30s",
    "origin.ca" origin_ca: Option<PathBuf> = "",
    "origin.redirect_hosts" redirect_hosts: Vec<String> = "",
    "signed.params" signed_params: Vec<String> = "",
    "signed.remember" signed_remember: Duration = "10s",
    "signed.grace" signed_grace: Duration = "10m",
    "tls.listen" tls_listen: Option<SocketAddr> = "",
    "tls.cert" tls_cert: Option<PathBuf> = "",
    "tls.key" tls_key: Option<PathBuf> = "",
    "token.secret" token_secret: Option<Secret> = "",
    "playback.idle" playback_idle: Timeout = "30m",
    "prefetch.segments" prefetch_segments: Within<0, 32> = "3",
    "plan.libraries" libraries: Vec<String> = "/",
    "plan.refresh" plan_refresh: Duration = "10s",
    "plan.wordnet" wordnet: PathBuf = "/usr/share/wordnet",
    "plan.synonyms" synonyms: Synonyms = "",
    "plan.deadline" plan_deadline: Timeout = "10ms",
    "plan.window" plan_window: Duration = "250ms",
    "plan.fixed_window" plan_fixed_window: bool = "false",
    "plan.expiry" plan_expiry: Timeout = "2m",
    "uplink.capacity" uplink_capacity: Option<ByteRate> = "",
    "uplink.limit" uplink_limit: RateSchedule = "",
    "uplink.quota" uplink_quota: Option<Quota> = "",
    "uplink.billing_day" billing_day: Within<1, 28> = "1",
    "uplink.rate" uplink_rate: Option<ByteRate> = "",
    "uplink.off_peak" off_peak: Hours = "01:00-06:00",
    "cluster.listen" cluster_listen: Option<SocketAddr> = "",
    "cluster.advertise" cluster_advertise: Option<SocketAddr> = "",
    "cluster.secret" cluster_secret: Option<String> = "",
    "cluster.peers" cluster_peers: Vec<HostPort> = "",
    "cluster.mdns" cluster_mdns: bool = "false",
    "cluster.collaboration" collaboration: Collaboration = "lbcc",
    "cluster.bias" cluster_bias: Duration = "50ms",
    "cluster.hops" cluster_hops: Option<Within<0, 255>> = "",
    "cluster.digest_bits" digest_bits: Within<4, 64> = "16",
    "cluster.mode" cluster_mode: Mode = "distributed",
    "cluster.master" cluster_master: Option<SocketAddr> = "",
    "cluster.entry" cluster_entry: bool = "false",
    "cluster.networks" cluster_networks: Vec<IpNet> = "",
    "cluster.url" cluster_url: Option<Origin> = "",
    "cluster.viewers" cluster_viewers: Within<1, 1_000_000> = "500",
    "log.level" log_level: tracing::Level = "info",
    "log.access" access_log: Option<PathBuf> = "",
}

fn read<T: Value>(key: &str, text: &str) -> Result<T, SettingError> {
    T::read(text.trim()).map_err(|hint| SettingError::bad_value(key, text, hint))
}

/// The host and prefix that `key` routes. `origin` is the route for all the rest.
fn route_pattern(key: &str) -> Option<&str> {
    if key == "origin" { Some("") } else { key.strip_prefix("route.").filter(|pattern| !pattern.is_empty()) }
}

impl Settings {
    /// The settings that a running daemon cannot change.
    pub const NEED_RESTART: [&str; 8] = [
        "store.require_mount",
        "listen",
        "admin",
        "tls.listen",
        "cluster.listen",
        "cluster.advertise",
        "cluster.secret",
        "cluster.mdns",
    ];

    pub fn new(pairs: &Pairs) -> Result<Settings, SettingError> {
        let (mut routes, mut rule_table) = (Vec::new(), RuleTable::default());
        let mut tiers = Tiers::new().map_err(|hint| SettingError::bad_value("tier", "", hint))?;
        let mut devices = Devices::new().map_err(|hint| SettingError::bad_value("device", "", hint))?;
        for (key, value) in pairs {
            Settings::default_of(key)?;
            let refuse = |hint| SettingError::bad_value(key, value, hint);
            if let Some(pattern) = route_pattern(key) {
                routes.push(Route::new(pattern, read::<Vec<Origin>>(key, value)?).map_err(refuse)?);
            } else if let Some((name, field)) = split_key("rule.", key) {
                rule_table.set(name, field, value.trim()).map_err(refuse)?;
            } else if split_key("tier.", key).is_some() {
                tiers.set(key, value.trim()).map_err(refuse)?;
            } else if Devices::is_key(key) {
                devices.set(key, read(key, value)?).map_err(refuse)?;
            }
        }
        let routes = Routes::new(routes).with_hosts(rule_table.hosts());
        Settings::fixed(pairs, routes, rule_table, tiers, devices)
    }

    pub fn check(key: &str, value: &str) -> Result<(), SettingError> {
        Settings::new(&Pairs::from([(key.to_owned(), value.to_owned())])).map(drop)
    }

    /// Every setting that has a fixed name, with its default.
    pub fn defaults() -> impl Iterator<Item = (&'static str, &'static str)> {
        [("origin", "")].iter().chain(DEFAULTS).chain(&Tiers::BUILT_IN).chain(&Devices::BUILT_IN).copied()
    }

    pub fn default_of(key: &str) -> Result<&'static str, SettingError> {
        let unknown = |nearest| SettingError::Unknown { key: key.to_owned(), nearest };
        if let Some((_, default)) = Settings::defaults().find(|(name, _)| *name == key) {
            Ok(default)
        } else if Devices::is_key(key) || route_pattern(key).is_some() {
            Ok("")
        } else if let Some((rule, field)) = split_key("rule.", key) {
            let hint = || unknown(format!("rule.{rule}.{}", nearest(field, RuleTable::FIELDS)));
            RuleTable::FIELDS.contains(&field).then_some("").ok_or_else(hint)
        } else if let Some(rest) = key.strip_prefix("rule.").or(key.strip_prefix("rules.")) {
            let (name, field) = rest.rsplit_once('.').unwrap_or((rest, "path"));
            let name = name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
            Err(unknown(format!("rule.{name}.{}", nearest(field, RuleTable::FIELDS))))
        } else if let Some((tier, field)) = split_key("tier.", key) {
            let found = Tiers::FIELDS.iter().find(|(name, _)| *name == field);
            found.map(|(_, default)| *default).ok_or_else(|| {
                unknown(format!("tier.{tier}.{}", nearest(field, Tiers::FIELDS.map(|(name, _)| name))))
            })
        } else {
            Err(unknown(nearest(key, Settings::defaults().map(|(name, _)| name)).to_owned()))
        }
    }

    /// What the operator should know of settings that are valid, but have no effect.
    pub fn notices(&self) -> Vec<String> {
        let idle = self.rule_table.iter().filter(|rule| !rule.has_condition());
        idle.map(|rule| {
            format!("rule `{}` matches nothing until it has a `host`, `path` or `type`", rule.name)
        })
        .collect()
    }

    pub fn rules(&self) -> Rules {
        let thrift = self.thrift.0 as f32 / 100.0;
        Rules { capacity: self.capacity.0, floor: self.layers_floor, policy: self.policy, thrift }
    }

    /// Signs this node's viewer tokens.
    pub fn token_key(&self) -> Option<[u8; 32]> {
        self.token_secret.as_ref().map(|secret| secret.derive("vedge viewer token"))
    }

    pub fn recipe(&self) -> Recipe {
        Recipe {
            mid_height: self.mid_height.0,
            base_height: self.base_height.0,
            screen_height: self.screen_height.0,
            mid_profile: self.mid_profile,
            base_profile: self.base_profile,
            base_sigma: self.base_sigma.0,
            fingerprint: self.dedupe_enabled,
            encoder: self.encoder.clone(),
            analyze: true,
        }
    }

    /// Whether `origin.redirect_hosts` names the host of `url`.
    pub fn allows_host(&self, url: &Url) -> bool {
        let named = |pattern: &String| {
            let (host, port) =
                match pattern.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?))) {
                    Some((host, port)) => (host, url.port_or_known_default() == Some(port)),
                    None => (pattern.as_str(), url.port().is_none()),
                };
            let (host, found) = (host.to_ascii_lowercase(), url.host_str().unwrap_or_default());
            port && host
                .strip_prefix("*.")
                .map_or(found == host, |domain| found.ends_with(&format!(".{domain}")))
        };
        matches!(url.scheme(), "http" | "https") && self.redirect_hosts.iter().any(named)
    }

    /// Whether a query parameter is part of a URL's signature. A closing `*` in the setting
    /// matches any ending.
    pub fn signs(&self, param: &str) -> bool {
        self.signed_params.iter().any(|name| match name.strip_suffix('*') {
            Some(start) => param.starts_with(start),
            None => param == name,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(key: &str, value: &str) -> String {
        Settings::check(key, value).unwrap_err().to_string()
    }

    #[test]
    fn the_default_recipe_is_that_of_the_layers_command() {
        assert_eq!(Settings::new(&Pairs::new()).unwrap().recipe(), Recipe::default());
    }

    #[test]
    fn refusals_name_the_nearest_valid_choice() {
        assert!(refusal("layers.flor", "mid").contains("`layers.floor`"));
        assert!(refusal("floor", "mid").contains("`layers.floor`"));
        assert!(refusal("polcy", "nccs").contains("`policy`"));
        assert!(refusal("layers.floor", "midd").contains("`mid`"));
        assert!(refusal("layers.enabled", "flase").contains("`false`"));
        assert!(refusal("tier.staff.wieght", "3").contains("`tier.staff.weight`"));
        assert!(refusal("layers.mid_height", "9000").contains("nearest is 2160"));
        assert!(refusal("origin", "videos.example").contains("`http://videos.example`"));
    }

    #[test]
    fn refusals_hide_secrets() {
        assert!(!refusal("token.secret", "hunter2").contains("hunter2"));
        assert!(!refusal("origin", "http://me:hunter2@host").contains("hunter2"));
    }

    #[test]
    fn the_manual_lists_every_setting() {
        let manual = include_str!("../../docs/settings.md");
        for (key, _) in
            Settings::defaults().filter(|(key, _)| !key.starts_with("tier.") && !Devices::is_key(key))
        {
            assert!(manual.contains(&format!("| `{key}` |")), "docs/settings.md lacks {key}");
        }
    }
}
