//! Responses of unknown length: endless streams, and segments that are still being made.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::support::client::{Headers, Opened};
use crate::support::{File, MIB, Node, Origin, clips, eventually, noise};

const TS: &str = "Content-Type: video/mp2t\r\n";
const RADIO: &str = "Content-Type: audio/mpeg\r\nicy-name: Radio\r\n";
const TICK: Duration = Duration::from_millis(50);

/// An origin that sends a chunk at each tick of its own clock, from whenever a request comes.
#[derive(Default)]
struct Broadcast {
    requests: AtomicUsize,
    listeners: AtomicUsize,
    /// The latest tick that has been sent.
    tick: AtomicUsize,
    is_over: AtomicBool,
}

impl Broadcast {
    /// The clock starts with the first request. A response ends at the first empty chunk.
    fn start(
        fields: &'static str,
        chunk: impl Fn(usize) -> Vec<u8> + Send + Sync + 'static,
    ) -> (Arc<Broadcast>, Node) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let node = Node::start(&[&format!("origin=http://{}", listener.local_addr().unwrap())]);
        let (broadcast, chunk) = (Arc::<Broadcast>::default(), Arc::new(chunk));
        let serving = broadcast.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (broadcast, chunk) = (serving.clone(), chunk.clone());
                std::thread::spawn(move || {
                    broadcast.listeners.fetch_add(1, SeqCst);
                    broadcast.send(stream, fields, &*chunk);
                    broadcast.listeners.fetch_sub(1, SeqCst);
                });
            }
        });
        (broadcast, node)
    }

    fn send(&self, mut stream: TcpStream, fields: &str, chunk: &dyn Fn(usize) -> Vec<u8>) -> Option<()> {
        let (line, _) = Headers::read(&mut BufReader::new(&stream))?;
        self.requests.fetch_add(1, SeqCst);
        stream.set_nodelay(true).ok()?;
        let head =
            format!("HTTP/1.1 200 OK\r\n{fields}Connection: close\r\nTransfer-Encoding: chunked\r\n\r\n");
        stream.write_all(head.as_bytes()).ok().filter(|()| line.starts_with("GET"))?;
        let (began, first) = (Instant::now(), self.tick());
        for tick in first.. {
            std::thread::sleep((TICK * (tick - first) as u32).saturating_sub(began.elapsed()));
            let bytes = if self.is_over.load(SeqCst) { Vec::new() } else { chunk(tick) };
            stream
                .write_all(&[format!("{:x}\r\n", bytes.len()).as_bytes(), &bytes, b"\r\n"].concat())
                .ok()?;
            self.tick.fetch_max(tick, SeqCst);
            if bytes.is_empty() {
                break;
            }
        }
        Some(())
    }

    fn tick(&self) -> usize {
        self.tick.load(SeqCst)
    }

    fn await_tick(&self, tick: usize) {
        eventually("the broadcast has got that far", || self.tick() >= tick);
    }
}

/// Chunks of no format, each of which repeats its tick in records of eight bytes.
fn stamped(len: usize) -> impl Fn(usize) -> Vec<u8> {
    move |tick| format!("{tick:7} ").repeat(len / 8).into_bytes()
}

fn ticks(bytes: &[u8]) -> Vec<usize> {
    let records =
        bytes.as_chunks::<8>().0.iter().filter_map(|record| str::from_utf8(record).ok()?.trim().parse().ok());
    let mut ticks: Vec<usize> = records.collect();
    ticks.dedup();
    ticks
}

/// A minute of real video as a transport stream, in runs of `frames` frames at 20 a second.
fn film(frames: usize) -> Vec<Vec<u8>> {
    let coding = "-vf scale=160:90,fps=20,loop=14:80,setpts=N/20/TB -an -c:v libx264 -preset veryfast -g 20";
    let bytes = std::fs::read(clips::package(&format!("{coding} film.ts")).path().join("film.ts")).unwrap();
    let packets = bytes.as_chunks::<188>().0;
    let each: Vec<_> = packets.chunk_by(|_, next| next[1..3] != [0x41, 0]).map(<[_]>::as_flattened).collect();
    each.chunks(frames).map(<[_]>::concat).collect()
}

