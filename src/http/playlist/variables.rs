//! `EXT-X-DEFINE`: the variables of an HLS playlist.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::Url;

use super::tags::{Line, attribute, lines, splice};

const TAG: &str = "#EXT-X-DEFINE";

/// Past this many, variables are left to the player.
const MAX_VARIABLES: usize = 256;

#[derive(Debug, Default)]
pub struct Variables {
    values: Vec<(String, String)>,
    /// Whether any come from outside the text.
    pub is_open: bool,
}

fn query_param(url: &Url, name: &str) -> Option<String> {
    let value = url.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(value).decode_utf8_lossy().into())
}

impl Variables {
    /// Those that come from the playlist's `url` or from its `master` are left out if that is not given.
    pub fn of(text: &str, url: Option<&Url>, master: Option<&Variables>) -> Variables {
        let define = |(_, line)| {
            let Line::Tag(TAG, list) = line else { return None };
            let (name, value) = match (attribute(list, "QUERYPARAM"), attribute(list, "IMPORT")) {
                (Some(name), _) => (name, query_param(url?, name)?),
                (_, Some(name)) => (name, master?.get(name)?.to_owned()),
                _ => (attribute(list, "NAME")?, attribute(list, "VALUE")?.to_owned()),
            };
            Some((name.to_owned(), value))
        };
        if !text.contains(TAG) {
            return Variables::default();
        }
        let is_open = text.contains("QUERYPARAM=") || text.contains("IMPORT=");
        Variables { values: lines(text).filter_map(define).take(MAX_VARIABLES).collect(), is_open }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.values.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// References to unknown variables stay, and so do all in a URI that would grow absurdly long.
    pub fn substitute<'a>(&self, uri: &'a str) -> Cow<'a, str> {
        const LONGEST: usize = 8192;
        let Some((start, rest)) = uri.split_once("{$") else { return uri.into() };
        let mut out = start.to_owned();
        for part in rest.split("{$") {
            match part.split_once('}').and_then(|(name, after)| Some([self.get(name)?, after])) {
                Some(known) => out.extend(known),
                None => out.extend(["{$", part]),
            }
            if out.len() > LONGEST {
                return uri.into();
            }
        }
        out.into()
    }
}

/// Replaces each value for which `link` gives another. A player cannot see the URL that the playlist has `moved` to,
/// so the variables that come from its query are given their values.
pub fn redefine(text: String, moved: Option<&Url>, link: impl Fn(&str) -> Option<String>) -> String {
    let redefined = |raw, list| match (attribute(list, "QUERYPARAM"), attribute(list, "VALUE")) {
        (Some(name), _) => {
            let value = query_param(moved?, name).filter(|value| !value.contains(['"', '\r', '\n']))?;
            Some(splice(raw, list, &format!("NAME=\"{name}\",VALUE=\"{value}\"")))
        }
        (None, value) => Some(splice(raw, value?, &link(value?)?)),
    };
    if !text.contains(TAG) {
        return text;
    }
    let lines = lines(&text).map(|(raw, line)| match line {
        Line::Tag(TAG, list) => redefined(raw, list).map_or(Cow::Borrowed(raw), Cow::Owned),
        _ => raw.into(),
    });
    lines.collect()
}
