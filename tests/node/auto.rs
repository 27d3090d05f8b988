//! Streams that are fitted to the device and the link.

use nix::sys::signal::SIGTERM;

use crate::support::clips::{CLIP, FRAMES, Played, package, play};
use crate::support::cluster::cluster;
use crate::support::*;

const BROWSER: &str = "Firefox/140.0";

fn played(answer: &client::Answer) -> Played {
    assert!(answer.status == 200 && answer.whole, "{:?}", answer.headers);
    let origin = Origin::with("/saved", File::new(&answer.body));
    play(&format!("{}/saved", origin.url()), "any")
}

fn encodes(node: &Node, count: &str) -> u64 {
    node.json(&["status"])["live_encodes"][count].as_u64().unwrap()
}

#[test]
fn an_old_format_plays_in_a_browser_from_cold_in_each_packaging() {
    let origin = Origin::start();
    origin.put_folder("", package("-t 2 -c:v flv -q 8 -ar 44100 a.flv -t 2 -c:v wmv2 -q 8 -c:a wmav2 a.wmv -t 2 -c:v mpeg4 -an a.avi").path());
    let node = Node::before(&origin, &[]);
    for (file, media_type) in [("a.flv", "video/mp4"), ("a.wmv", "video/webm"), ("a.avi", "video/mp2t")] {
        let answer = node.get(&format!("/{file}?vedge=auto")).by(BROWSER).header("Accept", media_type).send();
        let Played { height, times, sound_frames } = played(&answer);
        assert_eq!(
            (answer.header("content-type"), height, sound_frames > 80),
            (media_type, 360, file != "a.avi"),
            "{file}"
        );
        assert!(times.len().abs_diff(50) <= 1, "{file}: {times:?}");
    }
}

#[test]
fn a_stored_layer_that_fits_is_served_and_stays_the_playbacks() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let mut node = Node::with_layers(&origin, &["auto.plain=true"]);
    node.get("/a.mp4?vedge=org").send();
    node.await_layers("/a.mp4");
    node.get("/a.mp4?vedge=auto").by(BROWSER).play().is(200, &CLIP);
    let small = |node: &Node| node.get("/a.mp4").by("Android").header("Viewport-Width", 160).header("DPR", 2);
    let base = small(&node).play();
    assert_eq!((base.layer(), played(&base).height, encodes(&node, "started")), ("base", 180, 0));
    node.restart(SIGTERM);
    small(&node).range("1000-").play().is(206, &base.body[1000..]);
    node.get("/a.mp4").header("Vedge-Token", node.token("subscriber")).send().is(200, &CLIP);
    node.get("/a.mp4?vedge=auto")
        .header("Viewport-Width", 200)
        .header("Cache-Control", "no-transform")
        .play()
        .is(200, &CLIP);
}

#[test]
fn an_encode_keeps_to_the_screen_the_rate_and_the_start() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::before(&origin, &["device.watch=agent=Wrist; screen=240x240"]);
    assert_eq!(played(&node.get("/a.mp4?vedge=auto").by("Wrist/1").send()).height, 134);
    for kbps in [300, 900] {
        let answer = node.get(&format!("/a.mp4?vedge=auto&vedge_kbps={kbps}")).send();
        assert_eq!(played(&answer).times.len(), FRAMES);
        assert!(
            (kbps * 6 / 10..kbps * 12 / 10).contains(&(answer.body.len() * 8 / 4000)),
            "{} bytes at {kbps}",
            answer.body.len()
        );
    }
    let late = played(&node.get("/a.mp4?vedge=auto&vedge_t=2.4").send());
    assert!(late.times.len() == 40 && late.times[0] < 50 && late.sound_frames.abs_diff(75) <= 3, "{late:?}");
    for (query, status) in [("vedge_t=9", 400), ("vedge_t=soon", 400), ("vedge_kbps=1", 400)] {
        assert_eq!(node.get(&format!("/a.mp4?vedge=auto&{query}")).send().status, status, "{query}");
    }
    assert_eq!(node.get("/a.mp4?vedge=auto&vedge_kbps=300").range("5000-").send().status, 416);
}

