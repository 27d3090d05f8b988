//! `config`: reading and changing the stored settings.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::encoding::EncodingArg;
use super::operate::ask;
use super::output::{Json, WrongUsage, say};
use super::serve::pair;
use crate::admin::control::ControlRequest;
use crate::admin::{Edits, apply_edits};
use crate::config::{ConfigDb, Pairs, Settings, is_secret};
use crate::system::{DataDir, text};

/// Settings that name a file. The daemon has another working folder than the command.
const PATHS: [&str; 5] = ["plan.wordnet", "origin.ca", "tls.cert", "tls.key", "log.access"];
const HIDDEN: &str = "(hidden)";

#[derive(clap::Args)]
pub struct ConfigArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    json: Json,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print one setting
    Get { key: String },
    /// Change settings: all of them, or none
    Set {
        /// KEY VALUE or KEY=VALUE, once or more
        #[arg(required = true, value_name = "KEY VALUE", allow_negative_numbers = true)]
        words: Vec<String>,
    },
    /// Restore settings to their defaults
    Unset {
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
    },
    /// Print every setting; secrets are hidden
    List,
    /// Write the settings that were changed, in the form that import reads
    Export {
        /// [default: standard output]
        file: Option<PathBuf>,
        /// Include secrets, so that another node accepts this one's tokens
        #[arg(long)]
        secrets: bool,
    },
    /// Apply a file of KEY = VALUE lines, or a JSON object: all of it, or none
    Import {
        /// [default: standard input]
        file: Option<PathBuf>,
        #[command(flatten)]
        encoding: EncodingArg,
    },
}

pub fn run(ConfigArgs { action, json }: ConfigArgs, data: &DataDir) -> Result<()> {
    let stored = || stored(data);
    match action {
        Action::Get { key } => {
            let default = Settings::default_of(&key)?;
            let value = stored()?.remove(&key).unwrap_or(default.to_owned());
            json.report(&Pairs::from([(key, value.clone())]), value)
        }
        Action::List => {
            let mut all: Pairs =
                Settings::defaults().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
            all.extend(
                stored()?.into_iter().map(|(key, value)| {
                    if is_secret(&key) { (key, HIDDEN.to_owned()) } else { (key, value) }
                }),
            );
            json.report(&all, lines(&all))
        }
        Action::Export { file, secrets } => {
            let mut pairs = stored()?;
            pairs.retain(|key, _| secrets || !is_secret(key));
            let text = if json.json { serde_json::to_string_pretty(&pairs)? } else { lines(&pairs) };
            match file.filter(|file| file != Path::new("-")) {
                Some(file) => {
                    write_whole(&file, &text).with_context(|| format!("cannot write {}", file.display()))
                }
                None => say(text),
            }
        }
        Action::Set { words } => change(data, set(&words)?),
        Action::Unset { keys } => change(data, keys.into_iter().map(|key| (key, None)).collect()),
        Action::Import { file, encoding } => {
            let file = file.unwrap_or("-".into());
            let pairs = read_pairs(&encoding.read(&file)?)
                .with_context(|| format!("cannot import {}", file.display()))?;
            if pairs.is_empty() {
                eprintln!("note: {} holds no setting", file.display());
            }
            change(data, pairs.into_iter().map(|(key, value)| (key, Some(value))).collect())
        }
    }
}

/// Creates nothing.
pub fn stored(data: &DataDir) -> Result<Pairs> {
    match data.config_db().try_exists().with_context(|| format!("cannot read {}", data.path().display()))? {
        true => data.as_owner(|| ConfigDb::open(data)?.pairs()),
        false => Ok(Pairs::new()),
    }
}

fn lines(pairs: &Pairs) -> String {
    pairs
        .iter()
        .map(|(key, value)| format!("{key} = {value}").trim_end().to_owned())
        .collect::<Vec<_>>()
        .join("\n")
}

/// Readable only by its owner, and never half written.
fn write_whole(path: &Path, text: &str) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))?;
    writeln!(file, "{text}")?;
    file.persist(path)?;
    Ok(())
}

fn set(words: &[String]) -> Result<Edits> {
    let (mut words, mut edits) = (words.iter(), Edits::new());
    while let Some(word) = words.next() {
        let (key, value) = pair(word).or_else(|_| {
            let hint = || WrongUsage(format!("`{word}` needs a value; put one that holds spaces in quotes"));
            words.next().map(|value| (word.clone(), value.clone())).ok_or_else(hint)
        })?;
        edits.insert(key, Some(value));
    }
    Ok(edits)
}

fn change(data: &DataDir, mut edits: Edits) -> Result<()> {
    for (key, value) in &mut edits {
        let Some(value) = value else { continue };
        Settings::check(key, value)?;
        if PATHS.contains(&key.as_str()) && !value.is_empty() {
            *value = std::path::absolute(&value)?.display().to_string();
        }
    }
    let alone = || {
        ConfigDb::open(data)?.update(|pairs| apply_edits(pairs, &edits).map(|settings| settings.notices()))
    };
    for notice in ask::<Vec<String>>(data, &ControlRequest::Change(edits.clone()), alone)? {
        eprintln!("note: {notice}");
    }
    Ok(())
}

/// A file's faults are failures, not wrong usage, so its errors are plain text.
fn read_pairs(content: &str) -> Result<Pairs> {
    let mut pairs = Pairs::new();
    let mut add = |key: &str, value: &str| {
        Settings::check(key, value).map_err(|error| anyhow!("{error}"))?;
        let earlier = pairs.insert(key.to_owned(), value.to_owned());
        ensure!(earlier.is_none_or(|earlier| earlier == value), "`{key}` was already given another value");
        Ok(())
    };
    // Comments become blank lines, so that errors keep their line numbers.
    let code = |line: &&str| !line.starts_with("//") && !line.starts_with('#');
    let json = Vec::from_iter(content.lines().map(|line| Some(text::trim(line)).filter(code).unwrap_or("")))
        .join("\n");
    if json.trim_start().starts_with('{') {
        for (key, value) in serde_json::from_str::<serde_json::Map<_, _>>(&json)? {
            match value {
                serde_json::Value::String(text) if text == HIDDEN => {}
                serde_json::Value::String(text) => add(&key, &text)?,
                serde_json::Value::Bool(_) | serde_json::Value::Number(_) => add(&key, &value.to_string())?,
                _ => bail!("the value of `{key}` must be text, a number or a boolean"),
            }
        }
        return Ok(pairs);
    }
    for (number, line) in text::entries(content) {
        let added = pair(line).map_err(|hint| anyhow!(hint)).and_then(|(key, value)| {
            let uncommented = value.split(" #").next().filter(|_| !is_secret(&key)).unwrap_or(&value);
            // What `config list` printed can be imported too.
            if value == HIDDEN { Ok(()) } else { add(&key, text::unquote(uncommented.trim())) }
        });
        added.with_context(|| format!("line {number}"))?;
    }
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_may_have_comments_and_a_markdown_fence() {
        let pairs = read_pairs("```json\n// The ship\n{\"policy\": \"lru\"}\n```").unwrap();
        assert_eq!(pairs, Pairs::from([("policy".to_owned(), "lru".to_owned())]));
    }
}