/// Opens a stream once the node has found it endless.
fn join(node: &Node, path: &str) -> Opened {
    let mut viewer = None;
    eventually("it is known to be endless", || {
        viewer.insert(node.get(path).open()).answer.header("accept-ranges") == "none"
    });
    viewer.unwrap()
}

#[test]
fn a_late_viewer_of_a_channel_starts_on_a_recent_key_frame_and_shares_the_transfer() {
    let frames = film(1);
    let all = frames.concat();
    let (broadcast, node) = Broadcast::start(TS, move |tick| frames.get(tick).cloned().unwrap_or_default());
    let first = node.get("/tv").open();
    let mut late = join(&node, "/tv");
    late.read_to(30_000);
    broadcast.is_over.store(true, SeqCst);
    let (first, late) = (first.finish(), late.finish());
    assert!(first.whole && all.starts_with(&first.body));
    assert!(late.whole && first.body.ends_with(&late.body[2 * 188..]));

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &late.body).unwrap();
    let played = clips::play(&file.path().to_string_lossy(), "late");
    assert!(played.times[0] >= 3000, "it began at {} ms", played.times[0]);
    assert_eq!(broadcast.requests.load(SeqCst), 1);
    assert!(node.bins().is_empty());
}

#[test]
fn a_late_viewer_of_a_film_without_a_length_gets_all_of_it_and_it_is_stored() {
    let runs = film(10);
    let all = runs.concat();
    let (broadcast, node) = Broadcast::start(TS, move |tick| runs.get(tick).cloned().unwrap_or_default());
    let first = node.get("/film.ts").open();
    broadcast.await_tick(100);
    node.get("/film.ts").header("Vedge-Token", node.token("subscriber")).send().is(200, &all);
    first.finish().is(200, &all);
    node.await_whole("/film.ts");
    assert_eq!(broadcast.requests.load(SeqCst), 1);
}

#[test]
fn whatever_needs_the_end_of_an_endless_stream_is_answered_without_it() {
    let (broadcast, node) = Broadcast::start(TS, stamped(2000));
    let probe = node.get("/tv.ts").range("0-1").open().answer;
    assert!(matches!((probe.status, probe.header("content-range")), (200, "") | (206, "bytes 0-1/*")));
    let viewers = std::thread::scope(|scope| {
        let asks = [
            node.get("/tv.ts").range("-100"),
            node.get("/tv.ts").range("5000000000-"),
            node.get("/tv.ts?vedge=base"),
        ];
        asks.map(|ask| scope.spawn(move || ask.open())).map(|asking| asking.join().unwrap())
    });
    for mut viewer in viewers {
        assert_eq!((viewer.answer.status, viewer.answer.layer()), (200, "org"));
        assert!(!ticks(viewer.read_to(4000)).is_empty());
    }
    assert_eq!(node.get("/tv.ts").method("HEAD", b"").send().status, 200);
    assert!(node.get("/tv.ts?vedge=auto").send().header("location").ends_with("vedge=org"));
    assert!(node.fail(1, &["prefetch", "/tv.ts"]).contains("endless stream"));
    eventually("the transfer has ended", || broadcast.listeners.load(SeqCst) == 0);
    assert!(node.bins().is_empty());
}

