//! `vedge simulate`, on traces as people save them and on its scenarios.

#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::process::{Command, Output};

use flate2::write::GzEncoder;
use serde_json::Value;

fn simulate(args: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_vedge")).arg("simulate").args(args.split(' ')).output().unwrap()
}

fn on_trace(trace: impl AsRef<[u8]>, args: &str) -> Output {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(trace.as_ref()).unwrap();
    simulate(&format!("--trace {} --json {args}", file.path().display()))
}

#[track_caller]
fn json(output: Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn runs(args: &str) -> Vec<Value> {
    serde_json::from_value(json(simulate(&format!("--json --scenario {args}")))["runs"].take()).unwrap()
}

#[track_caller]
fn complaint(code: i32, output: Output) -> String {
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn figure(run: &Value, name: &str) -> f64 {
    run[name].as_f64().unwrap()
}

/// Time, id and size.
const REQUESTS: [(u32, &str, u32); 7] =
    [(1, "a", 400), (2, "b", 300), (3, "a", 400), (4, "c", 500), (5, "a", 999), (6, "b", 300), (7, "b", 300)];

fn spelled(row: impl Fn(u32, &str, u32) -> String) -> String {
    REQUESTS.map(|(time, id, size)| row(time, id, size) + "\n").concat()
}

fn plain() -> String {
    spelled(|time, id, size| format!("{time} {id} {size}"))
}

fn log_line(second: u32, request: &str, status: u32, bytes: u32, agent: &str) -> String {
    format!(
        r#"10.0.0.7 - - [31/May/2024:18:30:{second:02} +0200] "{request} HTTP/1.1" {status} {bytes} "-" "{agent}""#
    )
}

#[test]
fn lru_and_fifo_hit_as_worked_out_by_hand() {
    let report = json(on_trace(plain(), "--capacity 1000 --policy lru,fifo"));
    assert_eq!(
        (figure(&report, "hit_ratio"), figure(&report, "byte_hit_ratio")),
        (3.0 / 7.0, 1100.0 / 2600.0)
    );
    assert_eq!((&report["origin_bytes"], &report["layer_shares"]["org"]), (&1500.into(), &1.0.into()));
    assert_eq!(figure(&report["runs"][1], "hit_ratio"), 2.0 / 7.0);
}

#[test]
fn a_trace_gives_the_same_result_however_it_was_saved() {
    let csv = spelled(|time, id, size| format!("{time},{id},{size}"));
    // A table keeps a title's first size, and a log its largest.
    let log = spelled(|time, id, size| log_line(time, &format!("GET /{id}.mp4"), 200, size, r#"a \"b\""#))
        .replace(" 999 ", " 400 ");
    let mut gzip = GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(log.as_bytes()).unwrap();
    let texts = [
        format!("\u{feff}time,id,size\n{csv}").replace('\n', "\r\n"),
        format!("Requests of May;;\n\nZeit;Objekt;Größe\n{};;\n", csv.replace(',', ";")),
        format!(
            "Size (bytes)\tURL\tTimestamp\n{}",
            spelled(|time, id, size| format!("{size}\t{id}\t{time}"))
        ),
        spelled(|time, id, size| format!(r#""2024-05-31 18:30:0{time}","{id}, the film",{size}.0"#)),
        format!("```csv\ntime,id,size\n,,-\n{csv}Total,,3199\n```\n"),
        spelled(|time, id, size| format!("5/31/2024 6:30:0{time} PM {id} {size}")),
        spelled(|time, id, size| format!("Fri, 31 May 2024 18:30:0{time} GMT,{id},{size}")),
        spelled(|time, id, size| format!("  {time},5   {id}\t{size}\n")),
        format!("{}\n{log}", log_line(0, "GET /a.mp4", 404, 153, "-")),
        log.replace(r#" "-" "a \"b\"""#, ""),
        log.replace('\n', " local org 0.002\n"),
    ];
    let utf16 = format!("\u{feff}{csv}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = json(on_trace(plain(), "--capacity 1000"));
    for file in texts.map(String::into_bytes).into_iter().chain([utf16, gzip.finish().unwrap()]) {
        assert_eq!(json(on_trace(&file, "--capacity 1000")), expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_viewers_ranges_are_one_play_and_a_layer_does_not_set_a_titles_size() {
    let log = [
        log_line(1, "GET /a.mp4", 200, 100, "one") + " local base 0.001",
        log_line(2, "GET /a.mp4", 206, 600, "two"),
        log_line(3, "GET /a.mp4", 206, 400, "two"),
        log_line(4, "GET /a.mp4", 206, 250, "three"),
    ];
    let report = json(on_trace(log.join("\n"), "--capacity 1M"));
    assert_eq!(
        ["requests", "origin_bytes", "demanded_bytes"].map(|name| figure(&report, name)),
        [3.0, 1000.0, 2250.0]
    );
}

#[test]
fn viewers_who_leave_early_do_not_shrink_a_title_whenever_they_come() {
    let line = |status, bytes, agent| log_line(1, "GET /a.mp4", status, bytes, agent);
    let leaver = line(200, 2_000_001, "leaver");
    for (others, demanded) in [
        (vec![line(200, 500_000_000, "one")], 502_000_001.0),
        (vec![line(206, 500_000_000, "one")], 502_000_001.0),
        (vec![line(206, 1_000_000, "one"); 500], 502_000_001.0),
        (vec![line(200, 500_000_000, "one") + " origin org 9.1"], 502_000_001.0),
        // Ranges that are fetched again do not make it larger.
        (
            vec![line(200, 500_000_000, "one"), line(206, 400_000_000, "two"), line(206, 400_000_000, "two")],
            1_002_000_001.0,
        ),
    ] {
        let others = others.join("\n");
        for log in [format!("{leaver}\n{others}"), format!("{others}\n{leaver}")] {
            let report = json(on_trace(log, "--capacity 100% --policy lru"));
            assert_eq!(
                ["capacity_bytes", "demanded_bytes"].map(|name| figure(&report, name)),
                [500e6, demanded]
            );
        }
    }
}

#[test]
fn a_later_date_or_the_flag_settles_the_order_of_day_and_month() {
    let folder = tempfile::tempdir().unwrap();
    let other = folder.path().join("other.csv");
    std::fs::write(&other, "2024-03-01,b,10\n2024-07-01,a,10\n").unwrap();
    // With room for one title, `a` hits only if it is played after the first of March.
    let hits = |trace: &str, flag: &str| {
        let args = format!("--trace {} --capacity 10 --policy lru{flag}", other.display());
        figure(&json(on_trace(trace, &args)), "hit_ratio") > 0.0
    };
    assert!(hits("01/05/2024,a,10\n25/12/2024,c,10", ""));
    assert!(!hits("01/05/2024,a,10\n12/25/2024,c,10", ""));
    assert!(hits("01.05.2024,a,10", " --date-order dmy"));
    assert!(!hits("01.05.2024,a,10", " --date-order mdy"));
    assert!(hits("date,time,url,size\n1 May 2024,18:30:00,a,10", ""));
}

#[test]
fn ids_in_any_code_page_are_told_apart() {
    let report = json(on_trace(b"1 caf\xe9 10\n2 caf\xe8 10\n3 caf\xe9 10\n", "--capacity 1M"));
    assert_eq!(figure(&report, "hit_ratio"), 1.0 / 3.0);
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    let log = log_line(1, "GET /a.mp4", 200, 100, "-");
    for (trace, cause) in [
        (&b"1 a 10\n\n2 b ten\n"[..], "line 3: `ten` is no size"),
        (b"1 a 1O\n2 b 10\n", "line 1: `1O` is no size"),
        (b"time;id;size\n1;a;1.500\n", "line 2: the size `1.500`"),
        (b"1,a,10\n2,b,1,500\n", "line 2: it has more than"),
        (b"# a note\n1,a,10\n#REF!,b,10\n", "line 3: `#REF!` is no time"),
        (b"1 a 10\n2 b\n", "line 2: `2 b` lacks"),
        (b"\xff\xfe\x00\xd8a\x00", "line 1 is not valid UTF-16"),
        (b"01/01/2024,a,10\n01/02/2024,a,10\n", "line 2: `01/02/2024` is ambiguous"),
        (b"31/05/24,a,10\n", "--date-order dmy or ymd"),
        (b"13/02/2024,a,10\n02/14/2024,a,10\n", "another order than line 1"),
        (b"\nDear diary\n", "from line 2 on"),
        (format!("{log}\n{}", &log[..60]).as_bytes(), "line 2: `10.0.0.7"),
        (b"\x1f\x8b\x08", "after line 0"),
        (b"", "no requests"),
    ] {
        let complaint = complaint(1, on_trace(trace, "--capacity 1M"));
        assert!(complaint.contains(cause), "{complaint}");
    }
}

#[test]
fn wrong_usage_is_told_what_would_be_right() {
    for (args, hint) in [
        ("--capacity 1G", "--trace"),
        ("--scenario paper", "papers"),
        ("--scenario papers --policy s3fifo", "`s3-fifo`"),
        ("--scenario papers --capacity 0", "above zero"),
        ("--scenario ring --length 1 --case nearby", "near-lbcc"),
    ] {
        assert!(complaint(2, simulate(args)).contains(hint), "{args}");
    }
}

#[test]
fn a_seed_decides_everything_and_the_plays_read_back() {
    let folder = tempfile::tempdir().unwrap();
    let plays = folder.path().join("plays.csv");
    let run = |seed| {
        runs(&format!(
            "collaboration --length 1 --capacity 25% --seed {seed} --write-plays {}",
            plays.display()
        ))
    };
    let (other, one, again) = (run(2), run(1), run(1));
    assert!(one == again && one != other);
    let read_back = json(simulate(&format!("--json --trace {}", plays.display())));
    assert!(read_back["requests"] == one[0]["requests"] && read_back["subscriber_hit_ratio"].is_f64());
}

#[test]
fn a_sweep_writes_its_table_json_and_charts() {
    let folder = tempfile::tempdir().unwrap();
    for capacities in ["25%", "5%,40M"] {
        let out = folder.path().join(capacities);
        let table = simulate(&format!(
            "--scenario papers --length 1 --capacity {capacities} --out {}",
            out.display()
        ));
        let read = |name: &str| std::fs::read_to_string(out.join(name)).unwrap();
        assert_eq!(read("results.txt").as_bytes(), table.stdout);
        let report: Value = serde_json::from_str(&read("results.json")).unwrap();
        assert_eq!(report["runs"].as_array().unwrap().len(), 24 * capacities.split(',').count());
        for name in
            ["hit-ratio", "byte-hit-ratio", "subscriber-hit-ratio", "origin-bytes", "latency", "plays"]
        {
            let chart = read(&format!("{name}.svg"));
            assert!(chart.contains("s3-fifo, no layers") && !chart.contains("NaN"), "{name}");
        }
    }
}

#[test]
fn on_the_papers_workload_nccs_wins_and_shows_what_it_paid() {
    let runs = runs("papers --length 20 --capacity 25%");
    let (nccs, others) = runs.split_first().unwrap();
    let lru = others.iter().find(|run| run["policy"] == "lru" && run["layers"] == false).unwrap();
    assert!(figure(nccs, "hit_ratio") >= 1.7 * figure(lru, "hit_ratio"));
    assert!(others.iter().all(|other| figure(other, "hit_ratio") < figure(nccs, "hit_ratio")));
    assert!(figure(nccs, "subscriber_hit_ratio") >= figure(lru, "subscriber_hit_ratio"));
    assert!(figure(nccs, "origin_bytes") <= figure(lru, "origin_bytes"));
    assert!(figure(&nccs["layer_shares"], "base") > 0.1 && lru["layer_shares"]["org"] == 1.0);
}

#[test]
fn lbcc_leaves_far_peers_alone_and_a_plain_filter_misleads() {
    let [alone, full, lbcc] = &runs("ring --length 3 --capacity 25% --case alone,far-full,far-lbcc")[..]
    else {
        panic!()
    };
    assert!(figure(full, "remote_hit_ratio") > 0.2 && figure(lbcc, "remote_hit_ratio") == 0.0);
    assert!(figure(full, "mean_latency_seconds") > figure(alone, "mean_latency_seconds"));
    let [counting, plain] = &runs("filters --length 3 --capacity 25% --case counting-16,plain-16")[..] else {
        panic!()
    };
    assert!(figure(plain, "false_hits_per_request") > 10.0 * figure(counting, "false_hits_per_request"));
}

#[test]
fn merged_copies_give_more_hits_and_take_less_room() {
    let runs = runs("duplicates --length 5 --policy ibr-lfu --capacity 2%,100%");
    assert!(figure(&runs[0], "hit_ratio") > 1.1 * figure(&runs[1], "hit_ratio"));
    assert!(figure(&runs[2], "stored_bytes") < 0.8 * figure(&runs[3], "stored_bytes"));
}

#[test]
fn prefixes_shorten_the_wait_of_viewers_who_leave_early() {
    let latency = |more| {
        let args =
            format!("modern --length 1 --capacity 0.3% --policy lru-k --layers on --prefix-size {more}");
        figure(&runs(&args)[0], "mean_latency_seconds")
    };
    assert!(latency("10 --key-frames-size 1") < latency("0"));
}

#[test]
fn digests_cost_a_node_in_step_with_its_peers() {
    let runs = runs("fleet --length 1 --case clusters-of-100,clusters-of-10");
    for name in ["peers", "digest_bytes_per_second", "digest_memory_bytes"] {
        assert!(figure(&runs[0], name) > 5.0 * figure(&runs[1], name), "{name}");
    }
}

#[test]
fn the_other_scenarios_account_for_every_play() {
    for scenario in ["papers-varied", "hot-spots", "affinity", "replication"] {
        for run in runs(&format!("{scenario} --length 1 --capacity 25% --policy nccs --floor mid")) {
            let shares = ["org", "mid", "base"].map(|layer| figure(&run["layer_shares"], layer));
            assert!((shares[0] + shares[1] - 1.0).abs() < 1e-9 && shares[2] == 0.0, "{run}");
            assert!(figure(&run, "hit_ratio") > 0.2, "{run}");
        }
    }
}

#[test]
fn warm_ladders_have_more_quality_and_more_titles_than_under_a_plain_cache() {
    let [steered, plain] = ["nccs --steer resident", "lru"]
        .map(|policy| runs(&format!("ladders --viewers 80 --policy {policy}")).remove(0));
    assert!(figure(&steered, "stalled_share") < 0.005, "{steered}");
    for name in ["kbit_per_second", "playable_offline"] {
        assert!(figure(&steered, name) > 1.15 * figure(&plain, name), "{steered} {plain}");
    }
    assert!(complaint(2, simulate("--scenario modern --uplink 1Mbit")).contains("--scenario ladders"));
}

#[test]
fn subscribers_among_collaborating_caches_do_as_well_as_under_lru() {
    let [nccs, lru] = ["nccs --layers on", "lru --layers off"].map(|policy| {
        runs(&format!("collaboration --case together --capacity 25% --length 40 --policy {policy}")).remove(0)
    });
    assert!(
        figure(&nccs, "subscriber_hit_ratio") > figure(&lru, "subscriber_hit_ratio") - 0.01,
        "{nccs} {lru}"
    );
}
