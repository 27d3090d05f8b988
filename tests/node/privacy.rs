//! Random viewers, credentials, headers, redirects, timings and URL forms, against an origin that
//! knows who may see what. `VEDGE_SEEDS=FIRST..END` runs other seeds than the usual ones.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::client::Answer;
use crate::support::origin::Seen;
use crate::support::*;

const NOBODY: &str = "nobody";
const USERS: [&str; 4] = ["alice", "bobby", "carol", NOBODY];
const RESOURCES: usize = 16;
const VIEWERS_AT_ONCE: u64 = 4;
const REQUESTS_EACH: usize = 120;

static TINY_CLIP: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = clips::package("-t 1 -s 160x90 -an -preset ultrafast -movflags +faststart a.mp4");
    std::fs::read(folder.path().join("a.mp4")).unwrap()
});

#[derive(Clone, Debug)]
struct Resource {
    path: String,
    allowed: Vec<&'static str>,
    /// Whether each user is given bytes of their own.
    is_personal: bool,
    /// The header that names the user, or `sig` for a signed URL.
    credential: &'static str,
    cache_control: &'static str,
    varies: bool,
    validator: &'static str,
    transfer: &'static str,
    /// The `Cache-Control` of a redirect to the bytes, if there is one.
    redirect: Option<&'static str>,
    refusal: u16,
    delay: Duration,
}

fn pick<T: Copy>(random: &mut SmallRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

impl Resource {
    fn random(random: &mut SmallRng, number: usize) -> Resource {
        let ending = pick(random, &["mp4", "mp4", "ts", "key", "m3u8", "m3u8", "json"]);
        let lifetimes = [
            "",
            "",
            "max-age=600",
            "max-age=0",
            "no-cache",
            "max-age=0, must-revalidate",
            "private",
            "no-store",
            "max-age=0, stale-while-revalidate=600",
            "public, max-age=600",
        ];
        // An origin that tells shared caches to keep a page has given it to everyone (RFC 9111 3.5).
        let cache_control = pick(random, &lifetimes[..lifetimes.len() - usize::from(ending == "json")]);
        Resource {
            path: format!("/{number}.{ending}"),
            allowed: USERS
                .into_iter()
                .filter(|&user| random.random_bool(if user == NOBODY { 0.3 } else { 0.7 }))
                .collect(),
            is_personal: random.random_bool(0.4),
            credential: pick(random, &["Cookie", "Cookie", "Authorization", "X-Api-Key", "X-Pupil", "sig"]),
            cache_control,
            varies: random.random_bool(0.3),
            validator: pick(random, &["etag", "etag", "shared etag", "date", "none"]),
            transfer: pick(random, &["ranges", "ranges", "whole", "chunked"]),
            redirect: random.random_bool(0.3).then(|| pick(random, &["", "private", "no-store", "no-cache"])),
            refusal: pick(random, &[401, 403, 404, 302]),
            delay: Duration::from_millis(pick(random, &[0, 0, 5, 30])),
        }
    }

    fn is_playlist(&self) -> bool {
        self.path.ends_with(".m3u8")
    }

    /// A signature opens a file and does not choose one, but is written into playlists.
    fn owner<'a>(&self, user: &'a str) -> &'a str {
        let is_own = if self.credential == "sig" { self.is_playlist() } else { self.is_personal };
        if is_own { user } else { "every" }
    }

    /// Every user's bytes are equally long. A clip is marked at its start, where its index would differ.
    fn bytes(&self, user: &str) -> Vec<u8> {
        let mark = format!("<{:.5}>", self.owner(user));
        match self.path.rsplit('.').next().unwrap() {
            "mp4" => [&TINY_CLIP[..16], mark.as_bytes(), b" ", &TINY_CLIP[24..]].concat(),
            "ts" => mark.repeat(20_000).into(),
            "m3u8" => {
                let padding = "#\n".repeat(400);
                format!(
                    "#EXTM3U\n{padding}#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts?sig={}\n#EXT-X-ENDLIST\n",
                    &mark[1..6]
                )
                .into()
            }
            _ => mark.into(),
        }
    }

    fn file(&self, user: &str) -> File {
        let file = File::new(&self.bytes(user)).header("X-For", user);
        let file = match self.validator {
            "etag" => file,
            "shared etag" => file.header("ETag", "\"1\""),
            "date" => file.without("ETag").header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
            _ => file.without("ETag"),
        };
        // A strong `ETag` is believed where there are no ranges by which to compare a few bytes.
        let file = match self.transfer {
            "whole" if self.validator != "shared etag" => file.no_ranges(),
            "chunked" if self.validator != "shared etag" => file.chunked(),
            _ => file.header("Accept-Ranges", "bytes"),
        };
        if self.path.ends_with(".json") { file.header("Content-Type", "application/json") } else { file }
    }

    fn answer(&self, seen: &Seen) -> File {
        std::thread::sleep(self.delay);
        let named = match self.credential {
            "sig" => seen.target.split_once("sig=").map(|(_, name)| name),
            header => seen.headers.get(header),
        };
        let user = named.unwrap_or(NOBODY);
        let file = match self.redirect {
            _ if !self.allowed.contains(&user) => {
                return File::status(self.refusal).header("Location", "/login");
            }
            Some(said) => {
                File::status(302).header("Location", format!("/blob/{user}{}", self.path)).cache_control(said)
            }
            None => self.file(user).cache_control(self.cache_control),
        };
        if self.varies && self.credential != "sig" { file.header("Vary", self.credential) } else { file }
    }

    fn request(&self, node: &Node, user: &str, random: &mut SmallRng) -> (Ask, &'static str) {
        let forms = ["", "", "", "", "org", "mid", "base", "auto", "summary", "thumbnails", "frame", "watch"];
        let form = pick(random, &forms[..if self.path.ends_with(".ts") { 5 } else { forms.len() }]);
        let own = if form.is_empty() { "vedge_x".to_owned() } else { format!("vedge={form}") };
        let mut ask = match self.credential {
            _ if user == NOBODY => node.get(&format!("{}?{own}", self.path)),
            "sig" => node.get(&format!("{}?{own}&sig={user}", self.path)),
            header => node.get(&format!("{}?{own}", self.path)).header(header, user),
        };
        let extras = [
            ("Range", "bytes=0-"),
            ("Range", "bytes=3-"),
            ("Range", "bytes=-4"),
            ("Cache-Control", "no-cache"),
            ("Cache-Control", "max-stale"),
            ("Cache-Control", "only-if-cached"),
            ("Origin", "http://player.example"),
            ("User-Agent", "another"),
        ];
        for (name, value) in extras.into_iter().filter(|_| random.random_bool(0.1)) {
            ask = ask.header(name, value);
        }
        (ask, form)
    }

    /// Returns whether the user was given the resource.
    fn check(&self, user: &str, form: &str, answer: &Answer, is_offline: bool) -> bool {
        // Offline, an origin's `public` is taken at its word unless it has been seen to refuse someone.
        let is_trusted = is_offline && self.cache_control.starts_with("public");
        let is_given = (200..400).contains(&answer.status) && !answer.text().contains("log in");
        // Neither the page to browse a video nor a redirect to its original holds anything of it.
        let is_empty = form == "watch" || answer.header("location").ends_with("vedge=org");
        if !is_given || is_trusted || is_empty || answer.status == 302 {
            return is_given;
        }
        let case =
            format!("{user} asked for `{form}` of {self:?}, and got {} {:?}", answer.status, answer.headers);
        let is_public = self.allowed.contains(&NOBODY);
        let is_private = [self.cache_control, self.redirect.unwrap_or("")]
            .iter()
            .any(|said| ["private", "no-store"].contains(said));
        assert!(self.allowed.contains(&user) || (is_public && !is_private), "{case}");
        assert!(!is_private || answer.source() == "origin" || answer.status == 202, "{case}");
        let text = answer.text() + answer.header("location");
        for other in USERS.into_iter().filter(|&other| other != user && other != NOBODY) {
            assert!(!text.contains(other), "{case}, with the bytes of {other}");
        }
        if answer.layer() == "org" && ["", "org"].contains(&form) && !self.is_playlist() && answer.whole {
            let is_part = |owner| self.bytes(owner).ends_with(&answer.body);
            assert!(is_part(user) || (is_public && is_part(NOBODY)), "{case}, with other bytes");
        }
        true
    }
}

