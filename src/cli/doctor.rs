//! `vedge doctor`: check this box, and say how to mend each fault.

use anyhow::{Result, ensure};
use serde_json::json;

use super::operate::ask;
use super::output::Json;
use crate::admin::control::{Connection, ControlRequest};
use crate::admin::doctor::{self, Verdict};
use crate::system::DataDir;

pub async fn run(json: Json, data: &DataDir) -> Result<()> {
    let pairs = ask(data, &ControlRequest::Settings, || super::config::stored(data));
    // Whatever keeps the daemon from answering has kept it from giving its settings too, and shows there.
    let status = Connection::open(data, &ControlRequest::Status)
        .ok()
        .flatten()
        .and_then(|mut daemon| daemon.reply().ok());
    let checks = doctor::examine(data, pairs, status).await?;
    let lines: Vec<_> = checks.iter().map(ToString::to_string).collect();
    json.report(&json!({ "checks": checks }), lines.join("\n"))?;
    let failed = checks.iter().filter(|check| check.verdict == Verdict::Fail).count();
    ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}
