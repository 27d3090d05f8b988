//! What the kernel knows of a connection, for those who do not own its socket.

use std::fmt;
use std::os::fd::RawFd;

use parking_lot::Mutex;

/// From Linux's `asm-generic/socket.h`. The `libc` crate lacks it.
const SO_BUF_LOCK: libc::c_int = 72;

type Farewell = Box<dyn FnOnce(TcpReading) + Send>;

#[derive(Default)]
pub struct SocketStats {
    /// Taken away before the socket is closed.
    socket: Mutex<Option<RawFd>>,
    farewell: Mutex<Option<Farewell>>,
}

/// From `TCP_INFO`, in bytes and seconds. Counts and times run from the connection's start.
#[derive(Clone, Copy, Debug, Default)]
pub struct TcpReading {
    pub acknowledged: u64,
    pub received: u64,
    pub in_flight: u64,
    pub unsent: u64,
    pub congestion_window: u64,
    pub round_trip: f64,
    pub least_round_trip: f64,
    /// As a receiver sees it, with any queue.
    pub receiving_round_trip: f64,
    /// In bit/s, unless the sender was too slow to show it.
    pub delivery_rate: Option<f64>,
    /// Time with bytes under way, and the part of it in which the viewer had no room for more.
    pub busy: f64,
    pub window_limited: f64,
}

impl TcpReading {
    pub fn backlog(&self) -> u64 {
        self.in_flight + self.unsent
    }

    /// By the offsets in Linux's `struct tcp_info`, which only ever grows. The C libraries' copies
    /// of it stop short of these fields.
    fn of(info: &[u8; 216]) -> TcpReading {
        let word = |at: usize| u64::from(u32::from_ne_bytes(std::array::from_fn(|i| info[at + i])));
        let long = |at: usize| u64::from_ne_bytes(std::array::from_fn(|i| info[at + i]));
        let (segment, seconds) = (word(16), |micros: u64| micros as f64 / 1e6);
        let is_app_limited = info[7] & if cfg!(target_endian = "little") { 1 } else { 0x80 } != 0;
        TcpReading {
            acknowledged: long(120),
            received: long(128),
            // Whole segments would overstate it where they are large, as on loopback.
            in_flight: long(200).saturating_sub(long(208)).saturating_sub(long(120)).min(word(24) * segment),
            unsent: word(144),
            congestion_window: word(80) * segment,
            round_trip: seconds(word(68)),
            receiving_round_trip: seconds(word(92)),
            // It is all ones until the first is measured.
            least_round_trip: seconds(word(148).min(word(68))),
            delivery_rate: (!is_app_limited).then(|| long(160) as f64 * 8.0),
            busy: seconds(long(168)),
            window_limited: seconds(long(176)),
        }
    }
}

impl SocketStats {
    pub(super) fn new(socket: RawFd) -> SocketStats {
        SocketStats { socket: Mutex::new(Some(socket)), farewell: Mutex::default() }
    }

    /// `None` once the connection has ended.
    pub fn read(&self) -> Option<TcpReading> {
        let (socket, mut info) = (self.socket.lock(), [0; 216]);
        let mut len = info.len() as libc::socklen_t;
        // SAFETY: the lock keeps the descriptor open, and the kernel writes at most `len` bytes.
        let status = unsafe {
            libc::getsockopt(
                (*socket)?,
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                info.as_mut_ptr().cast(),
                &mut len,
            )
        };
        (status == 0).then(|| TcpReading::of(&info))
    }

    /// Bounds what the kernel takes in unread, and so the sender's window. `None` gives that back to the kernel.
    pub fn bound_receive_buffer(&self, bytes: Option<u64>) {
        let socket = self.socket.lock();
        let Some(socket) = *socket else { return };
        let set = |level, option, value: libc::c_int| {
            // SAFETY: the lock keeps the descriptor open, and the kernel reads just the one integer.
            unsafe {
                libc::setsockopt(socket, level, option, (&raw const value).cast(), size_of_val(&value) as _)
            }
        };
        set(
            libc::SOL_SOCKET,
            libc::SO_RCVBUF,
            bytes.and_then(|bytes| bytes.try_into().ok()).unwrap_or(libc::c_int::MAX),
        );
        // The kernel fits this to a small buffer, and does not widen it again with the buffer.
        set(libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, 1 << 30);
        if bytes.is_none() {
            // Before Linux 5.14 this fails, and the buffer stays at the largest that may be set.
            set(libc::SOL_SOCKET, SO_BUF_LOCK, 0);
        }
    }

    /// Has `tell` called with the last reading when the connection ends.
    pub fn at_end(&self, tell: impl FnOnce(TcpReading) + Send + 'static) {
        *self.farewell.lock() = Some(Box::new(tell));
    }

    pub(super) fn hang_up(&self) {
        let last = self.farewell.lock().take().and_then(|tell| Some((tell, self.read()?)));
        *self.socket.lock() = None;
        last.into_iter().for_each(|(tell, reading)| tell(reading));
    }
}

impl fmt::Debug for SocketStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Line")
    }
}
