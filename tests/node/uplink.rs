//! What crosses the uplink: only what will pay, within its budgets, and all of it counted.

use std::time::Duration;

use nix::sys::signal::Signal::SIGTERM;

use crate::support::*;

fn ranges(origin: &Origin) -> Vec<String> {
    origin.seen().iter().map(|seen| seen.headers.get("range").unwrap_or_default().to_owned()).collect()
}

#[test]
fn a_seek_on_a_slow_link_starts_at_its_byte_and_the_gap_is_filled_later() {
    let bytes = noise(1, 3 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = Node::before(&origin, &["uplink.capacity=1Mbit"]);
    node.get("/a.mp4").range("1500000-1599999").send().is(206, &bytes[1_500_000..1_600_000]).from("origin");
    node.get("/a.mp4").range("1550000-1559999").send().is(206, &bytes[1_550_000..1_560_000]).from("local");
    node.get("/a.mp4").range("1400000-1699999").send().is(206, &bytes[1_400_000..1_700_000]);
    assert_eq!(ranges(&origin)[0], "bytes=1500000-1599999");

    eventually("the slice is stored", || node.disk_bytes() > MIB);
    node.get("/a.mp4").range("1048576-2097151").send().is(206, &bytes[MIB..2 * MIB]).from("local");
    assert_eq!(origin.sent(), MIB);
}

#[test]
fn viewers_who_only_peek_neither_pull_a_file_nor_push_out_others() {
    let origin = Origin::with("/huge.mp4", File::new(&noise(0, MIB)).repeated_to(38 << 20));
    let titles: Vec<String> = (0..10).map(|n| format!("/{n}.mp4")).collect();
    (1..).zip(&titles).for_each(|(seed, title)| origin.put(title, File::new(&noise(seed, 3 * MIB))));
    let node = Node::before(&origin, &["capacity=40MiB"]);
    titles.iter().for_each(|title| (0..3).for_each(|viewer| _ = node.get(title).by(viewer).send()));
    node.get("/huge.mp4?vedge=watch").send();
    (0..6).for_each(|viewer| _ = node.get("/huge.mp4").by(viewer).range("0-99999").send());
    eventually("the first slice is stored", || !node.bin("/huge.mp4").is_null());
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(origin.sent(), 31 * MIB);
    assert!(node.bin("/huge.mp4")["ncc"].as_f64().unwrap() < 0.25);
    assert!(titles.iter().all(|title| node.bin(title)["complete"] == true));
}

#[test]
fn a_completion_pushes_out_nothing_that_is_worth_more() {
    let origin = Origin::with("/new.mp4", File::new(&noise(0, 8 * MIB)));
    origin.put("/popular.mp4", File::new(&noise(1, 8 * MIB)));
    let node = Node::before(&origin, &["capacity=15MiB"]);
    (0..20).for_each(|viewer| _ = node.get("/popular.mp4").by(viewer).send());
    (0..5).for_each(|viewer| _ = node.get("/new.mp4").by(viewer).range("0-5242879").send());
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!((origin.sent(), &node.bin("/popular.mp4")["complete"]), (13 * MIB, &true.into()));
}

#[test]
fn a_summary_is_not_fetched_for_a_head_nor_for_a_viewer_who_has_left() {
    let origin = Origin::with("/film.mp4", File::new(&noise(0, MIB)).repeated_to(500 << 20));
    let node = Node::with_layers(&origin, &["uplink.rate=8Mbit"]);
    assert_eq!(node.get("/film.mp4?vedge=thumbnails").method("HEAD", b"").send().status, 202);
    assert!(origin.sent() <= MIB);

    let mut viewer = std::net::TcpStream::connect(node.process.address("listen")).unwrap();
    std::io::Write::write_all(&mut viewer, b"GET /film.mp4?vedge=summary HTTP/1.1\r\nHost: edge\r\n\r\n")
        .unwrap();
    eventually("the film is coming", || origin.sent() > 2 * MIB);
    drop(viewer);
    eventually("it stops coming", || {
        let before = origin.sent();
        std::thread::sleep(Duration::from_secs(2));
        origin.sent() == before
    });
    assert!(origin.sent() < 50 * MIB);
}

#[test]
fn only_the_top_of_a_ladder_is_fetched_ahead_and_only_for_a_viewer_who_stays() {
    let master =
        "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow/i.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\ntop/i.m3u8\n";
    let origin = Origin::with("/master.m3u8", File::text(master));
    let node = Node::before(&origin, &[]);
    node.get("/master.m3u8").send();
    let segments: String = (0..20).map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    for rung in ["low", "top"] {
        let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST\n");
        origin.put(&format!("/{rung}/i.m3u8"), File::text(&playlist));
        (0..20).for_each(|n| origin.put(&format!("/{rung}/{n}.ts"), File::new(&noise(n, 1000))));
        node.get(&format!("/{rung}/i.m3u8")).send();
        (0..10).for_each(|n| _ = node.get(&format!("/{rung}/{n}.ts")).send().from("origin"));
    }
    node.await_whole("/top/10.ts");
    assert_eq!(["/low/10.ts", "/top/11.ts"].map(|path| origin.count(path)), [0, 0]);
}

#[test]
fn a_get_on_a_connection_that_the_origin_closes_is_sent_again_but_a_post_is_not() {
    let origin = Origin::with("/a", File::text("a").cache_control("no-store"));
    origin.close_after(1);
    let node = Node::before(&origin, &[]);
    (0..5).for_each(|_| _ = node.get("/a").send().is(200, b"a"));
    let statuses = [0; 6].map(|_| node.get("/a").method("POST", b"form").send().status);
    let posts = origin.seen().iter().filter(|seen| seen.method == "POST").count();
    assert!(statuses.contains(&502) && statuses.iter().filter(|&&status| status == 200).count() == posts);
}

#[test]
fn every_byte_is_counted_by_class_and_route() {
    let (origin, other) = (Origin::with("/a.mp4", File::new(&noise(1, 5 * MIB))), Origin::start());
    other.put("/b.mp4", File::new(&noise(2, 2 * MIB)));
    let node = Node::before(&origin, &[&format!("route./other={}", other.url())]);
    node.run(&["prefetch", "/a.mp4"]);
    node.get("/a.mp4").send().from("local");
    node.get("/other/b.mp4").send().from("origin");
    let uplink = &node.json(&["status"])["uplink"];
    let is_near = |counted: &serde_json::Value, sent: usize| {
        (sent..sent + sent / 100).contains(&(counted.as_u64().unwrap() as usize))
    };
    assert!(is_near(&uplink["bytes"], origin.sent() + other.sent()), "{uplink}");
    assert!(is_near(&uplink["by_route"]["/"]["by_class"]["operator"], 5 * MIB), "{uplink}");
    assert!(is_near(&uplink["by_route"]["/other/"]["by_class"]["viewer"], 2 * MIB), "{uplink}");
    let line = format!(
        "vedge_uplink_bytes_total{{class=\"operator\",route=\"/\"}} {}\n",
        uplink["by_class"]["operator"]
    );
    assert!(node.admin("/metrics").send().text().contains(&line));
}

#[test]
fn a_limit_holds_for_viewers_and_for_what_is_never_stored() {
    let bytes = noise(1, 300_000);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    origin.put("/private.mp4", File::new(&bytes).cache_control("private"));
    origin.put("/plain.mp4", File::new(&bytes).no_ranges());
    origin.put("/bare.mp4", File::new(&bytes).without("ETag"));
    origin.put("/empty.mp4", File::new(b""));
    let node = Node::before(&origin, &["uplink.limit=00:00-24:00=8Mbit, 1Gbit"]);
    let began = std::time::Instant::now();
    for path in ["/a.mp4", "/private.mp4", "/plain.mp4", "/bare.mp4"] {
        node.get(path).send().is(200, &bytes);
    }
    assert!(began.elapsed() > Duration::from_millis(1100));
    node.get("/empty.mp4").send().is(200, b"");
}

#[test]
fn a_quota_warns_then_stops_speculation_then_serves_only_what_is_stored() {
    let origin = Origin::with(
        "/a.m3u8",
        File::text("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"),
    );
    origin.put("/0.ts", File::text("segment"));
    for (name, len) in [("/72.mp4", 720_000), ("/10.mp4", 100_000), ("/90.mp4", 900_000)] {
        origin.put(name, File::new(&noise(1, len)).cache_control("max-age=0"));
    }
    let mut node = Node::before(&origin, &["uplink.quota=1M/month"]);
    node.get("/72.mp4").send();
    eventually("the operator is warned", || node.process.log().contains("(72%)"));
    assert!(node.run(&["status"]).contains("warning"));

    node.get("/10.mp4").send();
    node.get("/a.m3u8").send();
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(origin.count("/0.ts"), 0);
    node.get("/0.ts").send().is(200, b"segment");

    assert!(node.get("/90.mp4").try_send().is_none_or(|answer| answer.body.len() < 900_000));
    node.restart(SIGTERM);
    let asked = origin.seen().len();
    let refusal = node.get("/new.mp4").send();
    assert!(refusal.status == 503 && refusal.text().contains("uplink.quota"));
    node.get("/72.mp4").send().is(200, &noise(1, 720_000)).from("local");
    assert_eq!(origin.seen().len(), asked);
}

#[test]
fn one_viewing_of_a_large_file_pushes_out_no_popular_title_but_an_order_may() {
    let origin = Origin::with("/large.mp4", File::new(&noise(0, 8 * MIB)));
    let titles: Vec<String> = (0..10).map(|n| format!("/{n}.mp4")).collect();
    (1..).zip(&titles).for_each(|(seed, title)| origin.put(title, File::new(&noise(seed, MIB))));
    let node = Node::before(&origin, &["capacity=12MiB"]);
    titles.iter().for_each(|title| (0..6).for_each(|viewer| _ = node.get(title).by(viewer).send()));
    node.get("/large.mp4").send().is(200, &noise(0, 8 * MIB));
    assert!(titles.iter().all(|title| node.bin(title)["complete"] == true));

    node.run(&["prefetch", "/large.mp4"]);
    assert_eq!(node.bin("/large.mp4")["complete"], true);
}
