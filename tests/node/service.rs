//! The node as systemd sees it, with the test in systemd's place.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGHUP, SIGTERM};

use crate::support::*;

/// Waits for a notification that holds `text`, or for silence.
fn hears(socket: &UnixDatagram, text: &str) -> bool {
    let mut buffer = [0; 1024];
    let messages = std::iter::from_fn(|| {
        socket.recv(&mut buffer).ok().map(|len| String::from_utf8_lossy(&buffer[..len]).into_owned())
    });
    messages.take(1000).any(|message| message.contains(text))
}

#[test]
fn it_tells_of_readiness_status_reloads_and_its_end_and_feeds_the_watchdog() {
    let origin = Origin::with("/a", File::text("a"));
    let mut node = Node::before(&origin, &[]);
    node.stop(SIGTERM);
    let path = node.data().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut systemd = Command::new("sh");
    systemd
        .args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"])
        .env("NOTIFY_SOCKET", &path)
        .env("WATCHDOG_USEC", "1000000");
    node.start_again_through(&mut systemd);
    assert!(hears(&socket, "READY=1") && hears(&socket, "WATCHDOG=1"));
    (0..4).for_each(|_| _ = node.get("/a").send());
    assert!(hears(&socket, "4 requests, 75% local"));
    node.process.signal(SIGHUP);
    assert!(hears(&socket, "RELOADING=1") && hears(&socket, "READY=1"));

    node.process.freeze();
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    while hears(&socket, "WATCHDOG=1") {}
    node.process.signal(SIGCONT);
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    assert!(hears(&socket, "WATCHDOG=1"));
    node.process.signal(SIGTERM);
    assert!(hears(&socket, "STOPPING=1"));
}

#[test]
fn on_a_socket_from_systemd_a_restart_refuses_no_connection() {
    let origin = Origin::with("/a", File::text("a"));
    let mut node = Node::before(&origin, &[]);
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let ask = Ask::get(socket.local_addr().unwrap(), "/a");
    let viewer = std::thread::spawn(move || {
        for _ in 0..400 {
            ask.send().is(200, b"a");
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    while !viewer.is_finished() {
        node.stop(SIGTERM);
        let mut systemd = Command::new("sh");
        systemd.args(["-c", "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$@\" 3<&0 </dev/null", "sh"]);
        node.start_again_through(systemd.stdin(OwnedFd::from(socket.try_clone().unwrap())));
        std::thread::sleep(Duration::from_millis(300));
    }
    viewer.join().unwrap();
}

#[test]
fn commands_leave_only_files_of_the_data_folders_owner() {
    let data = tempfile::tempdir().unwrap();
    if nix::unistd::geteuid().is_root() {
        chown(data.path(), Some(65_534), Some(65_534)).unwrap();
    }
    for args in
        [&["config", "set", "capacity", "1G"][..], &["token", "issue", "--tier", "free"], &["purge", "--all"]]
    {
        assert!(
            vedge().args(args).arg("--data").arg(data.path()).output().unwrap().status.success(),
            "{args:?}"
        );
    }
    let owners: Vec<u32> =
        data.path().read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().uid()).collect();
    assert_eq!(owners, [data.path().metadata().unwrap().uid(); 2]);
}

#[test]
fn the_man_page_and_completions_cover_the_commands() {
    for (document, expected) in [
        ("man", ".SH \"VEDGE CONFIG IMPORT\""),
        ("bash", "--off-peak"),
        ("zsh", "--off-peak"),
        ("fish", "off-peak"),
    ] {
        let text = String::from_utf8(vedge().args(["generate", document]).output().unwrap().stdout).unwrap();
        assert!(text.contains(expected), "{document}");
    }
}
