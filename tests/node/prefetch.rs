//! `vedge prefetch`.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

#[test]
fn files_and_whole_ladders_are_fetched_from_a_list_and_failures_are_named() {
    let origin = Origin::with("/film.mp4", File::new(&noise(1, 10 * MIB)));
    origin.put("/v/master.m3u8", File::text("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow/index.m3u8\n"));
    let media = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-KEY:METHOD=AES-128,URI=\"/key\"\n#EXT-X-MAP:URI=\"i.mp4\"\n#EXTINF:2,\n0.m4s\n#EXT-X-ENDLIST\n";
    origin.put("/v/low/index.m3u8", File::text(media));
    origin.put("/key", File::text("key").cache_control("private"));
    ["/v/low/i.mp4", "/v/low/0.m4s"].into_iter().for_each(|path| origin.put(path, File::new(b"media")));
    let (node, other) = (Node::before(&origin, &[]), Origin::start());
    let list = node.data().join("list.txt");
    std::fs::write(
        &list,
        format!(
            "\u{feff}URL\r\n# tonight\r\n/missing.mp4\r\n\r\n\"{}/film.mp4\",\r\n{}/film.mp4\r\n",
            origin.url(),
            other.url()
        ),
    )
    .unwrap();
    let complaint =
        node.fail(1, &["prefetch", &node.url("/v/master.m3u8"), "--list", list.to_str().unwrap()]);
    assert!(
        complaint.contains("/missing.mp4: the origin answered 404") && complaint.contains("2 of 4"),
        "{complaint}"
    );
    let stored: Vec<_> =
        node.bins().into_iter().filter(|bin| bin["complete"] == true).map(|bin| bin["url"].clone()).collect();
    assert_eq!(stored, ["/film.mp4", "/v/low/0.m4s", "/v/low/i.mp4", "/v/low/index.m3u8", "/v/master.m3u8"]);
    assert!(other.seen().is_empty());
}

#[test]
fn a_table_in_a_code_page_is_fetched_once_the_code_page_is_named() {
    let origin = Origin::with("/%D0%BA%D0%B8%D0%BD%D0%BE.mp4", File::text("film"));
    let node = Node::before(&origin, &[]);
    let list = node.data().join("list.csv");
    std::fs::write(&list, b"Minutes;URL\r\n90;/\xea\xe8\xed\xee.mp4\r\n").unwrap();
    let list = list.to_str().unwrap();
    assert!(node.fail(1, &["prefetch", "--list", list]).contains("--encoding"));
    assert!(origin.seen().is_empty());
    node.run(&["prefetch", "--list", list, "--encoding", "cp1251"]);
    assert_eq!(origin.sent(), 4);
}

#[test]
fn a_pinned_title_outlasts_any_demand_and_a_restart() {
    let origin = Origin::start();
    (0..5).for_each(|n| origin.put(&format!("/{n}.mp4"), File::new(&noise(n, MIB))));
    let mut node = Node::before(&origin, &["capacity=2.5M"]);
    node.run(&["prefetch", "--pin", "/0.mp4"]);
    node.restart(Signal::SIGKILL);
    let flood = |titles: [u8; 2]| {
        for n in titles {
            (0..3).for_each(|viewer| _ = node.get(&format!("/{n}.mp4")).by(viewer).send());
        }
    };
    flood([1, 2]);
    assert_eq!(node.bin("/0.mp4")["pinned"], true);
    node.run(&["prefetch", "--unpin", "/0.mp4"]);
    flood([3, 4]);
    assert!(node.bin("/0.mp4").is_null());
}

#[test]
fn rate_limits_slow_background_fetches_and_never_a_viewer() {
    let bytes = noise(1, 500_000);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = Node::before(&origin, &[]);
    let began = Instant::now();
    node.run(&["prefetch", "--rate", "4Mbit", "/a.mp4"]);
    assert!(began.elapsed() >= Duration::from_secs(1));

    // At this rate the prefetch alone would take days.
    node.run(&["config", "set", "uplink.rate", "1B/s"]);
    std::thread::scope(|scope| {
        let prefetch = scope.spawn(|| node.run(&["prefetch", "/a.mp4?again"]));
        eventually("the prefetch has begun", || origin.sent() > bytes.len());
        std::thread::sleep(Duration::from_millis(300));
        assert!(!prefetch.is_finished());
        node.get("/a.mp4?again").send().is(200, &bytes);
    });
    assert_eq!(origin.sent(), 2 * bytes.len());
}

