//! The scheduler before a model of a link, on tokio's paused clock. The origin sends all that is asked
//! for without waiting to be read, as a satellite link's accelerator does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{TryStreamExt, stream};
use http::{Method, Request, StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::config::{ByteRate, Pairs, Settings};
use crate::http::range::Wanted;
use crate::http::{Body, Response};
use crate::system::spawn;

const PACKET: u64 = 4000;
/// Bytes a second, and milliseconds of round trip.
const LINKS: [(u64, u64); 3] = [(125_000, 600), (250_000, 1200), (2_500_000, 40)];

fn content(span: std::ops::Range<u64>) -> Vec<u8> {
    span.map(|at| (at % 251) as u8).collect()
}

/// A path is `/NAME/LENGTH`. Responses share the link packet by packet.
struct Link {
    rate: u64,
    round_trip: Duration,
    /// When it has sent all that it has taken on.
    free_at: Mutex<Instant>,
    down_until: Mutex<Instant>,
    /// Each packet's time, path and length.
    carried: Mutex<Vec<(Instant, String, u64)>>,
}

impl Transport for Arc<Link> {
    fn send(&self, request: Request<Body>) -> BoxFuture<'static, Result<Response, OriginError>> {
        let (link, path, wanted) =
            (self.clone(), request.uri().path().to_owned(), Wanted::of(request.headers()));
        Box::pin(async move {
            if Instant::now() < *link.down_until.lock() {
                sleep(Duration::from_secs(12)).await;
                return Err(OriginError::NoLink("it does not respond".to_owned()));
            }
            sleep(link.round_trip).await;
            let len = path.rsplit('/').next().unwrap().parse().unwrap();
            let span = wanted.within(len);
            let mut response = http::Response::builder()
                .header(header::ETAG, "\"one\"")
                .header(header::CONTENT_LENGTH, span.end - span.start);
            if wanted != Wanted::Whole {
                let range = crate::http::range::content_range_text(&span, len);
                response = response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, range);
            }
            let (send, packets) = mpsc::unbounded_channel();
            spawn(async move {
                for start in span.clone().step_by(PACKET as usize).take_while(|_| !send.is_closed()) {
                    let packet = start..span.end.min(start + PACKET);
                    let due = link.enqueue(&path, packet.end - start);
                    tokio::time::sleep_until(due).await;
                    let _ = send.send(Ok(Bytes::from(content(packet))));
                }
            });
            let packets = stream::unfold(packets, async |mut packets| Some((packets.recv().await?, packets)));
            Ok(response.body(Body::stream(packets)).unwrap())
        })
    }
}

impl Link {
    fn enqueue(&self, path: &str, len: u64) -> Instant {
        let mut free_at = self.free_at.lock();
        // Timers round up to a millisecond, which must not count as idle time.
        let start = (*free_at).max(Instant::now() - Duration::from_millis(2));
        *free_at = start + Duration::from_secs_f64(len as f64 / self.rate as f64);
        self.carried.lock().push((*free_at, path.to_owned(), len));
        *free_at
    }

    /// For the paths that start with `name`.
    fn bytes_since(&self, time: Instant, name: &str) -> u64 {
        let carried = self.carried.lock();
        carried
            .iter()
            .filter(|(at, path, _)| *at >= time && path[1..].starts_with(name))
            .map(|(.., len)| len)
            .sum()
    }
}

#[derive(Clone)]
struct Site {
    upstream: Arc<Upstream>,
    settings: Arc<Settings>,
    link: Arc<Link>,
}

impl Site {
    fn new((rate, millis): (u64, u64)) -> Site {
        let (round_trip, [free_at, down_until]) =
            (Duration::from_millis(millis), [Instant::now(); 2].map(Mutex::new));
        let link = Arc::new(Link { rate, round_trip, free_at, down_until, carried: Mutex::default() });
        let settings =
            Settings::new(&Pairs::from([("origin".to_owned(), "http://origin.test".to_owned())])).unwrap();
        Site { upstream: Arc::new(Upstream::new(Box::new(link.clone()))), settings: Arc::new(settings), link }
    }

    /// Fetches a file that takes the link `seconds`, checks its bytes, and returns how long that took.
    async fn get(
        &self,
        name: &str,
        seconds: f64,
        priority: &SharedPriority,
        viewer: u64,
    ) -> Result<f64, OriginError> {
        let (route, len) =
            (self.settings.routes.iter().next().unwrap(), (self.link.rate as f64 * seconds) as u64);
        let request = OriginRequest::new(route.clone(), Method::GET, format!("/{name}/{len}"));
        let request = OriginRequest { priority: priority.clone(), viewer, may_split: true, ..request };
        let (began, mut at) = (Instant::now(), 0);
        let mut reply = self.upstream.fetch(&request, &self.settings).await?;
        assert_eq!((reply.status, reply.carried()), (StatusCode::OK, Some((0..len, len))));
        while let Some(chunk) = reply.body.try_next().await? {
            assert!(chunk == content(at..at + chunk.len() as u64), "at {at}");
            at += chunk.len() as u64;
        }
        assert_eq!(at, len);
        Ok(began.elapsed().as_secs_f64())
    }

    async fn get_as(&self, class: Class, seconds: f64) -> Result<f64, OriginError> {
        self.get(class.name(), seconds, &SharedPriority::fixed(&class.into()), 0).await
    }

    fn keep_busy(&self, class: Class) {
        let site = self.clone();
        spawn(async move { site.get_as(class, 1e4).await });
    }
}

