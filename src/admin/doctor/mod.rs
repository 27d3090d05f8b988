//! `doctor`: what is wrong with this box, and how to mend it.

mod diagnosis;
mod machine;
mod media;
mod network;
mod wordnet;

pub use diagnosis::Verdict;

use super::status::Status;
use crate::config::{Pairs, Settings};
use crate::system::DataDir;
use diagnosis::Diagnosis;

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
    let settings = std::sync::Arc::new(settings);
    checks.extend(media::checks(&settings).await);
    checks.extend([machine::disk(data, &settings, status.as_ref()), machine::throttle(&settings)]);
    checks.push(wordnet::check(&settings));
    let (origins, dates) = network::origins(&settings).await;
    checks.push(machine::clock(&dates));
    checks.extend(origins);
    checks.extend(network::peers(&settings, status.as_ref()).await);
    Ok(checks)
}
