//! Reading the settings that are one of an enum's variants.

use super::devices::{Estimator, Packaging};
use super::recipe::{BaseProfile, MidProfile};
use super::settings::Mode;
use super::value::{Value, variant};
use crate::policy::Policy;
use crate::policy::ranking::Collaboration;
use crate::policy::steering::Steer;

macro_rules! named_variants {
    ($($choice:ty),*) => {
        $(impl Value for $choice {
            fn read(text: &str) -> Result<Self, String> {
                variant(text)
            }
        })*
    };
}

named_variants!(BaseProfile, Collaboration, Estimator, MidProfile, Mode, Packaging, Policy, Steer);
