//! Sites with logins: nobody gets another's content, and a class still shares one copy.

use std::time::Duration;

use crate::support::clips::CLIP;
use crate::support::origin::Seen;
use crate::support::*;

/// The user that a request names, by any of the usual means.
fn user(seen: &Seen) -> Option<&str> {
    let value = ["cookie", "authorization", "x-pupil"].into_iter().find_map(|name| seen.headers.get(name));
    value?.rsplit(['=', ' ']).next()
}

fn as_user(node: &Node, target: &str, user: impl std::fmt::Display) -> Ask {
    node.get(target).header("Cookie", format!("s={user}"))
}

/// Serves `file` at `path` to every user but eve.
fn members_only(path: &str, file: File) -> Origin {
    let origin = Origin::start();
    origin.script(path, move |seen| match user(seen) {
        Some(user) if user != "eve" => file.clone(),
        _ => File::status(403),
    });
    origin
}

fn slowly<T>(value: T) -> T {
    std::thread::sleep(Duration::from_millis(400));
    value
}

/// Sends `second` once `first` has reached the origin.
fn overlapping(origin_has_first: &std::sync::Barrier, first: Ask, second: Ask) -> [client::Answer; 2] {
    std::thread::scope(|scope| {
        let first = scope.spawn(|| first.send());
        origin_has_first.wait();
        let second = second.send();
        [first.join().unwrap(), second]
    })
}

#[test]
fn media_that_was_fetched_with_any_credential_is_no_hit_for_others() {
    for said in ["", "max-age=600", "public, max-age=600", "max-age=0, stale-while-revalidate=600"] {
        let file = File::new(b"0123456789abcdef").cache_control(said);
        let origin = members_only("/secret", file);
        let node = Node::before(&origin, &[]);
        for (name, value) in [("Cookie", "s=alice"), ("Authorization", "Bearer alice"), ("X-Pupil", "alice")]
        {
            let get = || node.get(&format!("/secret?{name}"));
            get().header(name, value).send().is(200, b"0123456789abcdef");
            let others = [get(), get().header(name, "eve"), get().header("Cache-Control", "max-stale")];
            assert_eq!(others.map(|ask| ask.send().status), [403; 3], "{name} with {said}");
            get().header(name, "bob").send().is(200, b"0123456789abcdef").from("local");
        }
    }
}

#[test]
fn a_class_of_thirty_costs_one_copy_and_one_small_request_each() {
    let bytes = noise(1, 4 * MIB);
    let file = File::new(&bytes);
    for file in [
        file.clone().header("Accept-Ranges", "bytes"),
        file.clone().header("Vary", "Cookie").header("Set-Cookie", "seen=now"),
        file.clone().no_ranges(),
        file.without("ETag").header("Accept-Ranges", "bytes"),
    ] {
        let origin = members_only("/film.mp4", file);
        let node = Node::before(&origin, &["signed.remember=10m"]);
        std::thread::scope(|scope| {
            for pupil in 0..30 {
                let (ask, bytes) = (as_user(&node, "/film.mp4", pupil), &bytes);
                scope.spawn(move || {
                    ask.send().is(200, bytes);
                    ask.clone().range("100-199").send().is(206, &bytes[100..200]);
                    ask.range("3000000-").send().is(206, &bytes[3_000_000..]);
                });
            }
        });
        assert!(origin.sent() < bytes.len() * 105 / 100, "{}", origin.sent());
        assert_eq!((origin.count("/film.mp4"), node.bins().len()), (30, 1));
        assert_eq!(node.get("/film.mp4").send().status, 403);
    }
}

#[test]
fn neither_an_unguarded_method_nor_the_origins_own_error_is_consent() {
    let (origin, film) = (Origin::start(), File::new(&noise(1, MIB)).no_ranges().cache_control("public"));
    origin.script("/film.mp4", move |seen| match user(seen) {
        _ if seen.method == "HEAD" => film.clone(),
        Some("alice") => film.clone(),
        Some(status) => File::status(status.parse().unwrap()),
        None => File::status(403),
    });
    let node = Node::before(&origin, &[]);
    as_user(&node, "/film.mp4", "alice").send();
    assert_eq!([500, 429].map(|status| as_user(&node, "/film.mp4", status).send().status), [500, 429]);
    let nobody = node.get("/film.mp4");
    assert_eq!([nobody.clone().method("HEAD", b"").send().status, nobody.send().status], [403, 403]);
}

