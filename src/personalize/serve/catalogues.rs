//! Keeping every origin's catalogue: in memory, and on disk apart from the cache, which never evicts it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::{BoxFuture, FutureExt, Shared, join_all};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use parking_lot::Mutex;

use super::index::CatalogueIndex;
use crate::cache::may_be_kept;
use crate::config::{LiveSettings, Settings};
use crate::http::range::Wanted;
use crate::library::{self, CATALOGUE, Catalogue};
use crate::policy::BinId;
use crate::request::{RequestContext, Resource};
use crate::system::{DataDir, run_blocking, spawn};
use crate::upstream::{Class, Upstream};

/// About 50,000 segments.
const LARGEST: usize = 32 << 20;
/// How long a plan waits for origins to confirm what is kept, and for those that have not been heard
/// yet once another has.
const TIMEOUT: Duration = Duration::from_millis(100);
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
/// While there is no library, origins are asked at most this often.
const RETRY: Duration = Duration::from_millis(500);

/// One round of asking all origins, which runs on whether or not anybody waits.
type Check = Shared<BoxFuture<'static, ()>>;

pub struct Catalogues {
    settings: LiveSettings,
    upstream: Arc<Upstream>,
    folder: PathBuf,
    index: ArcSwapOption<CatalogueIndex>,
    /// Held through disk work, so never taken on the event loop.
    kept: Mutex<HashMap<BinId, Catalogue>>,
    /// The headers that ask for a catalogue only if it is not the one kept.
    conditions: Mutex<HashMap<BinId, HeaderMap>>,
    /// The latest check, when it began, and under which settings.
    check: Mutex<Option<(Check, Instant, Arc<Settings>)>>,
}

/// Where catalogues may be: in each of the library folders, at each route.
fn homes(settings: &Settings) -> Vec<Resource> {
    let pairs =
        settings.routes.iter().flat_map(|route| settings.libraries.iter().map(move |folder| (route, folder)));
    let homes = pairs.filter_map(|(route, folder)| {
        let names: Vec<&str> = folder.split('/').filter(|name| !name.is_empty()).chain([CATALOGUE]).collect();
        Resource::at_edge(settings, &route.host, &format!("{}/{}", route.prefix, names.join("/"))).ok()
    });
    homes.collect()
}

impl Catalogues {
    pub fn new(settings: LiveSettings, upstream: Arc<Upstream>, data: &DataDir) -> Catalogues {
        let (index, kept, conditions, check) = Default::default();
        Catalogues {
            settings,
            upstream,
            folder: data.path().join("catalogues"),
            index,
            kept,
            conditions,
            check,
        }
    }

    /// As current as the origins can make it without keeping a viewer waiting.
    pub async fn index(self: &Arc<Self>) -> Arc<CatalogueIndex> {
        let (index, settings) = (self.current_index().await, self.settings.get());
        let fresh_for = if index.offers.is_empty() { RETRY } else { settings.plan_refresh };
        let latest = self.check.lock().clone();
        let check = match latest.filter(|(.., under)| Arc::ptr_eq(under, &settings)) {
            Some((check, ..)) if check.peek().is_none() && index.offers.is_empty() => check,
            Some((check, began, _)) if check.peek().is_none() || began.elapsed() < fresh_for => return index,
            _ => self.check_catalogues(),
        };
        let timeout = if index.offers.is_empty() { FIRST_TIMEOUT } else { TIMEOUT };
        if tokio::time::timeout(timeout, check.clone()).await.is_err()
            && self.current_index().await.offers.is_empty()
        {
            check.await;
        }
        self.current_index().await
    }

    async fn current_index(self: &Arc<Self>) -> Arc<CatalogueIndex> {
        match self.index.load_full().filter(|index| Arc::ptr_eq(&index.settings, &self.settings.get())) {
            Some(index) => index,
            None => {
                let catalogues = self.clone();
                run_blocking(move || catalogues.rebuild_index()).await
            }
        }
    }

