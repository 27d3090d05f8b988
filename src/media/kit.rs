//! Choosing a job's encoder, decoder and scaler: the first in the table that pass their trials.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::decode::Options;
use super::job::Failure;
use super::protocol::Message;
use super::quirks::{Quirks, TABLE};
use super::{plugins, trial, worker};
use crate::config::EncoderName;

/// The elements that make a job's layers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Kit {
    pub encoder: String,
    /// Hardware that comes before the software decoders, for the formats that it takes.
    pub decoder: Option<String>,
    pub scaler: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Verdict {
    Passed,
    Failed(String),
    /// It passed, and then failed at a job that software could do.
    Benched(String),
}

/// What is known of elements, by name.
pub type Verdicts = BTreeMap<String, Verdict>;

/// What the daemon tells a worker about choosing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Brief {
    pub verdicts: Verdicts,
    pub software_only: bool,
}

impl Kit {
    /// The names of those that are hardware.
    pub fn hardware(&self) -> impl Iterator<Item = &String> {
        let encodes = TABLE.iter().any(|quirks| quirks.hardware && quirks.encoder == self.encoder);
        encodes.then_some(&self.encoder).into_iter().chain(&self.decoder).chain(&self.scaler)
    }

    /// For decoding to pictures with `side` pixels along their shorter side.
    pub(super) fn options(&self, side: u32) -> Options {
        Options {
            decoder: self.decoder.clone(),
            scaler: self.scaler.clone(),
            side: side as usize,
            ..Options::default()
        }
    }
}

impl Brief {
    /// Holds the trials that have no verdict yet, with their files in `dir`.
    pub fn choose(&mut self, wanted: &EncoderName, dir: &Path) -> Result<Kit, Failure> {
        let named = TABLE.iter().find(|quirks| wanted.name() == Some(quirks.encoder));
        self.software_only |= named.is_some_and(|quirks| !quirks.hardware);
        let resting = |quirks: &Quirks| {
            (quirks.hardware && self.software_only)
                || matches!(self.verdicts.get(quirks.encoder), Some(Verdict::Benched(_)))
        };
        let candidates: Vec<_> = match named {
            Some(quirks) if !resting(quirks) => vec![quirks],
            Some(_) => TABLE.iter().filter(|quirks| !quirks.hardware).collect(),
            None => TABLE.iter().filter(|quirks| !resting(quirks)).collect(),
        };
        let chosen = candidates
            .iter()
            .find(|quirks| self.passes(quirks.encoder, quirks.hardware, || trial::try_encoder(quirks, dir)))
            .ok_or_else(|| self.no_encoder(&candidates))?;
        let mut kit = Kit { encoder: chosen.encoder.to_owned(), ..Kit::default() };
        if !self.software_only {
            let mut pairs = TABLE.iter().flat_map(|row| row.decoders.iter().map(|name| (name, row.scaler)));
            kit =
                pairs.find_map(|(decoder, scaler)| self.assisted(&kit, decoder, scaler, dir)).unwrap_or(kit);
        }
        worker::tell::<()>(Message::Chose(kit.clone()));
        Ok(kit)
    }

    /// Elements that are installed and do not work, each with the reason.
    pub fn rejected(self) -> BTreeMap<String, String> {
        let fault = |(element, verdict)| match verdict {
            Verdict::Passed => None,
            Verdict::Failed(why) | Verdict::Benched(why) => Some((element, why)),
        };
        self.verdicts.into_iter().filter_map(fault).collect()
    }

    /// Some decoders give frames that only their scaler can read, so the two are tried together first.
    fn assisted(&mut self, kit: &Kit, decoder: &str, scaler: Option<&str>, dir: &Path) -> Option<Kit> {
        let alone = Kit { decoder: Some(decoder.to_owned()), ..kit.clone() };
        let both = Kit { scaler: scaler.map(str::to_owned), ..alone.clone() };
        let usable = plugins::is_installed(decoder)
            && !matches!(self.verdicts.get(decoder), Some(Verdict::Benched(_)));
        if usable && scaler.is_some_and(|scaler| self.passes(scaler, true, || trial::decoder(&both, dir))) {
            return Some(both);
        }
        self.passes(decoder, true, || trial::decoder(&alone, dir)).then_some(alone)
    }

    fn passes(&mut self, element: &str, hardware: bool, trial: impl FnOnce() -> Result<(), Failure>) -> bool {
        if !plugins::is_installed(element) {
            return false;
        }
        let verdict = self.verdicts.entry(element.to_owned()).or_insert_with(|| {
            if hardware {
                worker::tell::<()>(Message::Trying(element.to_owned()));
            }
            let verdict = trial().map_or_else(|why| Verdict::Failed(why.to_string()), |()| Verdict::Passed);
            // What fails software, such as a full disk, may well be gone by the next job.
            if hardware || matches!(verdict, Verdict::Passed) {
                worker::tell::<()>(Message::Tried(element.to_owned(), verdict.clone()));
            }
            verdict
        });
        matches!(verdict, Verdict::Passed)
    }

    fn no_encoder(&self, candidates: &[&Quirks]) -> Failure {
        let faults = candidates.iter().filter_map(|quirks| match self.verdicts.get(quirks.encoder) {
            Some(Verdict::Failed(why)) => Some(format!("{} failed its trial: {why}", quirks.encoder)),
            None if !quirks.hardware || candidates.len() == 1 => {
                Some(format!("{} is not installed", quirks.encoder))
            }
            _ => None,
        });
        Failure::Worker(format!("no H.264 encoder works: {}", faults.collect::<Vec<_>>().join("; ")))
    }
}
