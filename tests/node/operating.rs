//! The commands, the admin port, and starting and stopping.

use std::process::Stdio;

use nix::sys::signal::SIGTERM;

use crate::support::node::Process;
use crate::support::*;

#[test]
fn settings_apply_live_and_bad_ones_change_nothing() {
    let origin = Origin::with("/a", File::text("a"));
    let node = Node::start(&[]);
    assert!(node.get("/a").send().text().contains("no origin is set"));
    node.run(&["config", "set", "origin", &origin.url(), "capacity=1.5GiB"]);
    node.get("/a").send().is(200, b"a");

    assert!(
        node.fail(2, &["config", "set", "capacity", "1G", "layers.flor", "mid"]).contains("`layers.floor`")
    );
    assert!(node.fail(2, &["config", "set", "policy", "ncss"]).contains("`nccs`"));
    assert!(node.fail(2, &["config", "set", "capacity", "-5"]).contains("20G"));
    assert!(
        node.fail(1, &["config", "set", "capacity", "1G", "log.access", "/proc/no/log"])
            .contains("/proc/no/log")
    );
    assert!(node.fail(2, &["serve", "--set", "capcity=1G"]).contains("`capacity`"));
    assert_eq!(node.run(&["config", "get", "capacity"]), "1.5GiB");
    assert_eq!(node.json(&["status"])["capacity_bytes"], 3u64 << 29);
}

#[test]
fn settings_move_between_nodes_and_secrets_only_on_request() {
    let (from, mut to) = (Node::start(&[]), Node::start(&[]));
    to.stop(SIGTERM);
    from.run(&["config", "set", "route./news", "http://a.invalid, http://b.invalid", "layers.floor", "mid"]);
    let secret = from.run(&["config", "get", "token.secret"]);
    assert!(!(from.run(&["config", "list"]) + &from.run(&["config", "export"])).contains(&secret));
    let file = to.data().join("settings");
    for form in [&["config", "export", "--secrets"][..], &["config", "export", "--secrets", "--json"]] {
        to.run(&["config", "unset", "layers.floor", "token.secret"]);
        // As Notepad saves it.
        let text = format!("\u{feff}{}", from.run(form).replace('\n', "\r\n"));
        std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
        to.run(&["config", "import", file.to_str().unwrap()]);
        assert_eq!(to.run(form), from.run(form));
    }
    std::fs::write(&file, "capacity = 1G\n\nlayers.floor = low\n").unwrap();
    assert!(to.fail(1, &["config", "import", file.to_str().unwrap()]).contains("line 3"));
    assert_eq!(to.run(&["config", "get", "capacity"]), "10G");
}

#[test]
fn purge_takes_a_url_in_any_form_a_prefix_or_all() {
    let origin = Origin::start();
    let mut node = Node::before(&origin, &[]);
    for path in ["/a", "/ab", "/b%20c", "/d", "/news/1", "/news/2", "/z"] {
        origin.put(path, File::text(path));
        node.get(path).send();
        node.await_whole(path);
    }
    let purged =
        |node: &Node, args: &[&str]| node.json(&[&["purge"], args].concat())["purged"].as_u64().unwrap();
    assert_eq!(purged(&node, &[&node.url("/a?vedge=mid")]), 1);
    assert_eq!(purged(&node, &["/b c"]), 1);
    assert_eq!(purged(&node, &[&format!("{}/d", origin.url())]), 1);
    assert_eq!(purged(&node, &["/nothing"]), 0);
    node.stop(SIGTERM);
    assert_eq!(purged(&node, &["--prefix", "/news/"]), 2);
    assert_eq!(node.bins().len(), 2);
    node.fail(2, &["purge"]);
    assert_eq!(purged(&node, &["--all"]), 2);
    assert!(node.blob_files().is_empty() && node.fail(1, &["status"]).contains("no vedge is running"));
}