#[test]
fn an_apple_device_gets_hls_whose_segments_join() {
    let origin = Origin::start();
    origin.put_folder(
        "",
        package("-vf loop=2:100,scale=320:180 -af aloop=2:176400 -t 10 -c:v flv -q 8 -ar 44100 a.flv").path(),
    );
    let node = Node::before(&origin, &[]);
    let list = node.get("/a.flv?vedge=auto").by("iPhone").send();
    assert_eq!(
        (list.header("content-type"), list.text().matches("#EXTINF").count()),
        ("application/vnd.apple.mpegurl", 3)
    );
    let segments = list
        .text()
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|url| node.get(url).by("iPhone").send().body)
        .collect::<Vec<_>>();
    let joined = Origin::with("/joined", File::new(&segments.concat()));
    let Played { times, sound_frames, .. } = play(&format!("{}/joined", joined.url()), "any");
    assert!(times.len() == 250 && times.windows(2).all(|pair| pair[1] - pair[0] == 40), "{times:?}");
    assert!(sound_frames.abs_diff(470) <= 4, "{sound_frames}");
}

#[test]
fn a_viewer_who_leaves_frees_the_worker() {
    let origin = Origin::start();
    origin.put_folder(
        "",
        package("-vf scale=160:90,setpts=50*PTS -fps_mode passthrough -an -c:v mpeg4 long.mkv").path(),
    );
    let node = Node::before(&origin, &[]);
    let mut viewer = node.get("/long.mkv?vedge=auto").open();
    viewer.read_to(2000);
    let workers = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", node.process.child.id())).unwrap().flatten();
        threads
            .filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok())
            .collect::<String>()
    };
    assert!(encodes(&node, "running") == 1 && !workers().is_empty());
    drop(viewer);
    eventually("the worker has gone", || encodes(&node, "running") == 0 && workers().is_empty());
}

#[test]
fn a_box_with_no_room_sends_the_viewer_to_a_peer_or_else_to_a_stored_layer() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let [full, mut spare] = cluster(&origin, &[]);
    full.run(&["config", "set", "auto.cpu", "0"]);
    let slow = |viewer| full.get("/a.mp4?vedge=auto&vedge_kbps=500").by(viewer);
    eventually("the peer's room is known", || {
        slow(format!("{:?}", std::time::Instant::now())).send().source() == "peer"
    });
    assert_eq!(played(&slow("first".to_owned()).play()).times.len(), FRAMES);
    assert_eq!([&full, &spare].map(|node| encodes(node, "started")), [0, 1]);
    spare.stop(SIGTERM);
    full.await_peers(0);
    slow("second".to_owned()).play().is(200, &CLIP);
}

#[test]
fn a_cell_is_known_only_by_a_trusted_gateway_and_its_baseline_outlives_a_restart() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let mut node = Node::before(&origin, &["auto.cell_header=X-Cell", "auto.start_rate=300kbit"]);
    let in_cell = |node: &Node, cell: &str, viewer| {
        node.get("/a.mp4?vedge=auto").by(viewer).header("X-Cell", cell).send()
    };
    assert_eq!(in_cell(&node, "north", 1).status, 307, "loopback is fast, and the header is nobody's word");
    node.run(&["config", "set", "auto.gateways", "127.0.0.0/8"]);
    assert_eq!(in_cell(&node, "north", 2).header("vedge-live"), "426x240");
    // More than the socket's buffers hold, so that some is acknowledged before the edge closes it.
    origin.put("/long.mp4", File::new(&noise(1, 16 << 20)));
    node.get("/long.mp4?vedge=org&vedge_fit=1").header("X-Cell", "south").send();
    eventually("the transfer is over", || {
        node.admin("/metrics").send().text().contains("vedge_connections 0")
    });
    node.restart(SIGTERM);
    assert_eq!([in_cell(&node, "south", 4).status, in_cell(&node, "east", 4).status], [307, 200]);
}