#[test]
fn an_off_peak_prefetch_waits_for_its_hours() {
    use chrono::Timelike;
    let origin = Origin::with("/a.mp4", File::text("film"));
    let node = Node::before(&origin, &[]);
    let hour = chrono::Local::now().hour();
    node.run(&["config", "set", "uplink.off_peak", &format!("{}-{}", (hour + 3) % 24, (hour + 4) % 24)]);
    std::thread::scope(|scope| {
        scope.spawn(|| node.run(&["prefetch", "--off-peak", "/a.mp4"]));
        std::thread::sleep(Duration::from_secs(1));
        let early = origin.count("/a.mp4");
        node.run(&["config", "set", "uplink.off_peak", "00:00-24:00"]);
        assert_eq!(early, 0);
    });
    assert_eq!(node.bin("/a.mp4")["complete"], true);
}

#[test]
fn an_order_outlasts_a_failing_origin_its_terminal_and_a_crash() {
    let origin = Origin::start();
    (0..3).for_each(|n| origin.put(&format!("/{n}.mp4"), File::new(&noise(n, MIB))));
    origin.put("/1.mp4", File::status(503));
    let mut node = Node::before(&origin, &[]);
    let order = ["prefetch", "--pin", "/0.mp4", "/1.mp4", "/2.mp4", "/missing.mp4", "--data"];
    let mut command = vedge().args(order).arg(node.data()).spawn().unwrap();
    eventually("the others have ended", || node.json(&["jobs"])[0]["failed"] == 1);
    kill(Pid::from_raw(command.id() as i32), Signal::SIGHUP).unwrap();
    command.wait().unwrap();
    eventually("it waits", || node.run(&["jobs"]).contains("/1.mp4: the origin answered 503"));

    node.stop(Signal::SIGKILL);
    assert_eq!(node.json(&["jobs"])[0]["fetched"], 2);
    origin.put("/1.mp4", File::new(&noise(1, MIB)));
    origin.set_down(true);
    node.start_again();
    eventually("it waits again", || node.json(&["jobs"])[0]["state"] == "waiting");
    origin.set_down(false);
    eventually("it ends", || node.json(&["jobs"])[0]["state"] == "failed");
    assert!(node.bins().iter().all(|bin| bin["complete"] == true && bin["pinned"] == true));
    assert_eq!((node.bins().len(), origin.count("/missing.mp4")), (3, 1));
}

#[test]
fn a_job_is_cancelled_by_its_number_or_by_interrupting_its_command() {
    let origin = Origin::with("/a.mp4", File::new(&noise(1, 20 * MIB)));
    let mut node = Node::before(&origin, &[]);
    let job = node.json(&["prefetch", "--detach", "--pin", "--rate", "8Mbit", "/a.mp4"])["job"].to_string();
    eventually("a part has come", || node.bin("/a.mp4")["pinned"] == true);
    node.run(&["jobs", "cancel", &job]);
    eventually("its pin is let go", || node.bin("/a.mp4")["pinned"] == false);
    assert!(node.fail(1, &["jobs", "cancel", &job]).contains("already ended"));
    assert!(node.fail(1, &["jobs", "cancel", "99"]).contains("no job 99"));

    let sent = origin.sent();
    let mut command =
        vedge().args(["prefetch", "--rate", "8Mbit", "/a.mp4", "--data"]).arg(node.data()).spawn().unwrap();
    eventually("more has come", || origin.sent() > sent + MIB);
    kill(Pid::from_raw(command.id() as i32), Signal::SIGINT).unwrap();
    assert!(!command.wait().unwrap().success());
    node.restart(Signal::SIGTERM);
    let jobs = node.json(&["jobs"]);
    assert!(jobs[0]["state"] == "cancelled" && jobs[1]["state"] == "cancelled", "{jobs}");
    assert_eq!(node.bin("/a.mp4")["complete"], false);
}

#[test]
fn a_damaged_file_of_orders_or_usage_is_set_aside() {
    let origin = Origin::with("/a.mp4", File::text("film"));
    let mut node = Node::before(&origin, &[]);
    node.stop(Signal::SIGTERM);
    for name in ["orders", "usage"] {
        ["db-wal", "db-shm"]
            .into_iter()
            .for_each(|ending| _ = std::fs::remove_file(node.data().join(name).with_extension(ending)));
        std::fs::write(node.data().join(name).with_extension("db"), noise(1, 9000)).unwrap();
    }
    node.start_again();
    node.run(&["prefetch", "/a.mp4"]);
    assert_eq!(std::fs::read(node.data().join("orders.db.damaged")).unwrap(), noise(1, 9000));
    assert!(node.process.log().contains("usage.db is damaged"));
}
