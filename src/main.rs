mod analysis;
mod cli;
mod config;
mod media;
mod policy;

fn main() -> std::process::ExitCode {
    cli::main()
}