#[test]
fn a_viewer_who_stalls_skips_ahead_and_holds_nobody_up() {
    let (broadcast, node) = Broadcast::start(RADIO, stamped(MIB / 4));
    let (mut stalled, mut steady) = (node.get("/radio").open(), node.get("/radio").open());
    let heard = ticks(steady.read_to(32 * MIB));
    assert!(heard.len() > 100);
    let resumed = ticks(stalled.read_to(16 * MIB));
    assert!(resumed[0] == 0 && resumed.is_sorted() && resumed.last() >= heard.last(), "{resumed:?}");
    assert_eq!(broadcast.requests.load(SeqCst), 1);
    let files = |folder: &str| node.data().join(folder).read_dir().into_iter().flatten().count();
    assert_eq!((node.disk_bytes(), files("scratch")), (0, 0));
    eventually("the transfer that nobody reads has ended", || broadcast.listeners.load(SeqCst) == 0);
}

#[test]
fn a_format_that_cannot_be_joined_gives_a_late_viewer_a_transfer_of_their_own() {
    let (broadcast, node) =
        Broadcast::start("Content-Type: audio/x-new\r\nicy-name: Radio\r\n", stamped(800));
    let _first = node.get("/radio").open();
    broadcast.await_tick(20);
    assert!(ticks(node.get("/radio").open().read_to(8))[0] >= 20);
    assert_eq!(broadcast.requests.load(SeqCst), 2);
}

#[test]
fn listeners_share_a_station_whether_or_not_they_ask_for_its_titles() {
    const TITLE: &[u8] = b"\x01StreamTitle='A';";
    let chunk = |tick| [&stamped(800)(tick)[..], if tick == 0 { TITLE } else { &[0] }].concat();
    let (broadcast, node) = Broadcast::start("Content-Type: audio/mpeg\r\nicy-metaint: 800\r\n", chunk);
    let mut first = node.get("/radio").header("Icy-MetaData", 1).open();
    let sent: Vec<u8> = (0..20).flat_map(chunk).collect();
    assert!(first.read_to(sent.len()).starts_with(&sent));

    let mut plain = node.get("/radio").open();
    assert_eq!(plain.answer.header("icy-metaint"), "");
    let audio = plain.read_to(4000);
    assert!(ticks(audio)[0] >= 10 && audio.iter().all(|byte| b" 0123456789".contains(byte)));

    let mut titled = node.get("/radio").header("Icy-MetaData", 1).open();
    assert_eq!(titled.answer.header("icy-metaint"), "800");
    let mixed = titled.read_to(4000);
    assert_eq!((&mixed[800..817], mixed[1617]), (TITLE, 0));
    assert_eq!(broadcast.requests.load(SeqCst), 1);
}

#[test]
fn ranges_of_a_segment_are_served_while_it_is_being_made() {
    let bytes = noise(1, 200_000);
    let origin = Origin::with("/9.m4s", File::new(&bytes).chunked().stall_at(50_000));
    let node = Node::before(&origin, &[]);
    let part = node.get("/9.m4s").range("1000-19999").send();
    assert_eq!(part.is(206, &bytes[1000..20_000]).header("content-range"), "bytes 1000-19999/*");

    let growing = [("1000-9007199254740991", 200_000), ("1000-", 200_000), ("1000-99999", 100_000)].map(
        |(range, end)| {
            let mut viewer = node.get("/9.m4s").range(range).open();
            assert_eq!(viewer.read_to(49_000), &bytes[1000..50_000]);
            (viewer, end)
        },
    );
    assert_eq!(growing[0].0.answer.header("content-range"), "bytes 1000-9007199254740991/*");
    let of_another_version = node.get("/9.m4s").range("5-9").header("If-Range", "\"old\"").open();
    std::thread::scope(|scope| {
        let beyond = scope.spawn(|| node.get("/9.m4s").range("300000-").send());
        origin.release();
        assert_eq!(beyond.join().unwrap().status, 416);
    });
    for (viewer, end) in growing {
        viewer.finish().is(206, &bytes[1000..end]);
    }
    of_another_version.finish().is(200, &bytes);
    assert_eq!(
        node.get("/9.m4s").range("0-1").send().from("local").header("content-range"),
        "bytes 0-1/200000"
    );
    assert_eq!(origin.count("/9.m4s"), 1);
}
