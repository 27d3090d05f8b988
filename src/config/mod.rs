//! Typed settings.

mod recipe;

pub use recipe::{BaseProfile, Recipe};
