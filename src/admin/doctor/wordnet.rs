//! The check of WordNet, by which programmes match words that are not a library's own terms.

use super::diagnosis::Diagnosis;
use crate::config::Settings;
use crate::personalize::WordNet;

pub fn check(settings: &Settings) -> Diagnosis {
    match WordNet::open(&settings.wordnet) {
        Ok(_) => Diagnosis::ok("wordnet", format!("in {}", settings.wordnet.display())),
        Err(error) => Diagnosis::warn(
            "wordnet",
            format!("WordNet is missing, so programmes match only exact terms and synonyms: {error:#}"),
            "apt install wordnet-base, or set `plan.wordnet` to its folder",
        ),
    }
}
