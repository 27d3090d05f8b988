//! `vedge similarity`: how relevant one word is to another, as the planner sees it.

use anyhow::{Context, Result};
use serde_json::json;

use super::operate::ask;
use super::output::Json;
use crate::admin::control::ControlRequest;
use crate::config::{Pairs, Settings};
use crate::personalize::{Lexicon, WordNet};
use crate::system::DataDir;

#[derive(clap::Args)]
pub struct SimilarityArgs {
    /// A noun or a phrase
    #[arg(value_name = "WORD")]
    first: String,
    /// Another
    #[arg(value_name = "WORD")]
    second: String,
    #[command(flatten)]
    json: Json,
}

pub fn run(args: SimilarityArgs, data: &DataDir) -> Result<()> {
    // It needs no node, and makes none.
    let pairs = match data.config_db().exists() {
        true => ask(data, &ControlRequest::Settings, || super::config::stored(data))?,
        false => Pairs::new(),
    };
    let settings = Settings::new(&pairs)?;
    let (wordnet, missing) = match WordNet::open(&settings.wordnet) {
        Ok(wordnet) => (Some(wordnet), Ok(())),
        Err(error) => (None, Err(error)),
    };
    let lexicon = Lexicon { wordnet, synonyms: settings.synonyms };
    let meanings = [&args.first, &args.second].map(|word| lexicon.meaning(word));
    let score = meanings[0].relevance(&meanings[1]);
    if let Some(unknown) = meanings.iter().find(|meaning| score == 0.0 && !meaning.is_in_wordnet()) {
        missing.context(
            "only the same words match without WordNet: install wordnet-base, or set `plan.wordnet`",
        )?;
        return Err(lexicon.unknown(&unknown.text, &[]).into());
    }
    args.json
        .report(&json!({ "words": [args.first, args.second], "similarity": score }), format!("{score:.6}"))
}
