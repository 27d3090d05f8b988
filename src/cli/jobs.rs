//! `jobs`: lists and cancels prefetch orders.

use anyhow::{Result, ensure};
use serde_json::json;

use super::operate::{ask, require_data_folder};
use super::output::Json;
use crate::admin::control::ControlRequest;
use crate::config::ByteCount;
use crate::system::DataDir;
use crate::titles::{Job, JobId, JobReport, OrderDb};

#[derive(clap::Args)]
pub struct JobsArgs {
    #[command(subcommand)]
    command: Option<JobsCommand>,
    #[command(flatten)]
    json: Json,
}

#[derive(clap::Subcommand)]
enum JobsCommand {
    /// List the jobs that are under way, and the last that have ended
    List,
    /// Stop jobs; what they have fetched stays
    Cancel {
        #[arg(value_name = "JOB", required_unless_present = "all")]
        jobs: Vec<JobId>,
        /// All that have not ended
        #[arg(long, conflicts_with = "jobs")]
        all: bool,
    },
}

pub fn run(JobsArgs { command, json }: JobsArgs, data: &DataDir) -> Result<()> {
    let known: Vec<JobReport> = ask(data, &ControlRequest::Jobs, || {
        require_data_folder(data)?;
        Ok(OrderDb::open(data)?.1.iter().map(Job::report).collect())
    })?;
    let Some(JobsCommand::Cancel { mut jobs, all }) = command else {
        let heading = format!("{:>4}  {:<9} {:>11} {:>9}  URL", "JOB", "STATE", "TITLES", "BYTES");
        let rows = [heading].into_iter().chain(known.iter().flat_map(rows));
        return json.report(&known, rows.collect::<Vec<_>>().join("\n"));
    };
    let open: Vec<JobId> = known.iter().filter(|job| !job.state.is_over()).map(|job| job.id).collect();
    jobs.extend(open.iter().filter(|_| all));
    jobs.sort_unstable();
    jobs.dedup();
    for id in &jobs {
        ensure!(known.iter().any(|job| job.id == *id), "there is no job {id}");
        ensure!(open.contains(id), "job {id} has already ended");
    }
    for &id in &jobs {
        ask(data, &ControlRequest::Cancel(id), || OrderDb::open(data)?.0.cancel(id))?;
    }
    let plural = if jobs.len() == 1 { "" } else { "s" };
    json.report(&json!({ "cancelled": jobs }), format!("cancelled {} job{plural}", jobs.len()))
}

fn rows(job: &JobReport) -> Vec<String> {
    let (state, titles) =
        (format!("{:?}", job.state).to_lowercase(), format!("{} of {}", job.fetched, job.titles));
    let url = job.current.as_ref().map_or(&job.first_url, |title| &title.url);
    let pin = if job.pin == Some(true) { "  (pin)" } else { "" };
    let mut remarks: Vec<String> = job.waiting.iter().map(|wait| format!("waiting {}", wait.cause)).collect();
    for title in &job.troubled {
        remarks.extend(title.error.iter().map(|error| format!("failed {}: {error}", title.url)));
        remarks.extend(
            title.offline_faults.iter().map(|fault| format!("{} would not play offline: {fault}", title.url)),
        );
    }
    let row = format!("{:>4}  {state:<9} {titles:>11} {:>9}  {url}{pin}", job.id, ByteCount(job.bytes));
    [row].into_iter().chain(remarks.into_iter().map(|remark| format!("      {remark}"))).collect()
}
