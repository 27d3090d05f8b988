//! Choosing a job's encoder, decoder and scaler: the first in the table that pass their probes.

use std::collections::BTreeMap;
use std::path::Path;

use super::channel::tell;
use super::quirks::{Quirks, TABLE};
use super::{plugins, probe};
use crate::config::EncoderName;
use crate::media::protocol::{
    ElementHistory, ElementSelection, Failure, ProbeVerdict, ProbeVerdicts, WorkerMessage,
};

pub struct ElementSelector {
    verdicts: ProbeVerdicts,
    pub software_only: bool,
}

impl ElementSelector {
    pub fn new(ElementHistory { verdicts, software_only }: ElementHistory) -> ElementSelector {
        ElementSelector { verdicts, software_only }
    }

    /// Holds the probes that have no verdict yet, with their files in `dir`.
    pub fn choose(&mut self, wanted: &EncoderName, dir: &Path) -> Result<ElementSelection, Failure> {
        let named = TABLE.iter().find(|quirks| wanted.name() == Some(quirks.encoder));
        self.software_only |= named.is_some_and(|quirks| !quirks.hardware);
        let resting = |quirks: &Quirks| {
            (quirks.hardware && self.software_only)
                || matches!(self.verdicts.get(quirks.encoder), Some(ProbeVerdict::Disabled(_)))
        };
        let candidates: Vec<_> = match named {
            Some(quirks) if !resting(quirks) => vec![quirks],
            Some(_) => TABLE.iter().filter(|quirks| !quirks.hardware).collect(),
            None => TABLE.iter().filter(|quirks| !resting(quirks)).collect(),
        };
        let chosen = candidates
            .iter()
            .find(|quirks| self.passes(quirks.encoder, quirks.hardware, || probe::try_encoder(quirks, dir)))
            .ok_or_else(|| self.no_encoder(&candidates))?;
        let mut selection =
            ElementSelection { encoder: chosen.encoder.to_owned(), ..ElementSelection::default() };
        if !self.software_only {
            let mut pairs = TABLE.iter().flat_map(|row| row.decoders.iter().map(|name| (name, row.scaler)));
            selection = pairs
                .find_map(|(decoder, scaler)| self.assisted(&selection, decoder, scaler, dir))
                .unwrap_or(selection);
        }
        tell::<()>(WorkerMessage::Chose(selection.clone()));
        Ok(selection)
    }

    /// Elements that are installed and do not work, each with the reason.
    pub fn rejected(self) -> BTreeMap<String, String> {
        let fault = |(element, verdict)| match verdict {
            ProbeVerdict::Passed => None,
            ProbeVerdict::Failed(why) | ProbeVerdict::Disabled(why) => Some((element, why)),
        };
        self.verdicts.into_iter().filter_map(fault).collect()
    }

    /// Some decoders give frames that only their scaler can read, so the two are tried together first.
    fn assisted(
        &mut self,
        selection: &ElementSelection,
        decoder: &str,
        scaler: Option<&str>,
        dir: &Path,
    ) -> Option<ElementSelection> {
        let alone = ElementSelection { decoder: Some(decoder.to_owned()), ..selection.clone() };
        let both = ElementSelection { scaler: scaler.map(str::to_owned), ..alone.clone() };
        let usable = plugins::is_installed(decoder)
            && !matches!(self.verdicts.get(decoder), Some(ProbeVerdict::Disabled(_)));
        if usable && scaler.is_some_and(|scaler| self.passes(scaler, true, || probe::decoder(&both, dir))) {
            return Some(both);
        }
        self.passes(decoder, true, || probe::decoder(&alone, dir)).then_some(alone)
    }

    fn passes(
        &mut self,
        element: &str,
        hardware: bool,
        run_probe: impl FnOnce() -> Result<(), Failure>,
    ) -> bool {
        if !plugins::is_installed(element) {
            return false;
        }
        let verdict = self.verdicts.entry(element.to_owned()).or_insert_with(|| {
            if hardware {
                tell::<()>(WorkerMessage::Trying(element.to_owned()));
            }
            let verdict = run_probe()
                .map_or_else(|why| ProbeVerdict::Failed(why.to_string()), |()| ProbeVerdict::Passed);
            // What fails software, such as a full disk, may well be gone by the next job.
            if hardware || matches!(verdict, ProbeVerdict::Passed) {
                tell::<()>(WorkerMessage::Tried(element.to_owned(), verdict.clone()));
            }
            verdict
        });
        matches!(verdict, ProbeVerdict::Passed)
    }

    fn no_encoder(&self, candidates: &[&Quirks]) -> Failure {
        let faults = candidates.iter().filter_map(|quirks| match self.verdicts.get(quirks.encoder) {
            Some(ProbeVerdict::Failed(why)) => Some(format!("{} failed its trial: {why}", quirks.encoder)),
            None if !quirks.hardware || candidates.len() == 1 => {
                Some(format!("{} is not installed", quirks.encoder))
            }
            _ => None,
        });
        Failure::Worker(format!("no H.264 encoder works: {}", faults.collect::<Vec<_>>().join("; ")))
    }

    pub fn in_software(self) -> ElementSelector {
        ElementSelector { software_only: true, ..self }
    }
}
