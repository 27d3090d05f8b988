//! Origins that defeat caching, and what `status` says of them.

use crate::support::*;

const LEN: usize = 2 * MIB;

#[test]
fn a_balancers_cookie_costs_no_copy_and_each_viewer_gets_their_own() {
    let (origin, bytes) = (Origin::start(), noise(1, LEN));
    let (file, asked) = (File::new(&bytes).header("Accept-Ranges", "bytes"), origin.clone());
    origin.script("/a.mp4", move |_| {
        file.clone().header("Set-Cookie", format!("server={}", asked.seen().len()))
    });
    let node = Node::before(&origin, &[]);
    for viewer in 0..3 {
        assert_eq!(
            node.get("/a.mp4").send().is(200, &bytes).header("set-cookie"),
            format!("server={viewer}")
        );
    }
    assert!(origin.sent() < LEN + LEN / 100);
    origin.set_down(true);
    assert_eq!(node.get("/a.mp4").send().is(200, &bytes).header("set-cookie"), "");
}

#[test]
fn user_agents_share_a_copy_only_where_the_origin_gives_them_the_same() {
    let (origin, usual, small) = (Origin::start(), noise(1, LEN), noise(2, LEN / 2));
    let [for_most, for_phones] = [&usual, &small].map(|bytes| File::new(bytes).header("Vary", "User-Agent"));
    origin.script("/a.mp4", move |seen| match seen.headers.get("user-agent").unwrap() {
        "robot" => File::status(403),
        agent if agent.starts_with("phone") => for_phones.clone(),
        _ => for_most.clone(),
    });
    let mut node = Node::before(&origin, &[]);
    for (agent, bytes) in
        [("tv", &usual), ("laptop", &usual), ("phone 1", &small), ("phone 2", &small), ("tv", &usual)]
    {
        node.get("/a.mp4").by(agent).send().is(200, bytes);
    }
    assert!(origin.sent() < (usual.len() + 2 * small.len()) * 101 / 100);
    assert_eq!(node.get("/a.mp4").by("robot").send().status, 403);
    node.restart(nix::sys::signal::SIGTERM);
    origin.set_down(true);
    assert_eq!(node.get("/a.mp4").by("robot").send().status, 502);
    for (agent, bytes) in [("tv", &usual), ("laptop", &usual), ("phone 1", &small)] {
        node.get("/a.mp4").by(agent).send().is(200, bytes);
    }
}

#[test]
fn two_viewers_files_with_one_etag_are_never_joined() {
    let (origin, files) = (Origin::start(), [1, 2].map(|seed| noise(seed, 3 * MIB)));
    let node = Node::before(&origin, &[]);
    for name in ["User-Agent", "Cookie"] {
        let served =
            files.clone().map(|bytes| File::new(&bytes).header("Vary", name).header("ETag", "\"1\""));
        let path = format!("/{name}.mp4");
        origin.script(&path, move |seen| served[usize::from(seen.headers.get(name) == Some("1"))].clone());
        node.get(&path).header(name, 0).range(&format!("{}-", 2 * MIB)).send();
        [1, 0].into_iter().for_each(|who| _ = node.get(&path).header(name, who).send().is(200, &files[who]));
    }
}

#[test]
fn status_names_a_token_in_the_path_and_its_remedy_shares_the_file() {
    let (origin, bytes) = (Origin::start(), noise(1, LEN));
    (1..5).for_each(|token| origin.put(&format!("/v/secret{token}/a.mp4"), File::new(&bytes)));
    let node = Node::before(&origin, &[]);
    let play = |token| node.get(&format!("/v/secret{token}/a.mp4")).send();
    (1..3).for_each(|token| _ = play(token));
    eventually("the second copy is counted", || node.json(&["status"])["unshared"][0]["bytes"] == LEN);
    let cause = &node.json(&["status"])["unshared"][0];
    assert_eq!([&cause["reason"], &cause["example"]], ["path-differs", "/v/*/a.mp4"]);

    let settings = cause["remedy"].as_str().unwrap().split('`').nth(3).unwrap();
    node.run(&[vec!["config", "set"], settings.split(' ').collect()].concat());
    (3..5).for_each(|token| _ = play(token).is(200, &bytes));
    assert!(origin.sent() < 3 * LEN + 1000);
    assert_eq!(play(5).status, 404, "a token that the origin does not know opens nothing");
}

#[test]
fn status_ranks_the_reasons_by_their_bytes() {
    let origin = Origin::with("/private.mp4", File::new(&noise(1, LEN)).cache_control("private"));
    origin.put("/a.mp4", File::new(&noise(2, LEN / 2)));
    let node = Node::before(&origin, &[]);
    ["/a.mp4?v=1&t=1", "/a.mp4?v=1&t=2", "/private.mp4"]
        .into_iter()
        .for_each(|target| _ = node.get(target).send());
    let status = node.run(&["status"]);
    assert!(
        status.find("2.1 MB (private)").unwrap() < status.find("add `t` to `signed.params`").unwrap(),
        "{status}"
    );
    assert!(
        node.admin("/metrics")
            .send()
            .text()
            .contains(&format!("vedge_unshared_bytes_total{{reason=\"private\"}} {LEN}"))
    );
}

#[test]
fn what_cannot_be_stored_is_not_fetched_ahead_or_in_wider_ranges() {
    let (origin, bytes) = (Origin::start(), noise(1, 100_000));
    let segments: String = (0..30).map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    origin.put("/a.m3u8", File::text(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST")));
    (0..30).for_each(|n| origin.put(&format!("/{n}.ts"), File::new(&bytes).cache_control("no-store")));
    let node = Node::before(&origin, &[]);
    node.get("/a.m3u8").send();
    (0..30).for_each(|n| _ = node.get(&format!("/{n}.ts")).send().is(200, &bytes));
    assert!((10..30).all(|n| origin.count(&format!("/{n}.ts")) == 1));
    node.get("/29.ts").range("5-9").send().is(206, &bytes[5..10]);
    assert_eq!(origin.seen().last().unwrap().headers.get("range"), Some("bytes=5-9"));
}
