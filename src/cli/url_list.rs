//! Lists of URLs: one on each line, or one in each row of a table.
//!
//! Names may hold commas, semicolons and blanks. So a line is cut only where something shows that it
//! has columns: a tab, quotes, a header, or text after the name of a media file.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

use crate::system::text::{self, cells};

const SEPARATORS: [u8; 4] = *b"\t;,|";
/// What a header calls the column, in lower case and without punctuation; the likeliest first.
const HEADINGS: [&str; 8] = ["url", "uri", "link", "href", "path", "address", "file", "video"];
/// Those that their media type does not show to be video or audio.
const MEDIA_ENDINGS: [&str; 4] = ["mpd", "m4s", "vtt", "srt"];

#[derive(Default)]
pub struct UrlList {
    pub urls: Vec<String>,
    /// For the first line of each kind.
    pub warnings: BTreeMap<Doubt, String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    Skipped,
    Cut,
    KeptWhole,
}

#[derive(Clone, Copy)]
struct Header<'a> {
    line: &'a str,
    /// `None` if there is one column.
    separator: Option<u8>,
    column: usize,
}

impl UrlList {
    pub fn parse(content: &str) -> Result<UrlList> {
        let (rows, mut list, mut header) = (rows(content)?, UrlList::default(), None::<Header>);
        for (number, line) in &rows {
            if without_padding(line).is_empty() || header.is_some_and(|header| header.line == line) {
                continue;
            }
            let (url, doubt) = match header {
                Some(header) => (header.url_in(line), None),
                None => url_in(line),
            };
            let doubt = if is_url(url) {
                list.urls.push(url.replace("\"\"", "\""));
                doubt
            } else if list.urls.is_empty() && !line.split(is_separator).any(is_media) {
                let found = Header::of(line);
                header = found.or(header);
                found.is_none().then_some(Doubt::Skipped)
            } else if url.is_empty() || (text::is_total(url) && !is_media(url)) {
                Some(Doubt::Skipped)
            } else {
                bail!("line {number}: `{url}` is no URL, nor a path that starts with a slash");
            };
            if let Some(doubt) = doubt {
                list.warnings
                    .entry(doubt)
                    .or_insert_with(|| format!("line {number}: {}", doubt.explain(line, url)));
            }
        }
        ensure!(!list.urls.is_empty(), "it lists no URL, nor a path that starts with a slash");
        if let Some(warning) = list.warnings.get(&Doubt::KeptWhole) {
            ensure!(!list.warnings.contains_key(&Doubt::Cut), "some lines have columns, but {warning}");
        }
        Ok(list)
    }
}

impl Doubt {
    fn explain(self, line: &str, url: &str) -> String {
        match self {
            Doubt::Skipped => format!("`{line}` has no URL, and is skipped"),
            Doubt::Cut => format!("only `{url}` is taken as the URL; put quotes around a name that goes on"),
            Doubt::KeptWhole => format!(
                "`{url}` could be one URL or several columns, and counts as one; put quotes around the URL, or add a header such as url,title"
            ),
        }
    }
}

