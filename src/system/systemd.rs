//! Talking to systemd. Without it, all of this does nothing.

use std::net::TcpListener;
use std::os::fd::FromRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

pub use sd_notify::{NotifyState, watchdog_enabled};

pub fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "cannot notify systemd");
    }
}

pub fn notify_reloading() {
    notify(
        &[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>(),
    );
}

/// The sockets that systemd holds open for us, so that a restart refuses no connection.
#[derive(Default)]
pub struct Sockets {
    pub http: Vec<TcpListener>,
    pub https: Vec<TcpListener>,
    pub admin: Vec<TcpListener>,
}

impl Sockets {
    /// Each goes by its `FileDescriptorName`. One with any other name is for viewers.
    pub fn take() -> Result<Sockets> {
        static TAKEN: AtomicBool = AtomicBool::new(false);
        let mut sockets = Sockets::default();
        if TAKEN.swap(true, Relaxed) {
            return Ok(sockets);
        }
        for (descriptor, name) in
            sd_notify::listen_fds_with_names().context("cannot take the sockets from systemd")?
        {
            // SAFETY: systemd passed this descriptor to this process, and it is taken only once.
            let socket = unsafe { TcpListener::from_raw_fd(descriptor) };
            match name.as_str() {
                "https" => sockets.https.push(socket),
                "admin" => sockets.admin.push(socket),
                _ => sockets.http.push(socket),
            }
        }
        Ok(sockets)
    }
}

/// Whether standard error leads to the journal, which can take fields as well as text.
pub fn logs_to_journal() -> bool {
    let stream =
        std::fs::metadata("/proc/self/fd/2").map(|stream| format!("{}:{}", stream.dev(), stream.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}