#[test]
fn the_admin_port_reports_what_was_served() {
    let origin = Origin::with("/a", File::text("12345"));
    let node = Node::before(&origin, &[]);
    (0..3).for_each(|_| _ = node.get("/a").send());
    node.admin("/healthz").send().is(200, b"ok\n");
    let metrics = node.admin("/metrics").send().text();
    for line in [
        "vedge_requests_total{source=\"local\",layer=\"org\"} 2",
        "vedge_sent_bytes_total{source=\"local\",layer=\"org\"} 10",
        "vedge_origin_bytes_total 5",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no `{line}` in\n{metrics}");
    }
    assert!(node.admin("/").send().text().contains("<title>vedge status</title>"));
    assert!(node.admin("/live.json").send().text().contains(&origin.url()));
    assert_eq!(node.get("/metrics").send().status, 404);
}

#[test]
fn a_second_daemon_on_one_folder_is_refused() {
    let node = Node::start(&[]);
    assert!(
        node.fail(1, &["serve", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]).contains("already running")
    );
    node.run(&["status"]);
}

#[test]
fn sigterm_lets_viewers_finish_and_takes_no_new_ones() {
    let bytes = noise(1, 3 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes).stall_at(1000));
    let mut node = Node::before(&origin, &[]);
    let (viewer, _idle) =
        (node.get("/a.mp4").open(), std::net::TcpStream::connect(node.process.address("listen")).unwrap());
    node.process.signal(SIGTERM);
    eventually("the port is closed", || {
        std::net::TcpStream::connect(node.process.address("listen")).is_err()
    });
    origin.release();
    viewer.finish().is(200, &bytes);
    assert!(node.process.child.wait().unwrap().success());
    assert!(!node.process.log().contains("cutting off"));
}

#[test]
fn the_access_log_holds_no_token() {
    let origin = Origin::with("/a", File::text("12345"));
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("access.log");
    let mut node = Node::before(&origin, &[&format!("log.access={}", log.display()), "log.level=debug"]);
    let token = node.token("subscriber");
    let page = format!("http://site.invalid/?vedge_token={token}");
    node.get(&format!("/a?vedge_token={token}&sig=hush"))
        .header("Referer", page)
        .header("Cookie", format!("vedge_token={token}"))
        .send();
    node.stop(SIGTERM);
    let lines = std::fs::read_to_string(log).unwrap();
    assert!(
        lines.starts_with("127.0.0.1 - - [") && lines.contains("\"GET /a?") && lines.contains("\" 200 5 "),
        "{lines}"
    );
    assert!(
        !lines.contains("hush")
            && !format!("{lines}{}{:?}", node.process.log(), origin.seen()).contains(&token)
    );
}

#[test]
fn the_origin_command_serves_its_folder_and_nothing_else() {
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("films");
    std::fs::create_dir(&folder).unwrap();
    for name in ["films/a <b>.mp4", "films/.hidden", "secret"] {
        std::fs::write(outer.path().join(name), "0123456789").unwrap();
    }
    std::os::unix::fs::symlink("../secret", folder.join("link")).unwrap();
    let origin = Process::start(vedge().arg("origin").arg(&folder).arg("--listen=127.0.0.1:0"));
    let get = |target| Ask::get(origin.address("listen"), target);
    assert_eq!(
        get("/a%20%3Cb%3E.mp4").range("2-4").send().is(206, b"234").header("content-type"),
        "video/mp4"
    );
    assert!(get("/").send().text().contains("<a href=\"a%20%3Cb%3E.mp4\">a &lt;b&gt;.mp4</a>"));
    for target in ["/../secret", "/%2e%2e/secret", "/..%2fsecret", "/link", "/.hidden", "/a%00"] {
        assert_eq!(get(target).send().status, 404, "{target}");
    }
}

#[test]
fn the_demo_prints_urls_that_play() {
    use std::io::BufRead;
    let mut demo = Process::start(
        vedge().args(["demo", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]).stdout(Stdio::piped()),
    );
    let mut lines = std::io::BufReader::new(demo.child.stdout.take().unwrap()).lines();
    let url = lines.by_ref().map(Result::unwrap).find(|line| line.ends_with("?vedge=base")).unwrap();
    assert_eq!(clips::play(url.trim(), "viewer").height, 180);
    demo.signal(SIGTERM);
    assert!(demo.child.wait().unwrap().success());
}
