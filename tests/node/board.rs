//! Life on a small board: strain, flash wear, wrong clocks and missing disks.

use std::process::Command;

use nix::sys::signal::SIGTERM;

use crate::support::clips::{CLIP, package};
use crate::support::*;

#[test]
fn layer_work_waits_out_strain_unless_a_viewer_asks() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    origin.put_folder("", package("-t 1 -c copy b.mp4").path());
    let node = Node::with_layers(&origin, &[]);
    node.run(&["config", "set", "layers.min_memory", "900T"]);
    node.get("/a.mp4").send();
    assert_eq!(node.get("/b.mp4?vedge=base").play().layer(), "base");
    assert_eq!(node.json(&["status"])["layer_jobs"]["held_back_by"], "memory");
    assert_eq!(node.layers("/a.mp4"), ["org"]);
    node.run(&["config", "unset", "layers.min_memory"]);
    node.await_layers("/a.mp4");
}

#[test]
fn past_the_daily_budget_of_writes_video_passes_through_even_after_a_restart() {
    let bytes = noise(1, 2 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let mut node = Node::before(&origin, &["store.daily_writes=3M"]);
    for n in 0..4 {
        node.get(&format!("/a.mp4?{n}")).send().is(200, &bytes);
        node.restart(SIGTERM);
    }
    assert!((3_000_000..3_000_000 + MIB).contains(&node.disk_bytes()));
    assert!(node.run(&["status"]).contains("daily budget"));
    node.get("/a.mp4?0").send().from("local");
}

#[test]
fn with_the_clock_at_1970_content_stays_and_no_expired_token_is_taken() {
    let origin = Origin::with("/a", File::text("a"));
    let mut node = Node::before(&origin, &[]);
    node.get("/a").send();
    let (good, brief) =
        (node.token("subscriber"), node.run(&["token", "issue", "--tier", "subscriber", "--ttl", "1h"]));
    node.stop(SIGTERM);
    origin.set_down(true);
    // faketime itself would stand between the test and vedge, so only its library is used.
    let library =
        Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]).output().unwrap().stdout;
    let mut at_1970 = Command::new("env");
    at_1970
        .env("LD_PRELOAD", String::from_utf8(library).unwrap().trim())
        .env("FAKETIME", "@1970-01-02 00:00:00");
    node.start_again_through(at_1970.env("FAKETIME_DONT_FAKE_MONOTONIC", "1"));
    let fault = |token: &str| {
        node.get("/a")
            .header("Vedge-Token", token)
            .send()
            .is(200, b"a")
            .from("local")
            .header("vedge-token-error")
            .to_owned()
    };
    assert_eq!([fault(&good), fault(&brief)], ["clock-unset", "clock-unset"]);

    let tomorrow = std::time::SystemTime::now() + std::time::Duration::from_secs(86_400);
    origin.put("/b", File::text("b").header("Date", httpdate::fmt_http_date(tomorrow)));
    origin.set_down(false);
    node.get("/b").send();
    assert_eq!([fault(&good), fault(&brief)], ["", "expired"]);
}

#[test]
fn a_data_folder_whose_disk_has_gone_is_not_made_again_on_another() {
    let origin = Origin::with("/a.mp4", File::new(&noise(1, MIB)));
    origin.put("/chunked", File::text("c").chunked());
    let node = Node::before(&origin, &[]);
    std::fs::remove_dir_all(node.data()).unwrap();
    node.get("/a.mp4").send().is(200, &noise(1, MIB));
    node.get("/chunked").send().is(200, b"c");
    eventually("the loss is logged", || node.process.log().contains("disk has gone"));
    assert!(!node.data().exists());
}
