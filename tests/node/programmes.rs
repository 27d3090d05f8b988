//! Plans at the edge: their limits, their catalogues, their sharing, and their two phases.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::library::{list, stock, total};
use crate::support::{File, Node, Origin, eventually};

const TERMS: [&str; 4] = ["sports news", "soccer", "weather forecast", "commercial"];
/// So that a busy machine cannot cut a search short.
const UNHURRIED: &str = "plan.deadline=20s";

fn start(settings: &[&str]) -> (Origin, Node) {
    let origin = Origin::start();
    stock(&origin, &TERMS);
    let node = Node::before(&origin, &[&[UNHURRIED], settings].concat());
    (origin, node)
}

fn picks(plan: &Value) -> Vec<(&str, u64)> {
    list(&plan["items"])
        .iter()
        .map(|item| (item["term"].as_str().unwrap(), item["level"].as_u64().unwrap()))
        .collect()
}

fn metric(node: &Node, name: &str) -> u64 {
    let text = node.admin("/metrics").send().text();
    text.lines().find_map(|line| line.strip_prefix(&format!("vedge_{name} "))?.parse().ok()).unwrap()
}

#[test]
fn a_plan_is_the_best_within_every_limit() {
    let (_origin, node) = start(&["prefetch.segments=0"]);
    let plan = node.plan(&["Sports", "weather"], 15);
    assert_eq!(picks(&plan), [("sports news", 0), ("weather forecast", 1), ("soccer", 1)]);
    assert!(
        plan["optimal"] == true
            && (total(&plan["items"], "value") - plan["value"].as_f64().unwrap()).abs() < 1e-9
    );
    assert_eq!(node.follow(&plan["items"][1]["url"]).send().body.len(), plan["items"][1]["bytes"]);

    let within = |field: &str, limit: f64| {
        let mut wish = json!({ "interests": ["soccer"], "seconds": 60, "kbps": 800 });
        wish[field] = limit.into();
        let plan = node.wish(wish).send().json(200);
        plan["items"][0]["level"].as_u64().ok_or(plan["playlist"].clone())
    };
    assert_eq!(
        [within("seconds", 9.0), within("kbps", 79.0), within("bytes", 14_999.0)],
        [Ok(0), Ok(1), Ok(2)]
    );
    assert_eq!([within("battery", 3.0), within("kbps", 39.0)], [Ok(1), Err(Value::Null)]);
}

#[test]
fn of_equal_plans_the_resident_one_wins() {
    let (_origin, node) = start(&["prefetch.segments=0"]);
    for (file, term) in [("commercial-2.ts", "commercial"), ("soccer-2.ts", "soccer")] {
        node.run(&["purge", "--all"]);
        node.run(&["prefetch", &format!("/segments/{file}")]);
        assert_eq!(picks(&node.plan(&["soccer", "commercial"], 1)), [(term, 2)]);
    }
}

