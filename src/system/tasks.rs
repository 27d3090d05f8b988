//! Starting tasks. Their types are erased here, since tokio's code for a task is some 10 kB, and
//! would be compiled again for every place that starts one.

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// Runs `work` to its end, whether or not the handle is kept.
pub fn spawn(work: impl Future + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(work.map(drop).boxed())
}

/// Runs disk or database work off the event loop.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (tell, mut told) = oneshot::channel();
    let work: Box<dyn FnOnce() + Send> = Box::new(move || _ = tell.send(work()));
    if let Err(Ok(panic)) = tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        std::panic::resume_unwind(panic);
    }
    match told.try_recv() {
        Ok(value) => value,
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}
