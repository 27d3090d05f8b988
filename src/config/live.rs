//! The settings in force, which an operator may replace while the node runs.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::settings::Settings;

/// All clones see the same settings. Work that is under way keeps those with which it began.
#[derive(Clone)]
pub struct LiveSettings(Arc<ArcSwap<Settings>>);

impl LiveSettings {
    pub fn new(settings: Arc<Settings>) -> LiveSettings {
        LiveSettings(Arc::new(ArcSwap::new(settings)))
    }

    pub fn get(&self) -> Arc<Settings> {
        self.0.load_full()
    }

    pub fn set(&self, settings: Arc<Settings>) {
        self.0.store(settings);
    }
}
