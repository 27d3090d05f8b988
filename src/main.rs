mod config;
mod media;
mod policy;

fn main() {}