#[test]
fn consent_covers_a_playback_but_a_new_one_asks_again() {
    let origin = members_only("/film.mp4", File::new(b"film"));
    let node = Node::before(&origin, &["signed.remember=1ms"]);
    let alice = as_user(&node, "/film.mp4", "alice");
    alice.send();
    node.await_whole("/film.mp4");
    origin.put("/film.mp4", File::status(403));
    alice.clone().range("2-").send().is(206, b"lm");
    assert_eq!([alice.send().status, alice.range("2-").send().status], [403, 403]);
}

#[test]
fn consent_passes_to_the_cookie_that_the_origin_renews() {
    let origin = members_only("/film.mp4", File::new(b"film").header("Set-Cookie", "s=renewed; Path=/"));
    let node = Node::before(&origin, &[]);
    let first = node.get("/film.mp4").header("Cookie", "s=alice; theme=dark").send();
    assert_eq!(first.header("set-cookie"), "s=renewed; Path=/");
    origin.set_down(true);
    let next = node.get("/film.mp4").header("Cookie", "s=renewed; theme=dark").range("2-");
    assert_eq!(next.send().is(206, b"lm").header("set-cookie"), "");
    assert!(next.by("another").send().text().contains("needs the origin's consent"));
}

#[test]
fn a_page_that_quotes_a_signature_is_not_shared_by_its_validator() {
    let origin = Origin::start();
    origin.script("/a.vtt", |seen| File::text(&format!("{:>999}", seen.target)).header("ETag", "\"1\""));
    let node = Node::before(&origin, &["signed.params=sig"]);
    for target in ["/a.vtt?sig=alice", "/a.vtt?sig=bobby"] {
        assert_eq!(node.get(target).send().text().trim(), target);
    }
}

#[test]
fn it_is_public_once_nobody_has_been_given_it_and_until_nobody_is_refused() {
    let origin = Origin::with("/film.mp4", File::new(b"film"));
    let node = Node::before(&origin, &[]);
    as_user(&node, "/film.mp4", "alice").send();
    origin.set_down(true);
    as_user(&node, "/film.mp4", "alice").send().is(200, b"film");
    assert_eq!(
        [node.get("/film.mp4"), as_user(&node, "/film.mp4", "bob")].map(|ask| ask.send().status),
        [502; 2]
    );

    origin.set_down(false);
    node.get("/film.mp4").send().is(200, b"film").from("local");
    as_user(&node, "/film.mp4", "bob").send().is(200, b"film").from("local");
    assert_eq!(origin.count("/film.mp4"), 2);

    origin.put("/film.mp4", File::status(403));
    assert_eq!(node.get("/film.mp4").header("Cache-Control", "no-cache").send().status, 403);
    origin.set_down(true);
    assert_eq!((node.get("/film.mp4").send().status, node.bins().len()), (502, 1));
}

#[test]
fn a_members_revalidation_does_not_keep_a_film_public() {
    let film = File::new(b"film").cache_control("max-age=600");
    let origin = Origin::with("/film.mp4", film.clone());
    let node = Node::before(&origin, &[]);
    node.get("/film.mp4").send();
    origin.script("/film.mp4", move |seen| user(seen).map_or(File::status(403), |_| film.clone()));
    as_user(&node, "/film.mp4", "alice").header("Cache-Control", "no-cache").send().is(200, b"film");
    assert_eq!(node.get("/film.mp4").send().status, 403);
}

#[test]
fn each_user_gets_their_own_file_at_one_url_whatever_its_validators() {
    let own = |user: &str| noise(user.as_bytes()[0], 100_000);
    for (name, value) in
        [("ETag", "\"same\""), ("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"), ("X-No", "validator")]
    {
        let origin = Origin::start();
        origin.script("/mine.mp4", move |seen| {
            let user = user(seen).unwrap_or("trailer");
            let file = File::new(&own(user)).without("ETag").header(name, value);
            file.header("Accept-Ranges", "bytes").header("X-User", user)
        });
        let node = Node::before(&origin, &[]);
        for source in ["origin", "local"] {
            // Ann and Alice are given the same bytes.
            for (user, source) in [("alice", source), ("bob", source), ("ann", "local")] {
                let answer = as_user(&node, "/mine.mp4", user).send();
                assert_eq!(answer.is(200, &own(user)).from(source).header("x-user"), user, "{name}");
            }
            node.get("/mine.mp4").send().is(200, &own("trailer")).from(source);
            eventually("all three are stored", || node.bins().iter().all(|bin| bin["complete"] == true));
        }
    }
}

