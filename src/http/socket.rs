//! A TCP socket, which sends mapped bytes with `sendfile`.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::line::SocketStats;
use super::mapping::{self, MappedFile};
use crate::system::clock::tick;

/// Below this, one `writev` of head and body is cheaper than a second system call.
const SENDFILE_FROM: usize = 32 * 1024;
/// How much is checked, and read from disk if need be, ahead of a slow viewer.
const SLOW_STEP: usize = 256 * 1024;

pub struct Socket {
    tcp: TcpStream,
    pub line: Arc<SocketStats>,
    /// When the mapped bytes now being sent began to go out. The store saw them in memory then,
    /// but a slow viewer gives them time to leave it.
    sending_since: Option<u32>,
    reading_ahead: Option<JoinHandle<io::Result<()>>>,
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Socket {
        Socket {
            line: Arc::new(SocketStats::new(tcp.as_raw_fd())),
            tcp,
            sending_since: None,
            reading_ahead: None,
        }
    }

    fn poll_send(
        &self,
        cx: &mut Context<'_>,
        send: impl Fn() -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.tcp.poll_write_ready(cx))?;
            match self.tcp.try_io(Interest::WRITABLE, &send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_send_file(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        place: MappedFile,
    ) -> Poll<io::Result<usize>> {
        let now = tick();
        let mut len = bytes.len();
        if now.wrapping_sub(*self.sending_since.get_or_insert(now)) > 1 {
            len = len.min(SLOW_STEP);
            ready!(self.tcp.poll_write_ready(cx))?;
            ready!(self.poll_resident(cx, &bytes[..len], &place))?;
        }
        let sent = ready!(self.poll_send(cx, || {
            let mut offset = place.offset as i64;
            Ok(nix::sys::sendfile::sendfile64(&self.tcp, &*place.file, Some(&mut offset), len)?)
        }))?;
        if bytes.len() - sent < SENDFILE_FROM {
            self.sending_since = None;
        }
        Poll::Ready(Ok(sent))
    }

    fn poll_resident(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        place: &MappedFile,
    ) -> Poll<io::Result<()>> {
        if self.reading_ahead.is_none() && mapping::is_resident(bytes) {
            return Poll::Ready(Ok(()));
        }
        let reading = self.reading_ahead.get_or_insert_with(|| {
            let (place, len) = (place.clone(), bytes.len());
            tokio::task::spawn_blocking(move || place.file.read_exact_at(&mut vec![0; len], place.offset))
        });
        let outcome = ready!(Pin::new(reading).poll(cx));
        self.reading_ahead = None;
        Poll::Ready(outcome?)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.line.hang_up();
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let mut large = parts.iter().enumerate().filter(|(_, part)| part.len() >= SENDFILE_FROM);
        match large.find_map(|(index, part)| Some((index, mapping::locate(part)?))) {
            None => Pin::new(&mut this.tcp).poll_write_vectored(cx, parts),
            Some((0, place)) => this.poll_send_file(cx, &parts[0], place),
            // The head waits in the kernel to share a packet with the body that follows.
            Some((index, _)) => this.poll_send(cx, || {
                SockRef::from(&this.tcp)
                    .send_vectored_with_flags(&parts[..index], libc::MSG_MORE | libc::MSG_NOSIGNAL)
            }),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().tcp).poll_shutdown(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().tcp).poll_read(cx, buffer)
    }
}
