//! WordNet's nouns, read in place from its database files (wndb(5)), so that they take no memory.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

/// The longest way from a noun to the root, in WordNet 3.0.
const DEPTH: f64 = 19.0;
/// WordNet's own rules for the endings of nouns (morphy(7)).
const PLURALS: [(&str, &str); 9] = [
    ("s", ""),
    ("ses", "s"),
    ("ves", "f"),
    ("xes", "x"),
    ("zes", "z"),
    ("ches", "ch"),
    ("shes", "sh"),
    ("men", "man"),
    ("ies", "y"),
];

/// A set of synonyms, by its offset in `data.noun`.
type Synset = u32;

pub struct WordNet {
    folder: PathBuf,
    index: Lines,
    data: Lines,
    /// Plurals that no rule covers, each with its singulars.
    irregular: HashMap<String, Vec<String>>,
}

/// Every synset at or above a noun's senses, with the fewest steps up to it.
#[derive(Clone, Debug, Default)]
pub struct Ancestry(HashMap<Synset, u32>);

/// The word, and what it would be the plural of.
pub fn regular_forms(word: &str) -> impl Iterator<Item = String> {
    let singular = |(ending, stem): &(&str, &str)| Some(format!("{}{stem}", word.strip_suffix(ending)?));
    std::iter::once(word.to_owned())
        .chain(PLURALS.iter().filter_map(singular))
        .filter(|form| !form.is_empty())
}

impl Ancestry {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Leacock-Chodorow similarity of the nearest two senses, as a part of the most it can be.
    pub fn similarity(&self, other: &Ancestry) -> f64 {
        let shared = self.0.iter().filter_map(|(synset, steps)| Some(steps + other.0.get(synset)?));
        shared.min().map_or(0.0, |edges| (1.0 - f64::from(edges + 1).log(2.0 * DEPTH)).max(0.0))
    }
}

/// All of these block.
impl WordNet {
    pub fn open(folder: &Path) -> Result<WordNet> {
        let unreadable = |name: &str| format!("cannot read {}", folder.join(name).display());
        let lines = |name| Lines::open(&folder.join(name)).with_context(|| unreadable(name));
        let (index, data) = (lines("index.noun")?, lines("data.noun")?);
        let exceptions =
            fs::read_to_string(folder.join("noun.exc")).with_context(|| unreadable("noun.exc"))?;
        let entry = |line: &str| {
            let mut words = line.split_whitespace().map(str::to_owned);
            Some((words.next()?, words.collect()))
        };
        let irregular = exceptions.lines().filter_map(entry).collect();
        let wordnet = WordNet { folder: folder.to_owned(), index, data, irregular };
        ensure!(wordnet.ancestry("news").0.len() > 1, "the files in {} are not WordNet's", folder.display());
        Ok(wordnet)
    }

    /// `noun` is in lower case, with `_` between its words. Empty if it is unknown.
    pub fn ancestry(&self, noun: &str) -> Ancestry {
        let forms: Vec<String> = match self.irregular.get(noun) {
            Some(singulars) => [std::slice::from_ref(&noun.to_owned()), singulars].concat(),
            None => regular_forms(noun).collect(),
        };
        let mut level: Vec<Synset> = forms.iter().flat_map(|form| self.senses(form)).collect();
        let (mut found, mut steps) = (HashMap::default(), 0);
        while !level.is_empty() {
            level.retain(|&synset| !found.contains_key(&synset) && found.insert(synset, steps).is_none());
            level = level.into_iter().flat_map(|synset| self.hypernyms(synset)).collect();
            steps += 1;
        }
        Ancestry(found)
    }

    /// Shows `visit` every noun, with how many of its senses are in common use.
    pub fn for_each_noun(&self, mut visit: impl FnMut(&str, usize)) {
        let Ok(index) = File::open(self.folder.join("index.noun")) else { return };
        for line in BufReader::new(index).lines().map_while(Result::ok).filter(|line| !line.starts_with(' '))
        {
            let mut fields = line.split(' ');
            let (noun, pointers) =
                (fields.next().unwrap_or_default(), fields.nth(2).and_then(|n| n.parse::<u8>().ok()));
            let common = pointers.and_then(|pointers| fields.nth(usize::from(pointers) + 1)?.parse().ok());
            visit(noun, common.unwrap_or(0));
        }
    }

    /// A line of the index ends in the offsets of its senses, and its third field counts them.
    fn senses(&self, lemma: &str) -> Vec<Synset> {
        let line = self.index.search(lemma).unwrap_or_default();
        let count = line.split(' ').nth(2).and_then(|count| count.parse().ok()).unwrap_or(0);
        line.split_whitespace().rev().take(count).filter_map(|offset| offset.parse().ok()).collect()
    }

    /// Those of a class (`@`), and of an instance such as a city (`@i`).
    fn hypernyms(&self, synset: Synset) -> Vec<Synset> {
        let line = self.data.rest_of_line(synset.into());
        let fields: Vec<&str> = line.split(' ').take_while(|&field| field != "|").collect();
        fields
            .windows(2)
            .filter(|pair| matches!(pair[0], "@" | "@i"))
            .filter_map(|pair| pair[1].parse().ok())
            .collect()
    }
}

struct Lines {
    file: File,
    len: u64,
}

impl Lines {
    fn open(path: &Path) -> std::io::Result<Lines> {
        let file = File::open(path)?;
        Ok(Lines { len: file.metadata()?.len(), file })
    }

    fn rest_of_line(&self, from: u64) -> String {
        let (mut line, mut chunk) = (Vec::new(), [0; 256]);
        while let Ok(len @ 1..) = self.file.read_at(&mut chunk, from + line.len() as u64) {
            let end = chunk[..len].iter().position(|&byte| byte == b'\n');
            line.extend(
                chunk[..end.unwrap_or(len)].iter().map(|&byte| if byte.is_ascii() { byte } else { b'?' }),
            );
            if end.is_some() {
                break;
            }
        }
        String::from_utf8(line).unwrap_or_default()
    }

    /// Bisects for the line that begins with the word `key`. The licence at the top sorts first.
    fn search(&self, key: &str) -> Option<String> {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            let start = middle + self.rest_of_line(middle).len() as u64 + 1;
            let line = self.rest_of_line(start);
            match line.split(' ').next().unwrap_or_default().cmp(key) {
                std::cmp::Ordering::Equal => return Some(line),
                std::cmp::Ordering::Less if start < self.len => low = start,
                _ => high = middle,
            }
        }
        None
    }
}
