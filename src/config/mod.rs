//! Typed settings, and the database that keeps them.

mod db;
mod groups;
mod recipe;
mod routes;
mod settings;
mod tiers;
mod units;
mod value;

pub use db::ConfigDb;
pub use recipe::{BaseProfile, Encoder, Recipe};
pub use routes::{Origin, Route};
pub use settings::{Mode, Pairs, SettingError, Settings, is_secret};
pub use units::{Hours, Rate, Size};
pub use value::Value;
