//! The operator's own words for the same thing.

use super::value::Value;

/// Sets of words or phrases that mean the same, typed as `footy = soccer; met office = weather`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Synonyms(pub Vec<Vec<String>>);

impl Value for Synonyms {
    fn read(text: &str) -> Result<Self, String> {
        let set = |text: &str| {
            let words: Vec<String> = text.split('=').map(|word| word.trim().to_owned()).collect();
            match words.len() > 1 && words.iter().all(|word| !word.is_empty()) {
                true => Ok(words),
                false => {
                    Err(format!("`{text}` is no pair: write it as `footy = soccer; met office = weather`"))
                }
            }
        };
        text.split([';', ','])
            .map(str::trim)
            .filter(|text| !text.is_empty())
            .map(set)
            .collect::<Result<_, _>>()
            .map(Synonyms)
    }
}