#[tokio::test(start_paused = true)]
async fn background_work_fills_an_idle_link_and_learns_it() {
    for (rate, millis) in LINKS {
        let site = Site::new((rate, millis));
        assert!(site.get_as(Class::Operator, 30.0).await.unwrap() < 30.0 / 0.85, "{rate}");
        let (report, sent) = (site.upstream.uplink.report(), rate * 30);
        let route = &report.by_route["/"];
        assert!(route.bytes_per_second.unwrap().abs_diff(rate) < rate / 10, "{route:?}");
        assert!((route.round_trip_seconds.unwrap() * 1e3 - millis as f64).abs() < 5.0, "{route:?}");
        assert!((sent..sent + sent / 100).contains(&report.by_class[&Class::Operator]), "{report:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_class_yields_to_those_above_it_and_comes_back() {
    for (link, pair) in LINKS.into_iter().flat_map(|link| Class::ALL.windows(2).map(move |pair| (link, pair)))
    {
        let (site, [higher, lower]) = (Site::new(link), [pair[0], pair[1]]);
        (0..3).for_each(|_| site.keep_busy(lower));
        sleep(Duration::from_secs(10)).await;
        let (began, window) =
            (Instant::now(), 2.0 * site.link.round_trip.as_secs_f64().max(0.1) * link.0 as f64);
        let taken = site.get_as(higher, 20.0).await.unwrap();
        let late = site.link.bytes_since(began, lower.name());
        assert!(late as f64 <= window * 1.05, "{link:?} {lower:?} {late}");
        assert!(
            higher != Class::Viewer || taken < 20.0 / 0.9 + site.link.round_trip.as_secs_f64(),
            "{link:?} {taken}"
        );
        sleep(Duration::from_secs(4)).await;
        assert!(site.link.bytes_since(began, lower.name()) > late + link.0, "{link:?} {lower:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn small_requests_without_a_pause_neither_starve_background_work_nor_wait_long_for_it() {
    let site = Site::new(LINKS[1]);
    site.keep_busy(Class::Operator);
    sleep(Duration::from_secs(10)).await;
    site.get_as(Class::Viewer, 0.05).await.unwrap();
    site.get_as(Class::Viewer, 0.05).await.unwrap();
    let began = Instant::now();
    for _ in 0..50 {
        assert!(site.get_as(Class::Viewer, 0.05).await.unwrap() < 1.2 + 0.15);
    }
    assert!(site.link.bytes_since(began, "operator") > 1_000_000);
}

#[tokio::test(start_paused = true)]
async fn a_shared_fetch_is_as_urgent_as_those_who_wait_for_it() {
    let (site, priority) = (Site::new(LINKS[0]), SharedPriority::default());
    let speculation = priority.join(&Class::Speculation.into());
    site.keep_busy(Class::Operator);
    let viewing = async {
        let bytes_in_ten_seconds = async || {
            sleep(Duration::from_secs(3)).await;
            let began = Instant::now();
            sleep(Duration::from_secs(10)).await;
            site.link.bytes_since(began, "shared")
        };
        assert_eq!(bytes_in_ten_seconds().await, 0);
        let viewer = priority.join(&Priority::default());
        assert!(bytes_in_ten_seconds().await > 1_200_000);
        drop(viewer);
        assert_eq!(bytes_in_ten_seconds().await, 0);
        drop(speculation);
    };
    let (fetched, ()) = tokio::join!(site.get("shared", 1e3, &priority, 0), viewing);
    assert!(matches!(fetched, Err(OriginError::Abandoned)), "{fetched:?}");
}

#[tokio::test(start_paused = true)]
async fn a_limit_caps_the_link_and_is_shared_by_viewer_and_not_by_connection() {
    let (site, limit, urgent) = (Site::new(LINKS[2]), 500_000, SharedPriority::fixed(&Priority::default()));
    site.upstream.uplink.set_rates(None, Some(ByteRate(limit)), None);
    site.keep_busy(Class::Operator);
    let fetches = [("many", 1), ("many", 1), ("many", 1), ("many", 1), ("one", 2)];
    let began = Instant::now();
    let fetches = join_all(fetches.map(|(name, viewer)| site.get(name, 1e3, &urgent, viewer)));
    assert!(timeout(Duration::from_secs(60), fetches).await.is_err());
    let share = |name| site.link.bytes_since(began, name) as f64 / (60 * limit) as f64;
    assert!((0.97..1.08).contains(&share("")), "{}", share(""));
    assert!((0.47..0.53).contains(&share("one")), "{}", share("one"));
}

#[tokio::test(start_paused = true)]
async fn a_drop_is_waited_out_but_an_outage_fails_soon() {
    let site = Site::new(LINKS[0]);
    site.get_as(Class::Viewer, 1.0).await.unwrap();
    *site.link.down_until.lock() = Instant::now() + Duration::from_secs(120);
    assert!((120.0..135.0).contains(&site.get_as(Class::Viewer, 1.0).await.unwrap()));

    *site.link.down_until.lock() = Instant::now() + Duration::from_secs(86_400);
    assert!(matches!(site.get_as(Class::Viewer, 1.0).await, Err(OriginError::NoLink(_))));
    site.upstream.probe_offline(&site.settings);
    sleep(Duration::from_secs(20)).await;
    assert!(timeout(Duration::from_secs(5), site.get_as(Class::Viewer, 1.0)).await.unwrap().is_err());
}
