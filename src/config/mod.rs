//! Typed settings, and the database that keeps them.

mod budgets;
mod choices;
mod db;
mod devices;
mod groups;
mod live;
mod recipe;
mod routes;
mod rules;
mod settings;
mod synonyms;
mod tiers;
mod units;
mod value;

pub use db::ConfigDb;
pub use devices::{Devices, Estimator, Packaging};
pub use live::LiveSettings;
pub use recipe::{BaseProfile, EncoderName, MidProfile, Recipe};
pub use routes::{CDN_PREFIX, Origin, Route};
pub use rules::{Actions, Sharing};
pub use settings::{Mode, Pairs, SettingError, Settings, is_secret};
pub use synonyms::Synonyms;
pub use units::{ByteCount, ByteRate};
pub use value::Value;
