//! Checking, in the background, the layers of a release that stored them unchecked.

use std::sync::Arc;

use crate::config::Settings;
use crate::media::{self, Extent, Failure, JobLimits, Pause};
use crate::policy::Layer;
use crate::store::{Audit, Bin, Blob, Store};
use crate::system::run_blocking;

/// Drops each layer that fails. Those that pass keep their bytes, and so their pinned URLs.
pub async fn check_stored(
    store: &Arc<Store>,
    settings: &Settings,
    bin: &Arc<Bin>,
    audit: Audit,
    pause: Pause,
) -> Result<(), Failure> {
    let (_busy, layers) = (bin.busy(), bin.unchecked_layers());
    let original = bin.layer(Layer::Org).filter(|_| audit == Audit::AgainstSource);
    let blobs: Vec<Arc<Blob>> = layers.iter().map(|(blob, _)| blob.clone()).chain(original).collect();
    let (reader, owner) = (store.clone(), bin.clone());
    let locate = move |blob: &Arc<Blob>| {
        Some(Extent {
            path: reader.checker.checked_path(&owner, blob, 0..blob.len)?,
            offset: 0,
            len: blob.len,
        })
    };
    let files: Option<Vec<Extent>> = run_blocking(move || blobs.iter().map(locate).collect()).await;
    let mut files = files.ok_or_else(|| Failure::Worker("a blob left the cache first".to_owned()))?;
    let source = files.split_off(layers.len()).pop();

    // Only a `base` of the small profile is smaller than `mid`, and the others are not meant to be sharp.

    let mid_height = bin.made(Layer::Mid).map_or(settings.mid_height.0, |(_, mid)| mid.height);
    let stylised =
        layers.iter().map(|(blob, made)| blob.part.layer() == Layer::Base && made.height >= mid_height);
    let limits = JobLimits { deadline: settings.layers_deadline.0, memory: settings.layers_memory.0 };
    let flaws =
        media::verify_layers(source, files.into_iter().zip(stylised).collect(), limits, pause).await?;
    for ((blob, _), flaw) in layers.iter().zip(flaws) {
        if let Some(flaw) = flaw {
            tracing::warn!(path = bin.path(), layer = %blob.part, flaw, "dropped a layer that is not faithful");
            store.bins.drop_blob(bin, blob);
        }
    }
    store.bins.edit_notes(bin, |notes| notes.audit = Some(audit));
    Ok(())
}
