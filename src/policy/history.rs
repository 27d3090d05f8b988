//! When a bin was asked for, on a clock that counts all requests to the cache.

/// A number in five bytes, which saturates at a little over 10^12. There are seven in each of up
/// to millions of bins.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct U40([u8; 5]);

impl U40 {
    pub const MAX: u64 = (1 << 40) - 1;

    pub fn new(number: u64) -> U40 {
        let [a, b, c, d, e, ..] = number.min(U40::MAX).to_le_bytes();
        U40([a, b, c, d, e])
    }

    pub fn get(self) -> u64 {
        let [a, b, c, d, e] = self.0;
        u64::from(u32::from_le_bytes([a, b, c, d])) | u64::from(e) << 32
    }
}

/// Kept under every policy, so that a change of policy finds all that it needs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct History {
    /// When it last became resident.
    pub came: U40,
    /// The last two requests, or zero for none.
    pub last: U40,
    pub before_last: U40,
    /// Since it came, with the one that brought it.
    pub requests: u32,
}

impl History {
    pub(super) fn note(&mut self, now: u64) {
        (self.before_last, self.last) = (self.last, U40::new(now));
        self.requests = self.requests.saturating_add(1);
    }

    /// A bin that was fetched ahead counts as asked for once, when it came.
    pub(super) fn uses(&self) -> u32 {
        self.requests.max(1)
    }

    pub(super) fn used_at(&self) -> u64 {
        self.last.get().max(self.came.get())
    }
}
