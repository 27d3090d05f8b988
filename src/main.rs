//! vedge: a video cache for sites with a thin uplink.
//!
//! Imports run down this list, never up: `cli`, `admin` and `sim`; `edge`; `cache`; `library` and `personalize`; `upstream` and `cluster`;
//! `media`; `store`; `http`; `policy` and `analysis`; `config` and `system`.

mod adapt;
mod admin;
mod analysis;
mod browse;
mod cache;
mod cli;
mod cluster;
mod config;
mod edge;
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

fn main() -> std::process::ExitCode {
    cli::main()
}
