//! The command line.

pub mod layers;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Write a video's mid and base layers
    Layers(layers::Args),
    #[command(hide = true)]
    DemoClips { dir: PathBuf },
    #[command(hide = true)]
    Worker,
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Worker => return crate::media::worker_main(),
        Command::Layers(args) => block_on(layers::run(args)),
        Command::DemoClips { dir } => block_on(async {
            println!("{:?}", crate::media::make_demo_clips(&dir).await?);
            Ok(())
        }),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("vedge: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn block_on(task: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(task)
}
