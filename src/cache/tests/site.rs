//! A cache before scripted mirrors. Its tests run on tokio's paused clock, so a wait costs no time, and
//! all delays are drawn from a seed.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use http::{Request, StatusCode, header};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::cache::found::{LookupResult, Recency};
use crate::cache::interface::Cache;
use crate::cache::peers::Peers;
use crate::cache::playbacks::Playbacks;
use crate::cache::playlist_index::{Naming, PlaylistIndex, SegmentPosition};
use crate::config::{Pairs, Settings};
use crate::http::listener::Client;
use crate::http::range::Wanted;
use crate::http::{Body, Response};
use crate::policy::BinId;
use crate::request::RequestContext;
use crate::store::Store;
use crate::system::DataDir;
use crate::upstream::{OriginError, Transport, Upstream};

/// It spans several slices.
pub const LEN: u64 = 3_500_000;
const CHUNK: u64 = 50_000;

pub fn film(span: Range<u64>) -> Vec<u8> {
    span.map(|at| (at % 251) as u8).collect()
}

/// What the first mirror does wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Refuses,
    Errs,
    NeverResponds,
    BreaksAt(u64),
    FreezesAt(u64),
}

pub struct Mirrors {
    random: SmallRng,
    pub fault: Option<Fault>,
    /// Whether it gives the film only to the cookie `paid`.
    pub is_guarded: bool,
    pub requests: usize,
    pub bytes_sent: u64,
}

struct Script(Arc<Mutex<Mirrors>>);

impl Transport for Script {
    fn send(&self, request: Request<Body>) -> BoxFuture<'static, Result<Response, OriginError>> {
        let (shared, mut mirrors) = (self.0.clone(), self.0.lock());
        mirrors.requests += 1;
        let fault = mirrors.fault.filter(|_| request.uri().host() == Some("first.test"));
        let latency = Duration::from_millis(mirrors.random.random_range(20..400));
        let is_refused =
            mirrors.is_guarded && request.headers().get(header::COOKIE).is_none_or(|cookie| cookie != "paid");
        let wanted = Wanted::of(request.headers());
        Box::pin(async move {
            sleep(latency).await;
            let status = match fault {
                Some(Fault::Refuses) => return Err(OriginError::Unreachable("refused".to_owned())),
                Some(Fault::NeverResponds) => std::future::pending().await,
                Some(Fault::Errs) => StatusCode::SERVICE_UNAVAILABLE,
                _ if is_refused => StatusCode::FORBIDDEN,
                _ => return Ok(film_response(shared, wanted, fault)),
            };
            Ok(http::Response::builder()
                .status(status)
                .header(header::CONTENT_LENGTH, 0)
                .body(Body::empty())
                .unwrap())
        })
    }
}

fn film_response(mirrors: Arc<Mutex<Mirrors>>, wanted: Wanted, fault: Option<Fault>) -> Response {
    let span = wanted.within(LEN);
    let mut response = http::Response::builder()
        .header(header::CONTENT_TYPE, "video/mp4")
        .header(header::ETAG, "\"one\"")
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::CONTENT_LENGTH, span.end - span.start);
    if wanted != Wanted::Whole {
        let range = format!("bytes {}-{}/{LEN}", span.start, span.end - 1);
        response = response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, range);
    }
    let chunks = stream::try_unfold((mirrors, span), move |(mirrors, left)| async move {
        match fault {
            _ if left.is_empty() => return Ok(None),
            Some(Fault::BreaksAt(at)) if left.start >= at => {
                return Err(std::io::ErrorKind::ConnectionReset.into());
            }
            Some(Fault::FreezesAt(at)) if left.start >= at => std::future::pending().await,
            _ => {}
        }
        let (end, pause) = (left.end.min(left.start + CHUNK), mirrors.lock().random.random_range(1..60));
        sleep(Duration::from_millis(pause)).await;
        mirrors.lock().bytes_sent += end - left.start;
        Ok(Some((Bytes::from(film(left.start..end)), (mirrors, end..left.end))))
    });
    response.body(Body::stream(chunks)).unwrap()
}

struct NoPlaylists;

impl PlaylistIndex for NoPlaylists {
    fn names(&self, _: BinId) -> bool {
        false
    }

    fn naming(&self, _: BinId, _: &str) -> Option<Naming> {
        None
    }

    fn position(&self, _: BinId) -> Option<SegmentPosition> {
        None
    }
}

pub struct Site {
    cache: Cache,
    settings: Arc<Settings>,
    pub mirrors: Arc<Mutex<Mirrors>>,
    _folder: tempfile::TempDir,
}

impl Site {
    pub fn new(seed: u64) -> Site {
        let origins = ("origin".to_owned(), "http://first.test,http://second.test".to_owned());
        let (settings, folder) =
            (Settings::new(&Pairs::from([origins])).unwrap(), tempfile::tempdir().unwrap());
        let data = DataDir::new(Some(folder.path().to_owned()));
        let store = Store::open(data.clone(), data.lock().unwrap(), &settings).unwrap();
        let random = SmallRng::seed_from_u64(seed);
        let mirrors = Arc::new(Mutex::new(Mirrors {
            random,
            fault: None,
            is_guarded: false,
            requests: 0,
            bytes_sent: 0,
        }));
        let upstream = Arc::new(Upstream::new(Box::new(Script(mirrors.clone()))));
        let peers = Arc::new(Peers::new(None, store.clone(), upstream.clone(), Arc::new(NoPlaylists)));
        let playbacks = Arc::new(Playbacks::restore(store.clone(), peers.clone()));
        let cache =
            Cache::new(&store, &upstream, Arc::new(NoPlaylists), &peers, &playbacks, Box::new(|_| {}));
        Site { cache, settings: Arc::new(settings), mirrors, _folder: folder }
    }

    pub fn draw(&self, range: Range<u64>) -> u64 {
        self.mirrors.lock().random.random_range(range)
    }

    /// Waits for some time within this many milliseconds.
    pub async fn dawdle(&self, millis: u64) {
        sleep(Duration::from_millis(self.draw(0..millis))).await;
    }

    /// The body that a viewer gets, or the status if it is no success.
    pub async fn get(&self, wanted: Wanted, cookie: Option<&str>) -> Result<Bytes, StatusCode> {
        let mut request = Request::get("/film.mp4").body(()).unwrap();
        request.headers_mut().extend(wanted.header().map(|range| (header::RANGE, range)));
        request.headers_mut().extend(cookie.map(|cookie| (header::COOKIE, cookie.parse().unwrap())));
        let client = Client { address: Ipv4Addr::LOCALHOST.into(), secure: true, line: Arc::default() };
        let ctx = Arc::new(RequestContext::read(request, client, self.settings.clone(), None).unwrap());
        let response = match self.cache.find(&ctx, Recency::Usual).await.unwrap() {
            LookupResult::Bin(found) => self.cache.send_original(&ctx, &found).await.unwrap(),
            LookupResult::Response(response) => response,
        };
        match response.status() {
            status if status.is_success() => {
                Ok(response.into_body().gather(usize::MAX).await.unwrap().unwrap_or_default())
            }
            status => Err(status),
        }
    }
}