impl<'a> Header<'a> {
    fn of(line: &'a str) -> Option<Header<'a>> {
        let separator = SEPARATORS.into_iter().find(|&separator| line.contains(char::from(separator)));
        let names: Vec<String> = cells(line, separator.unwrap_or(b'\t'))
            .map(|cell| cell.to_lowercase().replace(|c: char| !c.is_alphabetic(), ""))
            .collect();
        let heads = |name: &str, heading: &str| {
            name.trim_end_matches('s') == heading.trim_end_matches('s')
                || (heading == "url" && name.ends_with(heading))
        };
        let column =
            HEADINGS.iter().find_map(|heading| names.iter().position(|name| heads(name, heading)))?;
        Some(Header { line, separator, column })
    }

    fn url_in(self, line: &str) -> &str {
        let Some(separator) = self.separator else { return url_in(line).0 };
        let cell = cells(line, separator).nth(self.column).unwrap_or_default();
        // The URL may hold the separator without quotes, and then goes on to its file's ending.
        let start =
            line.find(cell).filter(|&at| is_url(cell) && separator != b'\t' && !line[..at].ends_with('"'));
        let whole = start.filter(|_| !is_media(cell)).and_then(|start| {
            let ends = line.match_indices(char::from(separator)).map(|(end, _)| end).chain([line.len()]);
            ends.filter_map(|end| line.get(start..end)).find(|name| is_media(name))
        });
        text::unquote(whole.unwrap_or(cell).trim())
    }
}

/// The lines with their numbers. One that ends inside a quoted cell is joined to the next.
fn rows(content: &str) -> Result<Vec<(usize, String)>> {
    let is_open = |row: &str| {
        row.matches('"').count() % 2 == 1 && row.split(is_separator).any(|cell| cell.starts_with('"'))
    };
    let (mut rows, mut lines) = (Vec::new(), text::entries(content));
    let indents =
        Vec::from_iter(content.lines().map(|line| line.len() - line.trim_start_matches('\t').len()));
    while let Some((number, line)) = lines.next() {
        // Tabs at the start are empty cells, which keep the others in their columns.
        let mut row = "\t".repeat(indents[number - 1]) + line;
        while is_open(&row) {
            let next = lines.next().filter(|(_, next)| !starts_as_url(text::unquote(next)));
            row = row
                + " "
                + next.with_context(|| format!("line {number}: a quotation mark is never closed"))?.1;
        }
        rows.push((number, row));
    }
    Ok(rows)
}

/// For a line that no header explains.
fn url_in(line: &str) -> (&str, Option<Doubt>) {
    let whole = text::unquote(without_padding(line)).trim();
    // A tab, a quote or another cell before the URL leaves no doubt.
    for separator in SEPARATORS.into_iter().chain(line.starts_with('"').then_some(b' ')) {
        let row: Vec<&str> = cells(line, separator).collect();
        let is_certain = separator == b'\t' || (line.starts_with('"') && !row[0].starts_with('"'));
        let is_its_cell = |cell: &str| is_url(cell) && !cell.contains("\",");
        let found = row.iter().position(|cell| is_its_cell(cell) && (is_certain || starts_as_url(cell)));
        if let Some(column) =
            found.filter(|&column| row.len() > 1 && (is_certain || (column > 0 && !is_url(row[0]))))
        {
            let header = Header { line, separator: Some(separator), column };
            return (header.url_in(line), None);
        }
    }
    if whole.len() < without_padding(line).len() {
        return (whole, None);
    }
    let is_cut = |&(at, separator): &(usize, &str)| {
        let (url, rest) = (&whole[..at], whole[at + 1..].trim_start());
        let is_parameter = separator == ";" && rest.split(' ').next().is_some_and(|word| word.contains('='));
        let is_in_query = url.contains('?') && separator != " " && !whole[at + 1..].starts_with(' ');
        is_media(url) && !is_parameter && !is_in_query && (starts_as_url(rest) || !is_media(rest))
    };
    match whole.match_indices([',', ';', '|', ' ']).find(is_cut) {
        Some((at, _)) => (&whole[..at], Some(Doubt::Cut)),
        None => {
            let is_plain_name = is_media(whole) && !whole.contains('?');
            (whole, (!is_plain_name && whole.contains(is_separator)).then_some(Doubt::KeptWhole))
        }
    }
}

/// A spreadsheet adds empty cells.
fn without_padding(line: &str) -> &str {
    let line = line.trim_end_matches([',', ';', '\t']).trim();
    if line.chars().all(|c| c == '"' || is_separator(c)) { "" } else { line }
}

fn is_separator(c: char) -> bool {
    SEPARATORS.map(char::from).contains(&c)
}

fn starts_as_url(text: &str) -> bool {
    text.starts_with('/')
        || text.split_once("://").is_some_and(|(scheme, _)| scheme.chars().all(char::is_alphabetic))
}

fn is_url(text: &str) -> bool {
    let is_host = |host: &str| host.contains('.') && !host.contains(|c| c == ' ' || is_separator(c));
    !text.contains('\t')
        && (starts_as_url(text) || text.split_once('/').is_some_and(|(host, _)| is_host(host)))
}

/// Whether its path ends as the name of a video, an audio file or a playlist.
fn is_media(url: &str) -> bool {
    let path = url.split('?').next().unwrap_or(url).trim_end_matches([' ', '"']);
    path.rsplit_once('.').is_some_and(|(_, ending)| {
        MEDIA_ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known))
            || mime_guess::from_ext(ending)
                .iter_raw()
                .any(|kind| kind.starts_with("video/") || kind.starts_with("audio/"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_on_a_line_of_its_own_stays_whole() {
        let names = [
            "/Tom & Jerry (1940).mp4",
            "/a,b+c.mp4",
            "/Monsters, Inc.; the film.mkv",
            "/v_,low.mp4,high.mp4,.urlset/master.m3u8",
            "/a.mp4;jsessionid=7",
            "/a.mp4?tracks=1,2",
            "/watch/1,2",
            "cdn.example/a,b.mp4",
            "http://origin.example/get?from=a,http://b/c.mp4",
        ];
        for header in ["", "URL\n"] {
            assert_eq!(UrlList::parse(&format!("{header}{}", names.join("\n"))).unwrap().urls, names);
        }
    }

    #[test]
    fn the_urls_are_found_among_other_columns() {
        for list in [
            "/a b.mp4,First\n/c,d.mp4,Second, and last",
            "/a b.mp4;12,5\n/c,d.mp4",
            "/a b.mp4\tFirst\n/c,d.mp4\t/e.mp4",
            "/a b.mp4   1200\n/c,d.mp4 # tonight",
            "\"/a b.mp4\",\"First\"\n\"/c,d.mp4\" Second\n\"\",\"\"",
            "1,/a b.mp4,First\n2,\"/c,d.mp4\",Second",
            "url,title\n/a b.mp4,First\nurl,title\n/c,d.mp4",
            "Films for tonight;;\n\nPoster;Video URL;Minutes\n/a.jpg;/a b.mp4;7,5\n;/c,d.mp4;9\nTotal;;16,5",
            "title,url\n\"Two\nlines\",/a b.mp4\nOne,/c,d.mp4",
            "\turl\tposter\n1\t/a b.mp4\t/a.jpg\n\t/c,d.mp4\t/c.jpg",
            "Adresse;Titel\n/a b.mp4;Eins\n/c,d.mp4;Zwei\nTotal;2",
        ] {
            assert_eq!(UrlList::parse(list).unwrap().urls, ["/a b.mp4", "/c,d.mp4"], "{list}");
        }
        assert_eq!(UrlList::parse("url,title\n/watch?v=1,First").unwrap().urls, ["/watch?v=1"]);
    }

    #[test]
    fn what_is_unclear_is_named() {
        for (list, complaint) in [
            ("/a.mp4,First\n/b.mp4?t=1,Second", "line 2: `/b.mp4?t=1,Second` could be one URL or"),
            ("a.mp4\n/b.mp4", "line 1: `a.mp4` is no URL"),
            ("/a.mp4\nfilm", "line 2: `film` is no URL"),
            ("url\n", "no URL"),
        ] {
            let error = UrlList::parse(list).err().unwrap().to_string();
            assert!(error.contains(complaint), "{error}");
        }
        assert!(UrlList::parse("/watch/1,First").unwrap().warnings.contains_key(&Doubt::KeptWhole));
    }
}
