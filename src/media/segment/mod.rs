//! The layers of one HLS segment.

use std::path::Path;

use super::{Extent, Failure, Report};
use crate::config::Recipe;

pub fn make_layers(_: Option<&Extent>, _: &Extent, _: &Recipe, _: &Path) -> Result<Report, Failure> {
    Err(Failure::Worker("this build makes no layers of segments".into()))
}