#[test]
fn a_bad_request_gets_a_400_that_names_the_field() {
    let (_origin, node) = start(&[]);
    let cases = [
        ("sport please", "body"),
        (r#"{"seconds":9,"kbps":9}"#, "interests"),
        (r#"{"interests":[],"seconds":9,"kbps":9}"#, "interests"),
        (r#"{"interests":["sport",7],"seconds":9,"kbps":9}"#, "interests"),
        (r#"{"interests":["sport"],"seconds":"9","kbps":9}"#, "seconds"),
        (r#"{"interests":["sport"],"seconds":1e99,"kbps":9}"#, "seconds"),
        (r#"{"interests":["sport"],"seconds":9}"#, "kbps"),
        (r#"{"interests":["sport"],"seconds":9,"kbps":9,"bytes":-1}"#, "bytes"),
        (r#"{"interests":["sport"],"seconds":9,"kbps":9,"batery":1}"#, "batery"),
    ];
    for (body, field) in cases {
        assert_eq!(node.wish(body).send().json(400)["field"], field, "{body}");
    }
    let unknown = node.wish(json!({ "interests": ["socer"], "seconds": 9, "kbps": 9 })).send().json(400);
    assert_eq!([&unknown["field"], &unknown["suggestions"][0]], ["interests", "soccer"]);
    assert_eq!(node.get("/_vedge/plan").send().status, 405);
    assert_eq!(node.get("/_vedge/plan/0.m3u8").send().status, 404);
    assert_eq!(node.get("/segments/soccer-0.ts?vedge_piece=1-2").send().status, 400);
    assert!(node.get("/_vedge/programme").send().text().contains("<video"));
}

#[test]
fn the_catalogues_of_all_origins_are_kept_through_an_outage_and_a_restart() {
    let (main, other) = (Origin::start(), Origin::start());
    let mut node =
        Node::before(&main, &[&format!("route./tv={}", other.url()), "plan.refresh=0s", UNHURRIED]);
    let wish = json!({ "interests": ["soccer", "snow"], "seconds": 60, "kbps": 800 });
    assert!(node.wish(&wish).send().json(503)["error"].as_str().unwrap().contains("vedge ingest"));

    stock(&main, &["soccer"]);
    stock(&other, &["weather"]);
    let has_both = |node: &Node| {
        let answer = node.wish(&wish).send();
        answer.status == 200 && picks(&answer.json(200)) == [("soccer", 0), ("weather", 0)]
    };
    eventually("both libraries are found", || has_both(&node));
    node.await_whole("/tv/segments/weather-0.ts");

    main.put("/catalogue.json", File::text("{ half of a catal"));
    other.set_down(true);
    assert!(has_both(&node));
    node.restart(Signal::SIGTERM);
    assert!(has_both(&node));
    let playlist = node.follow(&node.wish(&wish).send().json(200)["playlist"]).send().text();
    let last = playlist.lines().rfind(|line| !line.starts_with('#')).unwrap();
    assert_eq!(node.get(last).send().from("local").body.len(), 45_000);

    main.put("/catalogue.json", File::status(404));
    eventually("the library that is gone is forgotten", || {
        node.get("/_vedge/plan/terms").send().json(200)["terms"] == json!(["weather"])
    });
}

#[test]
fn a_plan_raises_ncc_by_its_tier_once_until_it_is_delivered_or_expires() {
    let (origin, node) = start(&["plan.window=0s"]);
    let (file, token) = ("/segments/commercial-0.ts", node.token("subscriber"));
    let wish = node.wish(json!({ "interests": ["commercial"], "seconds": 9, "kbps": 800 }));
    let ncc = || (node.bin(file)["ncc"].as_f64().unwrap() * 10.0).round() / 10.0;
    let plan = wish.clone().by("free").send().json(200);
    node.await_whole(file);
    for _ in 0..5 {
        wish.clone().by("free").send();
        wish.clone().by("paying").header("vedge-token", &token).send();
    }
    assert_eq!(ncc(), 11.0);

    let playlist = node.follow(&plan["playlist"]).send().text();
    for piece in playlist.lines().filter(|line| !line.starts_with('#')) {
        node.get(piece).by("paying").header("vedge-token", &token).send().from("local");
    }
    assert_eq!((ncc(), origin.count(file)), (1.0 + 2.5, 1));

    node.run(&["config", "set", "plan.expiry", "1s"]);
    eventually("the other plan expires", || metric(&node, "planned_files") == 0);
    assert_eq!(ncc(), 2.5);

    node.run(&["config", "set", "plan.expiry", "1h"]);
    (0..50).for_each(|disguise| drop(wish.clone().by(disguise).send()));
    assert_eq!(ncc(), 2.5 + 32.0);
}

#[test]
fn like_viewers_share_one_solution_and_a_lone_one_does_not_wait() {
    let (_origin, node) = start(&["plan.window=1h"]);
    assert_eq!(
        [node.plan(&["soccer"], 9)["viewers"].clone(), node.plan(&["news"], 9)["viewers"].clone()],
        [1, 1]
    );

    let (_origin, node) = start(&["plan.window=4s", "plan.fixed_window=true"]);
    node.get("/_vedge/plan/terms").send();
    let plans = std::thread::scope(|scope| {
        let wishes = [("weather", 9.5), ("Weathers", 8.5), ("weather", 60.0), ("commercial", 9.0)];
        let asking = wishes.map(|(interest, seconds)| {
            let wish =
                node.wish(json!({ "interests": [interest], "seconds": seconds, "kbps": 800 })).by(seconds);
            scope.spawn(move || wish.send().json(200))
        });
        asking.map(|thread| thread.join().unwrap())
    });
    assert_eq!(plans.each_ref().map(|plan| plan["viewers"].as_u64().unwrap()), [2, 2, 1, 1]);
    assert_eq!(
        (picks(&plans[0]), &plans[0]["playlist"]),
        (vec![("weather forecast", 1)], &plans[1]["playlist"])
    );
    assert_eq!([&plans[0]["optimal"], &plans[1]["optimal"]], [false, true]);
    assert_eq!([metric(&node, "plans_total"), metric(&node, "plan_solves_total")], [4, 3]);
}