    /// Asks for every catalogue.
    pub fn round(self: &Arc<Self>, class: Class) -> impl Future<Output = ()> + use<> {
        let (catalogues, homes) = (self.clone(), homes(&self.settings.get()));
        async move {
            let check = async |home: Resource| {
                if let Err(error) = catalogues.check_catalogue(&home, class).await {
                    tracing::debug!(catalogue = home.key, "not renewed: {error:#}");
                }
            };
            join_all(homes.into_iter().map(check)).await;
        }
    }

    fn check_catalogues(self: &Arc<Self>) -> Check {
        let (settings, check) = (self.settings.get(), self.round(Class::Viewer).boxed().shared());
        spawn(check.clone());
        *self.check.lock() = Some((check.clone(), Instant::now(), settings));
        check
    }

    /// Only an origin that says that its catalogue is gone, or is not for everyone, takes it away.
    async fn check_catalogue(self: &Arc<Self>, home: &Resource, class: Class) -> Result<()> {
        let ctx = RequestContext::own(self.settings.get(), home.clone(), class.into());
        let mut request = ctx.origin_get(&self.upstream.node_name, Wanted::Whole);
        request.headers.extend(self.conditions.lock().get(&home.id).cloned().unwrap_or_default());
        request.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        let reply = self.upstream.fetch(&request, &ctx.settings).await?;
        let json = match reply.status {
            StatusCode::NOT_MODIFIED => return Ok(()),
            StatusCode::NOT_FOUND | StatusCode::GONE | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                None
            }
            StatusCode::OK if !may_be_kept(&ctx, &reply) => None,
            StatusCode::OK => Some(reply.body.gather(LARGEST).await?.ok().context("it is too large")?),
            status => bail!("the origin answers {status}"),
        };
        let (catalogues, id) = (self.clone(), home.id);
        let tags =
            [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
        let condition =
            tags.into_iter().find_map(|(tag, condition)| Some((condition, reply.headers.get(tag)?.clone())));
        let conditions = condition.filter(|_| json.is_some()).into_iter().collect();
        run_blocking(move || catalogues.keep_catalogue(id, json)).await?;
        self.conditions.lock().insert(id, conditions);
        Ok(())
    }

    /// Blocks.
    fn keep_catalogue(&self, id: BinId, json: Option<Bytes>) -> Result<()> {
        let (path, mut kept) = (self.catalogue_path(id), self.kept.lock());
        let saved = fs::read(&path).ok();
        if saved.as_deref() == json.as_deref() && kept.contains_key(&id) == json.is_some() {
            return Ok(());
        }
        let saving = match json {
            Some(json) => {
                // Some servers answer any path with a page, and that is worth no warning.
                let complain = |error: &anyhow::Error| {
                    if json.starts_with(b"{") {
                        tracing::warn!("an origin's catalogue is not used: {error:#}");
                    }
                };
                kept.insert(id, Catalogue::parse(&json).inspect_err(complain)?);
                let made = path.parent().map_or(Ok(()), fs::create_dir_all);
                made.map_err(Into::into).and_then(|()| library::write_whole(&path, &json))
            }
            None => {
                kept.remove(&id);
                fs::remove_file(&path).map_err(Into::into)
            }
        };
        if let Err(error) = saving {
            tracing::warn!("a catalogue's change will not outlast a restart: {error:#}");
        }
        drop(kept);
        self.rebuild_index();
        Ok(())
    }

    /// Blocks.
    fn rebuild_index(&self) -> Arc<CatalogueIndex> {
        let mut kept = self.kept.lock();
        let settings = self.settings.get();
        let homes = homes(&settings);
        for home in &homes {
            if !kept.contains_key(&home.id) {
                let saved =
                    fs::read(self.catalogue_path(home.id)).ok().and_then(|json| Catalogue::parse(&json).ok());
                kept.extend(saved.map(|catalogue| (home.id, catalogue)));
            }
        }
        let index = Arc::new(CatalogueIndex::stock(
            settings,
            homes.iter().filter_map(|home| Some((home, kept.get(&home.id)?))),
        ));
        self.index.store(Some(index.clone()));
        index
    }

    fn catalogue_path(&self, id: BinId) -> PathBuf {
        self.folder.join(format!("{id}.json"))
    }
}
