//! How well a label answers an interest, from 0 to 1.

use std::cmp::Reverse;

use super::wordnet::{Ancestry, WordNet, regular_forms};
use crate::config::Synonyms;

/// A match with one word of a phrase counts for this much, so that the whole phrase wins.
const INNER_WORD: f64 = 0.9;
/// Terms less relevant than this are no answer to an interest that has better ones. It lets in
/// what lies within three links in WordNet, as `soccer` does of `sport`.
const FLOOR: f64 = 0.6;
/// Each costs a search of WordNet.
const MOST_PARTS: usize = 16;
const SUGGESTIONS: usize = 5;
/// Some of these are nouns to WordNet, such as `in` for inch.
const FILLERS: [&str; 14] =
    ["a", "an", "and", "as", "at", "for", "from", "in", "of", "on", "or", "the", "to", "with"];

/// What gives words their meaning. Without WordNet, they match only themselves and their synonyms.
pub struct Lexicon {
    pub wordnet: Option<WordNet>,
    pub synonyms: Synonyms,
}

/// A word or phrase, looked up.
#[derive(Clone, Debug)]
pub struct Meaning {
    pub text: String,
    readings: Vec<WordSense>,
}

/// The whole of a phrase or a part, or a synonym of either.
#[derive(Clone, Debug)]
struct WordSense {
    weight: f64,
    /// Its spelling, and its singulars.
    forms: Vec<String>,
    ancestry: Ancestry,
}

#[derive(Debug, thiserror::Error)]
#[error("unknown word `{word}`{}", did_you_mean(.suggestions))]
pub struct UnknownWord {
    pub word: String,
    pub suggestions: Vec<String>,
}

fn did_you_mean(suggestions: &[String]) -> String {
    if suggestions.is_empty() {
        String::new()
    } else {
        format!(": did you mean `{}`?", suggestions.join("`, `"))
    }
}

fn words(text: &str) -> Vec<String> {
    let text = text.to_lowercase().replace('’', "'");
    let words = text.split(|c: char| c.is_whitespace() || "_-/,;:&+()\"!?".contains(c));
    words
        .map(|word| word.trim_matches(['.', '\'']))
        .filter(|word| !word.is_empty())
        .map(str::to_owned)
        .collect()
}

impl Meaning {
    pub fn relevance(&self, other: &Meaning) -> f64 {
        let pairs = self.readings.iter().flat_map(|a| other.readings.iter().map(move |b| (a, b)));
        let score = |(a, b): (&WordSense, &WordSense)| {
            let same = a.forms.iter().any(|form| b.forms.contains(form));
            a.weight * b.weight * if same { 1.0 } else { a.ancestry.similarity(&b.ancestry) }
        };
        pairs.map(score).fold(0.0, f64::max)
    }

    pub fn is_in_wordnet(&self) -> bool {
        self.readings.iter().any(|reading| !reading.ancestry.is_empty())
    }
}

/// All of these block.
impl Lexicon {
    pub fn meaning(&self, text: &str) -> Meaning {
        let words = words(text);
        let pairs = words.windows(2).filter(|_| words.len() > 2).map(|pair| pair.join("_"));
        let inner = words.iter().filter(|word| words.len() > 1 && !FILLERS.contains(&word.as_str())).cloned();
        let parts = inner.chain(pairs).take(MOST_PARTS).map(|part| (INNER_WORD, part));
        let mut readings = Vec::new();
        for (weight, part) in std::iter::once((1.0, words.join("_"))).chain(parts) {
            let own = self.reading(weight, &part);
            readings.extend(self.synonyms_of(&own).map(|synonym| self.reading(weight, &synonym)));
            readings.push(own);
        }
        Meaning { text: text.to_owned(), readings }
    }

    fn reading(&self, weight: f64, noun: &str) -> WordSense {
        let ancestry = self.wordnet.as_ref().and_then(|wordnet| {
            let spellings = [noun.to_owned(), noun.replace('_', "-")];
            spellings.iter().map(|spelling| wordnet.ancestry(spelling)).find(|found| !found.is_empty())
        });
        WordSense { weight, forms: regular_forms(noun).collect(), ancestry: ancestry.unwrap_or_default() }
    }

    fn synonyms_of(&self, reading: &WordSense) -> impl Iterator<Item = String> {
        let sets = self
            .synonyms
            .0
            .iter()
            .map(|set| set.iter().map(|text| words(text).join("_")).collect::<Vec<_>>());
        let is_it = |word: &String| regular_forms(word).any(|form| reading.forms.contains(&form));
        sets.filter(move |set| set.iter().any(is_it)).flatten()
    }

