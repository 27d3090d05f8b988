//! CMCD: what players report stays out of the key, and is put to use.

use crate::support::*;

#[test]
fn reports_reach_the_origin_and_the_metrics_but_not_the_key() {
    let origin = Origin::with("/a.m4s", File::text("video").header("Vary", "CMCD-Session"));
    let node = Node::before(&origin, &[]);
    node.get("/a.m4s?CMCD=bl%3D100%2Csid%3D%22one%22&v=1").send().is(200, b"video");
    node.await_whole("/a.m4s?v=1");
    node.get("/a.m4s?v=1&CMCD=bl%3D200%2Cbs%2Csid%3D%22two%22").send().is(200, b"video");
    node.get("/a.m4s?v=1")
        .header("CMCD-Session", "sid=\"three\"")
        .header("CMCD-Status", "bs")
        .send()
        .is(200, b"video");
    let targets: Vec<_> = origin.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(targets, ["/a.m4s?v=1&CMCD=bl%3D100%2Csid%3D%22one%22"]);
    assert_eq!(node.bin("/a.m4s?v=1")["ncc"].as_f64().unwrap().round(), 3.0, "each session is a viewer");
    let metrics = node.admin("/metrics").send().text();
    for line in ["vedge_player_stalls_total 2\n", "vedge_player_buffer_milliseconds_total 300\n"] {
        assert!(metrics.contains(line), "{line}");
    }
    node.run(&["config", "set", "http.key_cmcd", "true"]);
    node.get("/a.m4s?v=1&CMCD=bs").send().from("origin");
}

#[test]
fn the_next_object_is_fetched_ahead_but_only_from_this_origin() {
    let (origin, other) = (Origin::with("/v/1.m4s", File::text("one")), Origin::start());
    origin.put("/w/2.m4s", File::text("two"));
    let node = Node::before(&origin, &[]);
    for next in [format!("{}/3.m4s", other.url()), "..%2Fw%2F2.m4s".to_owned()] {
        node.get("/v/1.m4s").header("CMCD-Request", format!("nor=\"{next}\"")).send();
    }
    node.await_whole("/w/2.m4s");
    assert!(other.seen().is_empty() && origin.seen().len() == 2);
}
