//! What the command and its worker do when things go wrong.

use std::fs;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::tools::{RICH, Studio, card, eventually, items, tone};

#[test]
fn bad_input_fails_with_its_cause_and_leaves_no_old_layer() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {RICH} good.mp4", card("320x180", 1)));
    studio.layers("good.mp4");
    studio.ffmpeg(&format!("{} sound.m4a", tone(1)));
    studio.write("empty.mp4", "");
    studio.write("page.mp4", "<html><body>Not found, and no video here either</body></html>");
    studio.write("cut.mp4", &studio.read("good.mp4")[..20_000]);
    for (name, cause) in [
        ("empty.mp4", "is empty"),
        ("page.mp4", "no video"),
        ("sound.m4a", "no video stream"),
        ("cut.mp4", "cannot be decoded"),
        ("absent.mp4", "cannot read absent.mp4"),
        ("out", "not a file"),
    ] {
        let said = studio.refusal(name);
        assert!(said.contains(cause), "{said}");
        assert_eq!(studio.list("out"), [""; 0]);
    }
}

#[test]
fn a_playlist_is_not_followed() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {RICH} part.ts", card("320x180", 1)));
    let part = studio.path("part.ts");
    studio.write(
        "list.mp4",
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nfile://{}\n#EXT-X-ENDLIST\n", part.display()),
    );
    assert!(studio.refusal("list.mp4").contains("application/x-hls"));
}

#[test]
fn the_input_is_never_overwritten() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {RICH} in.mp4", card("320x180", 1)));
    studio.layers("in.mp4");
    let before = studio.read("out/base.mp4");
    assert!(studio.refusal("./out/../out/base.mp4").contains("overwrite the input"));
    assert!(studio.read("out/base.mp4") == before);
}

#[test]
fn a_layer_that_saves_too_little_is_left_out_with_a_reason() {
    let studio = Studio::new();
    studio.ffmpeg("-f lavfi -i color=s=64x64:d=0.2 in.mp4");
    let report = studio.layers("in.mp4");
    let last = items(&report["left_out"]).last().expect("a layer is left out");
    assert_eq!(last["layer"], "base");
    assert!(last["reason"].as_str().is_some_and(|reason| reason.contains("saves too little")));
    let made: usize = studio.list("out").iter().map(|name| studio.len(&format!("out/{name}"))).sum();
    assert!(made <= studio.len("in.mp4") * 4 / 5);
}

/// A job of many seconds, made cheaply by repeating a short clip.
fn long_job() -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} -preset ultrafast -crf 40 short.mp4", card("640x360", 1)));
    studio.ffmpeg("-stream_loop 200 -i short.mp4 -c copy in.mp4");
    studio
}

/// A process's state, parent and niceness.
fn status(pid: i32) -> Option<(String, u32, i32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    Some((fields[0].to_owned(), fields[1].parse().ok()?, fields[16].parse().ok()?))
}

/// Starts the job, and waits for its worker to be running at the lowest priority.
fn start(studio: &Studio) -> (Child, i32) {
    let parent = studio.vedge("in.mp4").stderr(Stdio::piped()).spawn().expect("vedge starts");
    let worker = eventually("the worker", || {
        let mut pids = fs::read_dir("/proc")
            .ok()?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.find(|&pid| status(pid).is_some_and(|(_, of, nice)| of == parent.id() && nice == 19))
    });
    (parent, worker)
}

#[test]
fn the_limits_end_a_worker() {
    let studio = long_job();
    assert!(studio.refusal("in.mp4 --deadline 200ms").contains("deadline of 200ms"));
    assert!(studio.refusal("in.mp4 --memory 8MiB").contains("8.0 MiB of memory"));
    assert_eq!(studio.list("out"), [""; 0]);
}

#[test]
fn a_crash_names_its_signal() {
    let studio = long_job();
    let (parent, worker) = start(&studio);
    kill(Pid::from_raw(worker), Signal::SIGABRT).expect("the worker is there");
    let output = parent.wait_with_output().expect("vedge ends");
    assert!(String::from_utf8_lossy(&output.stderr).contains("killed by SIGABRT"), "{output:?}");
    assert_eq!(studio.list("out"), [""; 0]);
}

#[test]
fn the_worker_does_not_outlive_its_parent() {
    let studio = long_job();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let (mut parent, worker) = start(&studio);
        kill(Pid::from_raw(parent.id().cast_signed()), signal).expect("vedge is there");
        parent.wait().expect("vedge ends");
        eventually("the worker end", || status(worker).is_none_or(|(state, ..)| state == "Z").then_some(()));
        // Had it run to the end, its layers would be in the staging folder.
        assert!(studio.list("out").iter().all(|folder| studio.list(&format!("out/{folder}")).is_empty()));
    }
}
