//! Completing the slices of which viewers have fetched only a part.

use std::sync::{Arc, Weak};

use tokio::sync::mpsc;

use super::background::{BackgroundTasks, TaskKind};
use super::fill::{Completion, Fetcher, Gap};
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::store::SLICE;
use crate::upstream::SharedPriority;

/// Runs until the fetcher is dropped.
pub async fn fill_gaps(
    mut gaps: mpsc::Receiver<Gap>,
    fetcher: Weak<Fetcher>,
    background: Arc<BackgroundTasks>,
) {
    while let Some((Gap { ctx, bin, slice }, fetcher)) = gaps.recv().await.zip(fetcher.upgrade()) {
        let start = slice as u64 * SLICE;
        let ctx = ctx.about(ctx.resource.clone(), Wanted::Whole, TaskKind::Gap.priority());
        background.submit(TaskKind::Gap, bin.id.child(&slice.to_string()), async move {
            // What is lacking is looked up only once the uplink is spare, since viewers may yet bring it.
            drop(
                fetcher
                    .sources
                    .upstream
                    .uplink
                    .admit(&ctx.resource.route, &SharedPriority::fixed(&ctx.priority))
                    .await?,
            );
            let held = fetcher.store.bins.account(bin.id).held[Layer::Org].bytes;
            match fetcher.partial.has(&bin, slice)
                && fetcher.store.bins.deserves_bytes(&bin, held + SLICE.min(bin.len()), 0.0)
            {
                true => Completion::new(&fetcher, &ctx, &bin, None, start..start + SLICE)?.finish().await,
                false => Ok(()),
            }
        });
    }
}
