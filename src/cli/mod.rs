//! The commands. Exit codes: 0 done, 1 failed, 2 wrong usage.

mod analyze;
mod compare;
mod config;
mod doctor;
mod encoding;
mod generate;
mod ingest;
mod jobs;
mod knapsack;
mod layers;
mod meter;
mod operate;
mod output;
mod prefetch;
mod serve;
mod similarity;
mod simulate;
mod train;
mod url_list;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use output::block_on;

use crate::config::SettingError;
use crate::system::DataDir;
use output::{Json, WrongUsage};

/// A video cache for sites with a thin uplink
#[derive(Parser)]
#[command(name = "vedge", version)]
struct Cli {
    /// The node's data folder [default: /var/lib/vedge, or ~/.local/share/vedge for a user without it]
    #[arg(long, global = true, value_name = "DIR", env = "VEDGE_DATA")]
    data: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the edge
    Serve(serve::ServeArgs),
    /// Serve a folder, as an origin
    Origin(serve::OriginArgs),
    /// Run an origin and an edge, on generated clips or on a folder
    Demo(serve::DemoArgs),
    /// Read and change settings; a running node applies them at once
    Config(config::ConfigArgs),
    /// Show what the running node is doing
    Status(Json),
    /// List what is stored
    Ls(operate::LsArgs),
    /// Say how a request would be routed and whether it would be served from the cache, and why
    Explain(operate::ExplainArgs),
    /// Remove what is stored
    Purge(operate::PurgeArgs),
    /// Check all that is stored, and repair it
    Fsck(Json),
    /// Fetch videos and playlists ahead of their viewers
    Prefetch(prefetch::PrefetchArgs),
    /// List and cancel prefetch orders
    Jobs(jobs::JobsArgs),
    /// Issue viewer tokens
    #[command(subcommand)]
    Token(operate::TokenCommand),
    /// Check this box, and say how to mend each fault
    Doctor(Json),
    /// Find a video's shots, key frames and faces
    Analyze(analyze::AnalyzeArgs),
    /// Write a video's mid and base layers
    Layers(layers::LayersArgs),
    /// Say whether one video may stand in for another; exits 0 if so, 1 if not, 2 on trouble
    Compare(compare::CompareArgs),
    /// Try policies and capacities on a trace or a scenario
    Simulate(simulate::SimulateArgs),
    /// Learn to label video, from labelled examples
    Train(train::TrainArgs),
    /// Print the labels that a model gives a video
    Label(train::LabelArgs),
    /// Add videos to a library, from which viewers get programmes
    Ingest(ingest::IngestArgs),
    /// Print how relevant one word is to another, from 0 to 1
    Similarity(similarity::SimilarityArgs),
    /// Run the planner's solver on a benchmark instance
    #[command(hide = true)]
    Knapsack(knapsack::KnapsackArgs),
    /// Print the man page, or a shell's completions
    #[command(hide = true)]
    Generate { document: generate::Document },
    #[command(hide = true)]
    Worker,
}

pub fn main() -> ExitCode {
    let Cli { data: given, command } = Cli::parse();
    let data = DataDir::new(given.clone());
    let outcome = match command {
        Command::Worker => return crate::media::worker_main(),
        Command::Compare(args) => return compare::run(args),
        Command::Generate { document } => generate::run(document, Cli::command()),
        Command::Serve(args) => data.become_owner().and_then(|()| block_on(serve::serve(args, data))),
        Command::Origin(args) => block_on(serve::origin(args)),
        Command::Demo(args) => block_on(serve::demo(args, given)),
        Command::Layers(args) => block_on(layers::run(args)),
        Command::Analyze(args) => block_on(analyze::run(args)),
        Command::Doctor(json) => data.become_owner().and_then(|()| block_on(doctor::run(json, &data))),
        Command::Simulate(args) => simulate::run(args),
        Command::Train(args) => block_on(train::run(args)),
        Command::Label(args) => block_on(train::label(args)),
        Command::Ingest(args) => block_on(ingest::run(args)),
        Command::Similarity(args) => similarity::run(args, &data),
        Command::Knapsack(args) => knapsack::run(args),
        Command::Config(args) => config::run(args, &data),
        Command::Status(json) => operate::status(json, &data),
        Command::Ls(args) => operate::ls(args, &data),
        Command::Explain(args) => operate::explain(args, &data),
        Command::Purge(args) => operate::purge(args, &data),
        Command::Fsck(json) => operate::fsck(json, &data),
        Command::Token(command) => operate::token_command(command, &data),
        Command::Prefetch(args) => prefetch::run(args, &data),
        Command::Jobs(args) => jobs::run(args, &data),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            eprintln!("vedge: {error:#}");
            if error.is::<WrongUsage>() || error.is::<SettingError>() {
                ExitCode::from(2)
            } else {
                ExitCode::FAILURE
            }
        }
    }
}
