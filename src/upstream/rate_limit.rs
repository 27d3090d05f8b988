//! Limits on bytes a second, each shared by any number of fetches.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::ByteRate;

#[derive(Default)]
pub struct RateLimiter(Mutex<Budget>);

#[derive(Default)]
struct Budget {
    rate: Option<ByteRate>,
    /// When all bytes so far will have been paid for. Time left unused is not saved up.
    paid_at: Option<Instant>,
}

impl RateLimiter {
    pub fn set_rate(&self, rate: Option<ByteRate>) {
        let mut budget = self.0.lock();
        if budget.rate != rate {
            *budget = Budget { rate, paid_at: None };
        }
    }

    fn book(&self, bytes: usize) -> Option<Instant> {
        let mut budget = self.0.lock();
        let cost = Duration::from_secs_f64(bytes as f64 / budget.rate?.0 as f64);
        budget.paid_at = budget.paid_at.max(Some(Instant::now())).map(|start| start + cost);
        budget.paid_at
    }

    /// How long bytes booked now would wait.
    pub fn backlog(&self) -> Duration {
        self.0.lock().paid_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }
}

/// The limits that one fetch keeps to. A viewer's has none.
#[derive(Clone, Default)]
pub struct RateLimits(Vec<Arc<RateLimiter>>);

impl RateLimits {
    pub fn with(mut self, limiter: Arc<RateLimiter>) -> RateLimits {
        self.0.push(limiter);
        self
    }

    pub fn is_background(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn is_limited(&self) -> bool {
        self.0.iter().any(|limiter| limiter.0.lock().rate.is_some())
    }

    /// Waits until `bytes` are paid for.
    pub async fn pay(&self, bytes: usize) {
        if let Some(paid_at) = self.0.iter().filter_map(|limiter| limiter.book(bytes)).max() {
            tokio::time::sleep_until(paid_at).await;
        }
    }
}