fn run(seed: u64) {
    let mut random = SmallRng::seed_from_u64(seed);
    let resources = Vec::from_iter((0..RESOURCES).map(|number| Resource::random(&mut random, number)));
    let origin = Origin::with("/login", File::text("log in").header("Content-Type", "text/html").no_ranges());
    for resource in &resources {
        for user in USERS {
            let blob = resource.file(user).cache_control(resource.cache_control);
            origin.put(&format!("/blob/{user}{}", resource.path), blob);
        }
        let scripted = resource.clone();
        origin.script(&resource.path, move |seen| scripted.answer(seen));
    }
    let remember = format!("signed.remember={}", pick(&mut random, &["0s", "50ms", "10s"]));
    let mut node = Node::with_layers(&origin, &["signed.params=sig", &remember, "auto.cpu=0"]);
    let (given, from_cache) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for (round, is_offline) in [(0, false), (1, true), (2, false), (3, true)] {
        origin.set_down(is_offline);
        if round == 2 {
            node.restart(nix::sys::signal::SIGTERM);
        }
        let view = |viewer| {
            let mut random = SmallRng::seed_from_u64(seed << 16 | round << 8 | viewer);
            for step in 0..REQUESTS_EACH {
                // Viewers move through the resources together, so that their requests collide.
                let resource = &resources[step * RESOURCES / REQUESTS_EACH];
                let user = pick(&mut random, &USERS);
                let (ask, form) = resource.request(&node, user, &mut random);
                let mut answer = ask.send();
                let mut is_given = resource.check(user, form, &answer, is_offline);
                if answer.status == 307 {
                    answer = ask.play();
                    is_given = resource.check(user, "layer", &answer, is_offline);
                }
                given.fetch_add(usize::from(is_given), Relaxed);
                from_cache.fetch_add(usize::from(is_given && answer.source() == "local"), Relaxed);
            }
        };
        std::thread::scope(|scope| {
            (0..VIEWERS_AT_ONCE).for_each(|viewer| _ = scope.spawn(move || view(viewer)))
        });
    }
    // A node that refused or passed everything would leak nothing either.
    let (given, from_cache) = (given.into_inner(), from_cache.into_inner());
    assert!(
        given > REQUESTS_EACH && from_cache > given / 10,
        "seed {seed}: {given} given, {from_cache} from the cache"
    );
}

#[test]
fn nobody_gets_what_the_origin_would_refuse_them() {
    let seeds = std::env::var("VEDGE_SEEDS").unwrap_or("0..3".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        eprintln!("seed {seed}");
        run(seed);
    }
}
