//! The ways to spell one path. Each server's listing escapes other characters, and a browser hardly any.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode, utf8_percent_encode};

/// What a browser escapes in a path, and what would mean something else if it were not escaped.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'}')
    .add(b'#')
    .add(b'?')
    .add(b'%')
    .add(b'/')
    .add(b'\\');

/// A path and query, with no more escaped in the path than must be. The query stays as it is.
pub fn plain(target: &str) -> Cow<'_, str> {
    let (path, rest) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
    if path.is_ascii() && !path.contains('%') {
        return target.into();
    }
    let respell = |segment| percent_encode(&Cow::from(percent_decode_str(segment)), ESCAPED).to_string();
    (path.split('/').map(respell).collect::<Vec<_>>().join("/") + rest).into()
}

/// With all that is not ASCII escaped, as a header needs it and most clients send it.
pub fn ascii(target: &str) -> Cow<'_, str> {
    utf8_percent_encode(target, CONTROLS).into()
}

/// The start of `target` that every usual spelling of it shares.
pub fn fixed_start(target: &str) -> &str {
    &target
        [..target.find(|c: char| !c.is_ascii_alphanumeric() && !"/._-".contains(c)).unwrap_or(target.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_meet_and_other_names_stay_apart() {
        for spelling in
            ["/Tom%20%26%20Jerry%20%281940%29%c3%a9.mp4?a=%26", "/Tom%20&%20Jerry%20(1940)é.mp4?a=%26"]
        {
            assert_eq!(plain(spelling), "/Tom%20&%20Jerry%20(1940)%C3%A9.mp4?a=%26");
        }
        assert_eq!(plain("/100%.mp4"), "/100%25.mp4");
        for apart in ["/a%2Fb", "/a%3Fb", "/a%2520b", "/a%20b+c", "/%FF"] {
            assert_eq!(plain(apart), apart);
        }
    }
}