#[test]
fn pages_and_data_are_made_for_each_user() {
    for said in ["", "max-age=600"] {
        let origin = Origin::start();
        origin.script("/me", move |seen| {
            let file = File::text(&format!("{:>999}", user(seen).unwrap_or("nobody")))
                .header("Content-Type", "application/json");
            file.header("ETag", "\"1\"").cache_control(said)
        });
        let node = Node::before(&origin, &[]);
        for name in ["X-Pupil", "Cookie", "Authorization"] {
            for user in ["alice", "carol"] {
                node.get(&format!("/me?{name}"))
                    .header(name, user)
                    .send()
                    .is(200, format!("{user:>999}").as_bytes());
            }
            assert_eq!(node.get(&format!("/me?{name}")).send().text().trim(), "nobody");
        }
    }
}

#[test]
fn a_request_that_collapses_onto_another_is_judged_by_itself() {
    for said in ["", "no-cache", "max-age=0, must-revalidate"] {
        // The origin knows the payer by a cookie, or only by their user agent.
        for (name, value) in [("Cookie", "s=alice"), ("User-Agent", "alice")]
            .into_iter()
            .take(2 - usize::from(said.is_empty()))
        {
            let (origin, arrived) = (Origin::start(), std::sync::Arc::new(std::sync::Barrier::new(2)));
            let tell = arrived.clone();
            origin.script("/film.mp4", move |seen| match seen.headers.get(name) {
                Some(_) => slowly((tell.wait(), File::new(b"paid").cache_control(said)).1),
                None => File::status(403),
            });
            let node = Node::before(&origin, &["signed.remember=0s"]);
            for _cold_then_stored in 0..2 {
                let [payer, other] =
                    overlapping(&arrived, node.get("/film.mp4").header(name, value), node.get("/film.mp4"));
                assert_eq!((payer.text().as_str(), other.status), ("paid", 403), "{name} with {said}");
            }
        }
    }
}

#[test]
fn every_hop_of_a_redirect_has_its_say() {
    let origin = Origin::with("/login", File::text("log in").header("Content-Type", "text/html"));
    let to = |location: &str, said| File::status(302).header("Location", location).cache_control(said);
    for name in ["alice", "bob"] {
        let blob =
            File::new(name.as_bytes()).header("ETag", "\"1\"").cache_control("public, max-age=31536000");
        origin.put(&format!("/blob/{name}.mp4"), blob);
    }
    let node = Node::before(&origin, &[]);
    for said in ["private", "no-store", ""] {
        origin.script("/mine.mp4", move |seen| {
            to(&user(seen).map_or("/login".to_owned(), |user| format!("/blob/{user}.mp4")), said)
        });
        for _twice in 0..2 {
            node.get("/mine.mp4").send().is(200, b"log in").from("origin");
            for user in ["alice", "bob"] {
                let answer = as_user(&node, "/mine.mp4", user).send();
                assert_eq!(answer.is(200, user.as_bytes()).header("cache-control"), said);
            }
        }
        assert_eq!(node.bins().is_empty(), !said.is_empty());
    }
    for name in ["alice", "bob"] {
        origin.put("/latest.mp4", to(&format!("/blob/{name}.mp4"), "no-cache"));
        node.get("/latest.mp4").send().is(200, name.as_bytes());
    }
}

#[test]
fn being_sent_to_a_login_page_costs_the_others_nothing() {
    let origin = Origin::with("/login", File::text("log in").header("Content-Type", "text/html"));
    origin.script("/film.mp4", |seen| match user(seen) {
        Some(_) => File::new(b"film"),
        None => File::status(302).header("Location", "/login"),
    });
    let node = Node::before(&origin, &[]);
    as_user(&node, "/film.mp4", "alice").send().is(200, b"film");
    node.get("/film.mp4").send().is(200, b"log in");
    as_user(&node, "/film.mp4", "bob").send().is(200, b"film").from("local");
}

