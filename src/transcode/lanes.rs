//! When a job may run: one at a time in the background while the box is not throttled, and two more for
//! waiting viewers.

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::throttle::ThrottleReason;
use crate::config::Settings;
use crate::media::Pause;
use crate::system::resources::Machine;

/// There are two, so that a viewer never waits behind a film that nobody is waiting for.
pub struct Lanes {
    background: Semaphore,
    urgent: Semaphore,
    throttle: watch::Sender<Option<ThrottleReason>>,
    /// As last read.
    pub celsius: Mutex<Option<f32>>,
}

impl Default for Lanes {
    fn default() -> Lanes {
        Lanes {
            background: Semaphore::new(1),
            urgent: Semaphore::new(2),
            throttle: watch::Sender::new(None),
            celsius: Mutex::default(),
        }
    }
}

impl Lanes {
    pub fn throttle(&self) -> Option<ThrottleReason> {
        *self.throttle.borrow()
    }

    /// Reads the sensors, and holds back or lets go of background layer work. Blocks.
    pub fn read_sensors(&self, settings: &Settings) {
        let machine = Machine::read();
        *self.celsius.lock() = machine.celsius;
        self.throttle.send_if_modified(|throttle| {
            let before = std::mem::replace(throttle, ThrottleReason::of(&machine, settings, *throttle));
            match throttle {
                _ if *throttle == before => return false,
                Some(throttle) => tracing::info!(%machine, "layer work is held back by {}", throttle.name()),
                None => tracing::info!("layer work resumes"),
            }
            true
        });
    }

    /// Runs `work` in its turn. While `hurried` is set, it may take the urgent lane, and is not paused.
    pub async fn run<F: Future>(
        &self,
        mut hurried: watch::Receiver<bool>,
        work: impl FnOnce(Pause) -> F,
    ) -> F::Output {
        let background_lane = async {
            let lane = self.background.acquire().await;
            let _ = self.throttle.subscribe().wait_for(Option::is_none).await;
            lane
        };
        let urgent_lane = async {
            loop {
                if hurried.wait_for(|hurried| *hurried).await.is_err() {
                    std::future::pending::<()>().await;
                }
                let lane = self.urgent.acquire().await;
                if *hurried.borrow() {
                    return lane;
                }
            }
        };
        let _lane = tokio::select! {
            lane = background_lane => lane,
            lane = urgent_lane => lane,
        };
        let (pause, paused) = watch::channel(false);
        tokio::select! {
            output = work(Pause::new(paused)) => output,
            never = self.pause_while_throttled(hurried, pause) => match never {},
        }
    }

    pub async fn run_in_background<F: Future>(&self, work: impl FnOnce(Pause) -> F) -> F::Output {
        self.run(watch::channel(false).1, work).await
    }

    async fn pause_while_throttled(
        &self,
        mut hurried: watch::Receiver<bool>,
        pause: watch::Sender<bool>,
    ) -> std::convert::Infallible {
        let mut throttle = self.throttle.subscribe();
        loop {
            let is_throttled = throttle.borrow_and_update().is_some_and(ThrottleReason::pauses);
            pause.send_replace(!*hurried.borrow_and_update() && is_throttled);
            tokio::select! {
                Ok(()) = throttle.changed() => {}
                Ok(()) = hurried.changed() => {}
                else => std::future::pending().await,
            }
        }
    }
}
