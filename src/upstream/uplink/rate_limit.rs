//! Limits on bytes a second, each shared by any number of fetches.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::ByteRate;

/// Timers fire late. A flow that is back within this time has not been idle, and loses nothing.
const SLACK: Duration = Duration::from_millis(20);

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

    pub fn rate(&self) -> Option<ByteRate> {
        self.0.lock().rate
    }

    fn book(&self, bytes: usize) -> Option<(ByteRate, Instant)> {
        let (mut budget, now) = (self.0.lock(), Instant::now());
        let rate = budget.rate?;
        let start = budget.paid_at.filter(|&at| at + SLACK > now).unwrap_or(now);
        Some((rate, *budget.paid_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate.0 as f64))))
    }

    /// Waits until `bytes` are paid for, or the rate is changed.
    pub async fn pay(&self, bytes: usize) {
        let Some((rate, paid_at)) = self.book(bytes) else { return };
        while Instant::now() < paid_at && self.rate() == Some(rate) {
            tokio::time::sleep_until(paid_at.min(Instant::now() + Duration::from_secs(1))).await;
        }
    }
}

/// A limit under which viewers take turns, however many connections each has.
#[derive(Default)]
pub struct FairLimiter {
    pub limiter: RateLimiter,
    turns: Mutex<HashMap<u64, Weak<tokio::sync::Mutex<()>>>>,
}

impl FairLimiter {
    /// How many are waiting to pay.
    pub fn viewers(&self) -> usize {
        self.turns.lock().values().filter(|turn| turn.strong_count() > 0).count()
    }

    pub async fn pay(&self, viewer: u64, bytes: usize) {
        let turn = {
            let mut turns = self.turns.lock();
            turns.get(&viewer).and_then(Weak::upgrade).unwrap_or_else(|| {
                let turn = Arc::default();
                turns.retain(|_, turn| turn.strong_count() > 0);
                turns.insert(viewer, Arc::downgrade(&turn));
                turn
            })
        };
        let _turn = turn.lock().await;
        self.limiter.pay(bytes).await;
    }
}
