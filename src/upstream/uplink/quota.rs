//! What is given up as a quota runs out.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::priority::Class;
use crate::config::ByteCount;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum QuotaStage {
    Ample,
    Warning,
    /// Nothing is fetched that neither a viewer nor the operator has asked for.
    NoSpeculation,
    Spent,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QuotaUse {
    pub bytes: u64,
    pub used_bytes: u64,
    /// The local date on which it begins anew.
    pub renews: String,
}

impl QuotaUse {
    pub fn stage(&self) -> QuotaStage {
        match self.percent() {
            ..70 => QuotaStage::Ample,
            70..80 => QuotaStage::Warning,
            80..100 => QuotaStage::NoSpeculation,
            100.. => QuotaStage::Spent,
        }
    }

    fn percent(&self) -> u64 {
        self.used_bytes.saturating_mul(100).checked_div(self.bytes).unwrap_or(100)
    }

    pub fn allows(&self, class: Class) -> bool {
        match class {
            Class::Viewer | Class::Operator => self.stage() < QuotaStage::Spent,
            Class::Lookahead | Class::Speculation => self.stage() < QuotaStage::NoSpeculation,
        }
    }
}

impl fmt::Display for QuotaUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (used, all) = (ByteCount(self.used_bytes), ByteCount(self.bytes));
        write!(f, "{used} of {all} used ({}%), renews on {}", self.percent(), self.renews)?;
        f.write_str(match self.stage() {
            QuotaStage::Ample => "",
            QuotaStage::Warning => "; warning: speculation stops at 80%, and all fetching at 100%",
            QuotaStage::NoSpeculation => "; warning: speculation has stopped, and all fetching will at 100%",
            QuotaStage::Spent => "; warning: it is used up, so only what is stored is served",
        })
    }
}
