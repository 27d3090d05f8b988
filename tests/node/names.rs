//! Names as people type them, and as links spell them.

use crate::support::*;

#[test]
fn a_name_that_is_typed_plainly_is_the_file_that_its_links_lead_to() {
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    for (typed, sent, link) in [
        ("/Tom & Jerry (1940).mp4", "/Tom%20&%20Jerry%20(1940).mp4", "/Tom%20%26%20Jerry%20%281940%29.mp4"),
        ("/a,b+c.mp4", "/a,b+c.mp4", "/a%2cb%2Bc.mp4"),
        ("/a|b^c{d}.mp4", "/a|b%5Ec%7Bd%7D.mp4", "/a%7Cb%5ec%7Bd%7D.mp4"),
        ("/café.mp4", "/caf%C3%A9.mp4", "/café.mp4"),
        ("/100%.mp4", "/100%25.mp4", "/100%25.mp4"),
        ("/what? #1.mp4", "/what%3F%20%231.mp4", "/what%3f%20%231.mp4"),
    ] {
        [sent, link].into_iter().for_each(|path| origin.put(path, File::text(typed)));
        node.run(&["prefetch", "--pin", typed]);
        origin.set_down(true);
        node.get(link).send().is(200, typed.as_bytes());
        origin.set_down(false);
        node.run(&["purge", "--all"]);
        node.get(link).send().from("origin");
        assert_eq!(node.json(&["purge", typed])["purged"], 1, "{typed}");
    }
    assert!(
        String::from_utf8(node.command(&["purge", "/none.mp4"]).stderr)
            .unwrap()
            .contains("nothing is stored")
    );
}

#[test]
fn a_slash_or_an_error_is_not_shared_between_spellings() {
    let origin = Origin::with("/a/b.mp4", File::text("in a folder"));
    origin.put("/a%2Fb.mp4", File::text("with a slash"));
    origin.put("/a+b.mp4", File::status(404).cache_control("max-age=60"));
    origin.put("/a%2Bb.mp4", File::text("with a plus"));
    let node = Node::before(&origin, &[]);
    ["/a/b.mp4", "/a+b.mp4"].into_iter().for_each(|path| _ = node.get(path).send());
    node.get("/a%2Fb.mp4").send().is(200, b"with a slash");
    node.get("/a%2Bb.mp4").send().is(200, b"with a plus");

    origin.put("/c+d.mp4", File::text("with a space"));
    origin.put("/c%2Bd.mp4", File::status(403));
    node.hold("/c+d.mp4");
    assert_eq!(node.get("/c%2Bd.mp4").send().status, 403);
}

#[test]
fn a_redirect_escapes_what_its_request_did_not() {
    let origin = Origin::with("/a.mp4", File::text("video"));
    let node = Node::with_layers(&origin, &["auto.plain=true"]);
    assert_eq!(node.get("/a.mp4?title=café").send().header("location"), "/a.mp4?title=caf%C3%A9&vedge=auto");
}