    /// How much a viewer with these interests wants each of `terms`.
    pub fn preference(&self, interests: &[String], terms: &[Meaning]) -> Result<Vec<f64>, UnknownWord> {
        let mut preference = vec![0.0; terms.len()];
        for interest in interests {
            let meaning = self.meaning(interest);
            let scores: Vec<f64> = terms.iter().map(|term| meaning.relevance(term)).collect();
            let best = scores.iter().copied().fold(0.0, f64::max);
            if best == 0.0 && !meaning.is_in_wordnet() {
                return Err(self.unknown(interest, terms));
            }
            for (wanted, score) in
                preference.iter_mut().zip(scores).filter(|(_, score)| *score >= best.min(FLOOR))
            {
                *wanted = score.max(*wanted);
            }
        }
        Ok(preference)
    }

    /// With the nearest spellings: among `terms` first, and then WordNet's commonest.
    pub fn unknown(&self, word: &str, terms: &[Meaning]) -> UnknownWord {
        let typed = words(word).join("_");
        let reach = (typed.len() / 3).clamp(1, 3);
        let mut near = Vec::new();
        let mut consider =
            |candidate: &str, standing: usize| {
                // Few slips change both ends of a word, and this spares nine comparisons in ten.
                let (a, b) = (typed.as_bytes(), candidate.as_bytes());
                if a.len().abs_diff(b.len()) <= reach && (a.first() == b.first() || a.last() == b.last()) {
                    let slips = strsim::osa_distance(&typed, candidate);
                    near.extend((slips <= reach).then(|| {
                        (standing < usize::MAX, slips, Reverse(standing), candidate.replace('_', " "))
                    }));
                }
            };
        for reading in terms.iter().flat_map(|term| &term.readings) {
            reading.forms.iter().take(1).for_each(|form| consider(form, usize::MAX));
        }
        self.wordnet.iter().for_each(|wordnet| wordnet.for_each_noun(&mut consider));
        near.sort();
        let mut suggestions = Vec::new();
        let otherwise = terms.iter().filter(|_| near.is_empty()).map(|term| &term.text);
        for suggestion in near.iter().map(|(.., text)| text).chain(otherwise) {
            if suggestions.len() < SUGGESTIONS && !suggestions.contains(suggestion) {
                suggestions.push(suggestion.clone());
            }
        }
        UnknownWord { word: word.to_owned(), suggestions }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Value;

    fn lexicon(wordnet: bool) -> Lexicon {
        let wordnet = wordnet.then(|| WordNet::open("/usr/share/wordnet".as_ref()).unwrap());
        Lexicon { wordnet, synonyms: Synonyms::read("footy = Soccer; met office = weather").unwrap() }
    }

    fn score(lexicon: &Lexicon, a: &str, b: &str) -> f64 {
        lexicon.meaning(a).relevance(&lexicon.meaning(b))
    }

    #[test]
    fn scores_follow_the_links_between_the_nearest_senses() {
        let lexicon = lexicon(true);
        // The last two are from both ends of the index.
        let cases = [
            ("dog", "cat", 4),
            ("Mice", "rodent", 1),
            ("Paris", "national capital", 1),
            ("0", "zero", 0),
            ("zyrian", "komi", 0),
        ];
        for (a, b, links) in cases {
            let expected = -(f64::from(links + 1) / 38.0).ln() / 38f64.ln();
            assert!((score(&lexicon, a, b) - expected).abs() < 1e-9, "{a}, {b}: {}", score(&lexicon, a, b));
        }
    }

    #[test]
    fn words_inside_a_label_and_synonyms_count_with_or_without_wordnet() {
        for lexicon in [lexicon(true), lexicon(false)] {
            assert_eq!(score(&lexicon, "WEATHER", "weather forecast"), INNER_WORD);
            assert_eq!(score(&lexicon, "sport", "sports-news"), INNER_WORD);
            assert_eq!(score(&lexicon, "Close-Ups", "close up"), 1.0);
            assert_eq!(score(&lexicon, "footy", "soccer"), 1.0);
            assert_eq!(score(&lexicon, "Met Office", "weather forecast"), INNER_WORD);
        }
    }

    #[test]
    fn an_interest_gets_the_terms_near_it_or_else_the_nearest() {
        let lexicon = lexicon(true);
        let terms = ["soccer", "commercial", "weather forecast"].map(|term| lexicon.meaning(term));
        let wanted = |interest: &str| {
            let preference = lexicon.preference(&[interest.to_owned()], &terms).unwrap();
            preference.iter().map(|&score| score > 0.0).collect::<Vec<_>>()
        };
        assert_eq!(wanted("sport"), [true, false, false]);
        assert_eq!(wanted("tennis"), [true, false, false]);
        assert_eq!(wanted("snow"), [false, false, true]);
    }

    #[test]
    fn an_unknown_word_gets_suggestions_from_the_library_first() {
        let lexicon = lexicon(true);
        let terms = [lexicon.meaning("weather forecast")];
        let suggestions =
            |word: &str| lexicon.preference(&[word.to_owned()], &terms).unwrap_err().suggestions;
        assert_eq!(suggestions("weathr")[0], "weather");
        assert_eq!(suggestions("tenis")[0], "tennis");
        assert_eq!(suggestions("qqqqqq"), ["weather forecast"]);
    }
}
