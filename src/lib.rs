//! vedge: a video cache for sites with a thin uplink.
//!
//! This library exists so that the binary and the fuzzer can share its code, and offers no API.
//! `docs/developing.md` shows which of its modules may import which.

mod adapt;
mod admin;
mod analysis;
mod browse;
mod cache;
mod cli;
mod cluster;
mod config;
mod edge;
pub mod fuzz;
mod http;
mod library;
mod media;
mod personalize;
mod policy;
mod request;
mod sim;
mod store;
mod system;
mod titles;
mod transcode;
mod upstream;

pub fn main() -> std::process::ExitCode {
    cli::main()
}
