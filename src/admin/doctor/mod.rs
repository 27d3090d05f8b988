//! `doctor`: what is wrong with this box, and how to mend it.

mod machine;
mod media;
mod network;
mod wordnet;

use std::fmt;

use serde::Serialize;

use super::status::Status;
use crate::config::{Pairs, Settings};
use crate::system::DataDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// It works, but less well than it could.
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Diagnosis {
    pub name: &'static str,
    pub verdict: Verdict,
    pub detail: String,
    pub mend: Option<String>,
}

impl Diagnosis {
    fn ok(name: &'static str, detail: impl Into<String>) -> Diagnosis {
        Diagnosis { name, verdict: Verdict::Ok, detail: detail.into(), mend: None }
    }

    fn warn(name: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Diagnosis {
        Diagnosis { verdict: Verdict::Warn, mend: Some(mend.into()), ..Diagnosis::ok(name, detail) }
    }

    fn fail(name: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Diagnosis {
        Diagnosis { verdict: Verdict::Fail, ..Diagnosis::warn(name, detail, mend) }
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warn => "WARN",
            Verdict::Fail => "FAIL",
        };
        write!(f, "{verdict:<5} {:<9} {}", self.name, self.detail)?;
        self.mend.iter().try_for_each(|mend| write!(f, "\n{:16}To mend: {mend}", ""))
    }
}

/// `pairs` are the settings in force, and `status` is the daemon's, if one is running.
pub async fn examine(
    data: &DataDir,
    pairs: anyhow::Result<Pairs>,
    status: Option<Status>,
) -> anyhow::Result<Vec<Diagnosis>> {
    let (settings, check) = match pairs.and_then(|pairs| Ok(Settings::new(&pairs)?)) {
        Ok(settings) if status.is_some() => {
            (settings, Diagnosis::ok("settings", "those of the running daemon"))
        }
        Ok(settings) => (settings, Diagnosis::ok("settings", "as stored; no daemon is running")),
        Err(error) => {
            let mend = "correct it with `vedge config`, or run this as the data folder's owner";
            (Settings::new(&Pairs::new())?, Diagnosis::fail("settings", format!("{error:#}"), mend))
        }
    };
    let mut checks = vec![check];
    checks.extend(media::checks(&settings).await);
    checks.extend([machine::disk(data, &settings, status.as_ref()), machine::strain(&settings)]);
    checks.push(wordnet::check(&settings));
    let (origins, dates) = network::origins(&settings).await;
    checks.push(machine::clock(&dates));
    checks.extend(origins);
    checks.extend(network::peers(&settings, status.as_ref()).await);
    Ok(checks)
}
