//! The `vedge` command.

fn main() -> std::process::ExitCode {
    vedge::main()
}
