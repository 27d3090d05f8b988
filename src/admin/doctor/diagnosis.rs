//! The outcome of one check, with its remedy.

use std::fmt;

use serde::Serialize;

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
    pub fn ok(name: &'static str, detail: impl Into<String>) -> Diagnosis {
        Diagnosis { name, verdict: Verdict::Ok, detail: detail.into(), mend: None }
    }

    pub fn warn(name: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Diagnosis {
        Diagnosis { verdict: Verdict::Warn, mend: Some(mend.into()), ..Diagnosis::ok(name, detail) }
    }

    pub fn fail(name: &'static str, detail: impl Into<String>, mend: impl Into<String>) -> Diagnosis {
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
