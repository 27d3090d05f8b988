//! The check of WordNet, by which programmes match words that are not a library's own terms.

use super::Check;
use crate::config::Settings;
use crate::personalize::WordNet;

pub fn check(settings: &Settings) -> Check {
    match WordNet::open(&settings.wordnet) {
        Ok(_) => Check::ok("wordnet", format!("in {}", settings.wordnet.display())),
        Err(error) => Check::warn(
            "wordnet",
            format!("WordNet is missing, so programmes match only exact terms and synonyms: {error:#}"),
            "apt install wordnet-base, or set `plan.wordnet` to its folder",
        ),
    }
}
