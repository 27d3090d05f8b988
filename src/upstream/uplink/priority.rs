//! How urgent a fetch is. One that several requests share inherits the priority of the most urgent.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::rate_limit::RateLimiter;

/// The most urgent comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// A viewer is waiting.
    #[default]
    Viewer,
    /// A viewer will need it soon.
    Lookahead,
    /// The operator asked for it.
    Operator,
    /// It may be of use one day.
    Speculation,
}

impl Class {
    pub const ALL: [Class; 4] = [Class::Viewer, Class::Lookahead, Class::Operator, Class::Speculation];

    pub fn name(self) -> &'static str {
        match self {
            Class::Viewer => "viewer",
            Class::Lookahead => "lookahead",
            Class::Operator => "operator",
            Class::Speculation => "speculation",
        }
    }
}

/// A request's own.
#[derive(Clone, Default)]
pub struct Priority {
    pub class: Class,
    /// The `--rate` of an operator's order.
    pub limiter: Option<Arc<RateLimiter>>,
}

impl From<Class> for Priority {
    fn from(class: Class) -> Priority {
        Priority { class, limiter: None }
    }
}

impl Priority {
    pub fn is_background(&self) -> bool {
        self.class != Class::Viewer
    }
}

#[derive(Default)]
struct Members {
    counts: [usize; Class::ALL.len()],
    limiter: Option<Arc<RateLimiter>>,
    /// How far the fetch has got, and where the bytes end that its viewers wait for, if that is known.
    position: u64,
    urgent_end: Option<u64>,
}

impl Members {
    fn class(&self) -> Option<Class> {
        let is_past_viewers = self.urgent_end().is_some_and(|end| end <= self.position);
        Class::ALL.into_iter().skip(is_past_viewers.into()).find(|&class| self.counts[class as usize] > 0)
    }

    fn urgent_end(&self) -> Option<u64> {
        self.urgent_end.filter(|_| self.counts[1..].iter().any(|&count| count > 0))
    }
}

/// A fetch's, which follows from the requests that wait for it.
#[derive(Clone, Default)]
pub struct SharedPriority(watch::Sender<Members>);

/// One request waits for a fetch until this is dropped.
pub struct PriorityGuard(SharedPriority, Class);

impl SharedPriority {
    /// For a fetch that serves one request, and is dropped with it.
    pub fn fixed(priority: &Priority) -> SharedPriority {
        let shared = SharedPriority::default();
        shared.add(priority);
        shared
    }

    pub fn join(&self, priority: &Priority) -> PriorityGuard {
        self.add(priority);
        PriorityGuard(self.clone(), priority.class)
    }

    fn add(&self, priority: &Priority) {
        self.edit(|members| {
            members.counts[priority.class as usize] += 1;
            members.limiter = priority.limiter.clone().or(members.limiter.take());
        });
    }

    /// `None` if nobody waits.
    pub fn class(&self) -> Option<Class> {
        self.0.borrow().class()
    }

    pub fn includes(&self, class: Class) -> bool {
        self.0.borrow().counts[class as usize] > 0
    }

    pub(super) fn limiter(&self) -> Option<Arc<RateLimiter>> {
        let members = self.0.borrow();
        members.limiter.clone().filter(|_| members.class() == Some(Class::Operator))
    }

    /// A viewer lends their priority to background work only for the bytes that they want.
    pub fn set_urgent_end(&self, end: u64) {
        self.edit(|members| members.urgent_end = members.urgent_end.max(Some(end)));
    }

    pub fn set_position(&self, position: u64) {
        self.edit(|members| members.position = position);
    }

    fn edit(&self, edit: impl FnOnce(&mut Members)) {
        self.0.send_if_modified(|members| {
            let before = (members.class(), members.urgent_end());
            edit(members);
            (members.class(), members.urgent_end()) != before
        });
    }

    /// Where a request for the bytes from `start` on must end, so as to hurry no more than viewers want.
    pub(in crate::upstream) fn urgent_end(&self, start: u64) -> Option<u64> {
        let members = self.0.borrow();
        members.urgent_end().filter(|&end| start < end && members.class() == Some(Class::Viewer))
    }

    /// Waits while the fetch is urgent only for bytes before `start`.
    pub(in crate::upstream) async fn reach(&self, start: u64) {
        let is_due = |members: &Members| {
            members.class() != Some(Class::Viewer) || members.urgent_end().is_none_or(|end| start < end)
        };
        let _ = self.0.subscribe().wait_for(is_due).await;
    }

    pub async fn wait_for(&self, holds: impl Fn(Option<Class>) -> bool) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.0.subscribe().wait_for(|members| holds(members.class())).await;
    }
}

impl Clone for PriorityGuard {
    fn clone(&self) -> PriorityGuard {
        self.0.join(&self.1.into())
    }
}

impl Drop for PriorityGuard {
    fn drop(&mut self) {
        self.0.edit(|members| {
            members.counts[self.1 as usize] -= 1;
            members.urgent_end = members.urgent_end.filter(|_| members.counts[Class::Viewer as usize] > 0);
        });
    }
}
