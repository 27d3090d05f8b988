//! The daemon's log, on standard error or, under systemd, in the journal with a field for each value.

use std::io::IsTerminal;
use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Starts the log, or changes its level. Libraries stay at `warn`: their chatter holds URLs.
pub fn set_level(level: Level) {
    let targets = Targets::new().with_default(Level::WARN).with_target(env!("CARGO_CRATE_NAME"), level);
    let handle = FILTER.get_or_init(|| {
        let (filter, handle) = reload::Layer::new(targets.clone());
        let lines = fmt::layer()
            .with_writer(std::io::stderr)
            .with_ansi(std::io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false);
        let journal = super::systemd::logs_to_journal().then(tracing_journald::layer).and_then(Result::ok);
        let lines = journal.is_none().then_some(lines);
        let journal = journal.map(|journal| journal.with_field_prefix(Some("VEDGE".to_owned())));
        tracing_subscriber::registry().with(filter).with(lines).with(journal).init();
        handle
    });
    // Fails only once the subscriber is gone, and a global one never is.
    let _ = handle.reload(targets);
}
