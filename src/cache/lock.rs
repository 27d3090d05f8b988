//! Request collapsing: of all requests that miss on one id, one fetches and the others wait for it.
//!
//! A waiter always wakes. If the fetch ends without a result, however that comes about, it gets `None`.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::policy::BinId;
use crate::upstream::{Priority, PriorityGuard, SharedPriority};

type Holders<T> = Arc<Mutex<HashMap<BinId, (watch::Receiver<Option<T>>, SharedPriority)>>>;

/// All waiters get a `T`.
pub struct CacheLock<T>(Holders<T>);

/// Besides the shared result, the request that does the fetching may get a `P`, which is for it alone.
pub struct Waiter<T, P> {
    shared: watch::Receiver<Option<T>>,
    private: Option<oneshot::Receiver<P>>,
    /// The fetch is as urgent as its most urgent waiter.
    pub guard: PriorityGuard,
}

/// The right and the duty to fetch. The id stays locked until this is dropped.
pub struct WritePermit<T, P> {
    held: Option<(Holders<T>, BinId)>,
    shared: watch::Sender<Option<T>>,
    private: Option<oneshot::Sender<P>>,
    pub priority: SharedPriority,
}

impl<T> Default for CacheLock<T> {
    fn default() -> Self {
        CacheLock(Arc::default())
    }
}

impl<T> CacheLock<T> {
    /// The first to come for an id also gets the permit.
    pub fn enter<P>(&self, id: BinId, priority: &Priority) -> (Waiter<T, P>, Option<WritePermit<T, P>>) {
        let mut holders = self.0.lock();
        if let Some((shared, of_fetch)) = holders.get(&id) {
            return (Waiter { shared: shared.clone(), private: None, guard: of_fetch.join(priority) }, None);
        }
        let (waiter, mut permit) = WritePermit::unshared(priority);
        holders.insert(id, (waiter.shared.clone(), permit.priority.clone()));
        permit.held = Some((self.0.clone(), id));
        (waiter, Some(permit))
    }
}

impl<T, P> WritePermit<T, P> {
    /// For a fetch that no other request may wait for.
    pub fn unshared(priority: &Priority) -> (Waiter<T, P>, WritePermit<T, P>) {
        let of_fetch = SharedPriority::default();
        let ((publisher, shared), (sender, private)) = (watch::channel(None), oneshot::channel());
        (
            Waiter { shared, private: Some(private), guard: of_fetch.join(priority) },
            WritePermit { held: None, shared: publisher, private: Some(sender), priority: of_fetch },
        )
    }

    /// Wakes the waiters. Later requests get the same result at once, for as long as the permit lives.
    pub fn publish(&mut self, shared: T, private: Option<P>) {
        if let Some((sender, private)) = self.private.take().zip(private) {
            // If that request has gone, its result goes too.
            let _ = sender.send(private);
        }
        self.shared.send_replace(Some(shared));
    }

    /// Unlocks before it wakes the waiters, so that one who must try again cannot get this result twice.
    pub fn release(mut self, shared: T, private: Option<P>) {
        self.unlock();
        self.publish(shared, private);
    }

    fn unlock(&mut self) {
        if let Some((holders, id)) = self.held.take() {
            holders.lock().remove(&id);
        }
    }
}

impl<T, P> Drop for WritePermit<T, P> {
    fn drop(&mut self) {
        self.unlock();
    }
}

impl<T: Clone, P> Waiter<T, P> {
    /// Whether it is this request that does the fetching.
    pub fn leads(&self) -> bool {
        self.private.is_some()
    }

    pub async fn result(mut self) -> Option<(T, Option<P>)> {
        let shared = self.shared.wait_for(Option::is_some).await.ok()?.clone()?;
        Some((shared, self.private.and_then(|mut private| private.try_recv().ok())))
    }
}