#[test]
fn every_form_of_a_url_needs_the_same_consent() {
    let origin = members_only("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &[]);
    let pinned = as_user(&node, "/a.mp4?vedge=base", "alice").send().header("location").to_owned();
    node.await_layers("/a.mp4");
    let forms = ["org", "mid", "auto", "summary", "thumbnails", "frame", "watch"];
    for target in forms.map(|form| format!("/a.mp4?vedge={form}")).into_iter().chain([pinned]) {
        assert_eq!(as_user(&node, &target, "bob").play().status, 200, "{target}");
        let others =
            [node.get(&target), as_user(&node, &target, "eve"), node.get(&target).method("HEAD", b"")];
        assert_eq!(others.map(|ask| ask.send().status), [403; 3], "{target}");
    }
    assert!(origin.sent() < CLIP.len() * 105 / 100);
}

#[test]
fn a_peer_lends_the_bytes_but_the_origin_still_decides() {
    let bytes = noise(1, MIB);
    let origin = members_only("/film.mp4", File::new(&bytes));
    let [holder, other] = cluster::cluster(&origin, &[]);
    as_user(&holder, "/film.mp4", "alice").send();
    holder.await_whole("/film.mp4");
    other.await_digest_of(&holder);
    assert_eq!(other.get("/film.mp4").send().status, 403);
    as_user(&other, "/film.mp4", "bob").send().is(200, &bytes);
    assert!(origin.sent() < MIB * 105 / 100);
}

#[test]
fn signatures_inside_a_playlist_reach_nobody_else() {
    for query in ["", "?sig=1"] {
        let (origin, arrived) = (Origin::start(), std::sync::Arc::new(std::sync::Barrier::new(2)));
        let (tell, first) = (arrived.clone(), std::sync::Once::new());
        // The origin signs the segments for whoever asks, with or without a signature of their own.
        origin.script("/a.m3u8", move |seen| {
            let name = seen.headers.get("user-agent").unwrap();
            if name == "alice" {
                first.call_once(|| _ = slowly(tell.wait()));
            }
            let text =
                format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts?sig={name}\n#EXT-X-ENDLIST\n");
            File::new(text.as_bytes()).header("ETag", "\"1\"")
        });
        let node = Node::before(&origin, &["signed.params=sig", "prefetch.segments=0"]);
        let get = |name| node.get(&format!("/a.m3u8{query}")).by(name);
        let [alice, bob] = overlapping(&arrived, get("alice"), get("bob"));
        assert!(alice.text().contains("sig=alice") && bob.text().contains("sig=bob"), "{}", bob.text());
        assert!(get("carol").send().text().contains("sig=carol"));
        origin.set_down(true);
        assert_eq!([get("bob").send().status, get("dave").send().status], [502; 2]);
        assert!(get("carol").send().text().contains("sig=carol"));
    }
}

#[test]
fn a_viewer_is_steered_only_to_renditions_from_their_own_master_playlist() {
    let origin = Origin::with("/lo0.ts", File::new(b"segment"));
    let signed = |text: &'static str| {
        move |seen: &Seen| File::new(text.replace("SIG", seen.target.split('?').nth(1).unwrap()).as_bytes())
    };
    let master = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=1280x720\nhi.m3u8?SIG\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=320x180\nlo.m3u8?SIG\n";
    origin.script("/master.m3u8", signed(master));
    origin.script(
        "/hi.m3u8",
        signed("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nhi0.ts?SIG\n#EXT-X-ENDLIST\n"),
    );
    origin.script(
        "/lo.m3u8",
        signed("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nlo0.ts?SIG\n#EXT-X-ENDLIST\n"),
    );
    let node = Node::before(&origin, &["signed.params=sig"]);
    for target in
        ["/master.m3u8?sig=bob", "/master.m3u8?sig=alice", "/lo.m3u8?sig=alice", "/lo0.ts?sig=alice"]
    {
        node.get(target).send();
    }
    node.await_whole("/lo0.ts");
    let bob = node.get("/hi.m3u8?sig=bob&vedge=base").play();
    assert!(bob.text().contains("sig=bob") && !bob.text().contains("alice"), "{}", bob.text());
    assert_eq!(
        node.get("/hi.m3u8?sig=alice&vedge=base").send().header("location"),
        "/lo.m3u8?sig=alice&vedge=org"
    );
}

#[test]
fn what_the_origin_does_not_see_selects_nothing() {
    let origin = Origin::start();
    origin.script("/a.vtt", |seen| {
        File::text(seen.headers.get("accept-language").unwrap_or("default")).header("Vary", "Accept-Language")
    });
    let node = Node::before(&origin, &[]);
    let german = || node.get("/a.vtt").header("Accept-Language", "de");
    let misleading =
        ["X_Forwarded_Host", "X-Original-Uri", "X-HTTP-Method", "True-Client-IP", "Accept_Language"];
    let poison = misleading.into_iter().fold(german(), |ask, name| ask.header(name, "poison"));
    poison.header("Connection", "close, Accept-Language").send().is(200, b"default");
    german().send().is(200, b"de");
    assert!(!format!("{:?}", origin.seen()).contains("poison"));
}
