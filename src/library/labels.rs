//! Label files: which part of a video shows what, as CSV or as WebVTT chapters.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::table::{self, LabelRow};
use crate::media::FRAME_RATE;
use crate::system::text;

const ENDINGS: [&str; 4] = ["csv", "vtt", "tsv", "txt"];
/// What the columns may be headed, in the order that they have without headings.
const HEADINGS: [&[&str]; 3] = [
    &["start", "begin", "from", "in"],
    &["end", "stop", "to", "out", "finish"],
    &["term", "label", "concept", "topic", "category", "title", "name"],
];
/// A label may overrun the video by this many seconds, as one rounded up does.
const OVERRUN: f64 = 1.0;

#[derive(Clone, Debug, PartialEq)]
struct SpanLabel {
    line: usize,
    start: f64,
    end: f64,
    term: String,
}

#[derive(Clone, Debug)]
pub struct Labels {
    path: PathBuf,
    /// In order, and apart.
    labels: Vec<SpanLabel>,
}

/// Frames that show one concept.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub frames: Range<usize>,
    pub term: String,
}

impl Span {
    pub fn seconds(&self) -> Range<f64> {
        self.frames.start as f64 / FRAME_RATE as f64..self.frames.end as f64 / FRAME_RATE as f64
    }
}

/// In lower case with single spaces, so that one concept has one spelling.
pub fn term(text: &str) -> Result<String, String> {
    let term = text::unquote(text.trim()).split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    if term.chars().any(char::is_alphanumeric) { Ok(term) } else { Err("the term is missing".to_owned()) }
}

impl Labels {
    /// Errors name `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Labels> {
        let labels = parse(text).with_context(|| path.display().to_string())?;
        Ok(Labels { path: path.to_owned(), labels })
    }

    pub fn is_one(path: &Path) -> bool {
        path.extension().is_some_and(|ending| ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known)))
    }

    /// The label file that has the video's name.
    pub fn beside(video: &Path) -> Option<PathBuf> {
        ENDINGS.iter().map(|ending| video.with_extension(ending)).find(|path| path.is_file())
    }

    /// The same for the same labels, however they are saved.
    pub fn canonical(&self) -> String {
        self.labels
            .iter()
            .map(|SpanLabel { start, end, term, .. }| format!("{start} {end} {term}\n"))
            .collect()
    }

    /// For a video of this many frames. Each span has at least `fewest`.
    pub fn spans(&self, frames: usize, fewest: usize) -> Result<Vec<Span>> {
        let seconds = |frames: usize| frames as f64 / FRAME_RATE as f64;
        let frame = |time: f64| ((time * FRAME_RATE as f64).round() as usize).min(frames);
        let span = |SpanLabel { line, start, end, term }: &SpanLabel| {
            let (span, length) = (frame(*start)..frame(*end), seconds(frames));
            ensure!(
                *end <= length + OVERRUN,
                "line {line}: it ends at {end} s, but the video is {length} s long"
            );
            ensure!(
                span.len() >= fewest,
                "line {line}: it must cover at least {} s of the video",
                seconds(fewest)
            );
            Ok(Span { frames: span, term: term.clone() })
        };
        self.labels.iter().map(span).collect::<Result<_>>().with_context(|| self.path.display().to_string())
    }
}

fn parse(text: &str) -> Result<Vec<SpanLabel>> {
    let is_vtt =
        text.trim_start_matches(['\u{feff}', ' ', '\n']).starts_with("WEBVTT") || text.contains(" --> ");
    let mut labels = if is_vtt { chapters(text) } else { sheet(&table::rows(text, HEADINGS.len())?) }?;
    ensure!(!labels.is_empty(), "it holds no labels: write each on a line as start,end,term");
    labels.sort_by(|a, b| a.start.total_cmp(&b.start));
    for pair in labels.windows(2) {
        ensure!(pair[0].end <= pair[1].start, "line {}: it overlaps line {}", pair[1].line, pair[0].line);
    }
    Ok(labels)
}

fn label(line: usize, [start, end, text]: [&str; 3]) -> Result<SpanLabel> {
    let read = || {
        let label =
            SpanLabel { line, start: time(start, "start")?, end: time(end, "end")?, term: term(text)? };
        if label.start < label.end {
            Ok(label)
        } else {
            Err(format!("the end, {end}, is not after the start, {start}"))
        }
    };
    read().map_err(|fault: String| anyhow!("line {line}: {fault}"))
}

fn sheet(rows: &[LabelRow]) -> Result<Vec<SpanLabel>> {
    let headed = |row: &LabelRow| {
        let column = |names: &[&str]| {
            let heads = |name: &str, cell: &str| {
                cell.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| word == name)
            };
            names.iter().find_map(|name| row.cells.iter().position(|cell| heads(name, cell)))
        };
        let columns = [column(HEADINGS[0])?, column(HEADINGS[1])?, column(HEADINGS[2])?];
        (columns[0] != columns[1] && columns[1] != columns[2]).then_some(columns)
    };
    // Above the labels there may be a title, and headings in any language.
    let has_time = |row: &LabelRow| {
        row.cells.iter().take(2).any(|cell| cell.starts_with(|c: char| c.is_ascii_digit() || c == '-'))
    };
    let heading = rows.iter().enumerate().find_map(|(at, row)| Some((at + 1, headed(row)?)));
    let (first, columns) =
        heading.unwrap_or((rows.iter().position(has_time).unwrap_or(rows.len()), [0, 1, 2]));
    let width = heading.map(|(after, _)| rows[after - 1].cells.len());
    let read = |row: &LabelRow| {
        let cells = columns.map(|column| row.cells.get(column).map_or("", String::as_str));
        // Decimal commas between commas would shift a number into the term.
        if row.cells.len() > width.unwrap_or(3) && (width.is_some() || time(cells[2], "term").is_ok()) {
            bail!(
                "line {}: it has too many cells: put quotation marks around any that holds a comma",
                row.line
            );
        }
        label(row.line, cells)
    };
    // A row of units may follow the headings.
    let is_units = |row: &LabelRow| {
        let is_unit = |cell: &String| {
            ["", "-", "s", "sec", "seconds"].contains(&cell.trim_matches(['(', ')', '[', ']']))
        };
        columns.iter().filter_map(|&column| row.cells.get(column)).all(is_unit)
    };
    rows[first..]
        .iter()
        .skip_while(|row| is_units(row))
        .filter(|row| headed(row).is_none())
        .map(read)
        .collect()
}

fn chapters(text: &str) -> Result<Vec<SpanLabel>> {
    let lines: Vec<(usize, &str)> = (1..)
        .zip(
            text.lines()
                .map(|line| line.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{1a}".contains(c))),
        )
        .collect();
    let mut labels = Vec::new();
    for block in lines.split(|(_, line)| line.is_empty()).filter(|block| !block.is_empty()) {
        let timings: Vec<usize> = (0..block.len()).filter(|&at| block[at].1.contains("-->")).collect();
        let is_aside = ["WEBVTT", "NOTE", "STYLE", "REGION"].iter().any(|word| block[0].1.starts_with(word));
        ensure!(
            is_aside || !timings.is_empty(),
            "line {}: a chapter needs times, as in 00:10.000 --> 00:25.000",
            block[0].0
        );
        for (number, &at) in timings.iter().enumerate() {
            let (line, (start, end)) = (block[at].0, block[at].1.split_once("-->").unwrap_or_default());
            let title = &block[at + 1..timings.get(number + 1).copied().unwrap_or(block.len())];
            let title = without_markup(&title.iter().map(|(_, text)| *text).collect::<Vec<_>>().join(" "));
            labels.push(label(
                line,
                [start.trim(), end.split_whitespace().next().unwrap_or_default(), &title],
            )?);
        }
    }
    Ok(labels)
}

fn without_markup(title: &str) -> String {
    let plain: String =
        title.split('<').map(|part| part.split_once('>').map_or(part, |(_, text)| text)).collect();
    let plain = plain.replace("&nbsp;", " ");
    quick_xml::escape::unescape(&plain).map_or_else(|_| plain.clone(), String::from)
}

/// Seconds, `M:SS`, `H:MM:SS` or `1m30s`, with a decimal point or comma.
fn time(text: &str, name: &str) -> Result<f64, String> {
    let plain = text.trim_start_matches('\'').replace(',', ".");
    let number = |part: &str| {
        part.parse::<f64>().ok().filter(|number| number.is_finite() && number.is_sign_positive())
    };
    let seconds = match plain.split(':').map(number).collect::<Option<Vec<f64>>>().as_deref() {
        Some([first, rest @ ..]) if rest.len() <= 2 && rest.iter().all(|&part| part < 60.0) => {
            Some(rest.iter().fold(*first, |sum, part| sum * 60.0 + part))
        }
        _ => humantime::parse_duration(&plain).ok().map(|time| time.as_secs_f64()),
    };
    seconds.ok_or_else(|| match text {
        "" => format!("the {name} is missing"),
        _ => format!("the {name}, `{text}`, is no time: write it as 90.5, 1:30.5 or 0:01:30.5"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_labels_read_alike_however_they_are_saved() {
        let forms = [
            "0,12.5,anchor\n12.5,90,\"sports, news\"",
            "sep=;\nEvening news;;\nStart (s);End (s);Term\n;;\n0;12,5;Anchor\n12,5;1m30s;Sports,  News;\n",
            "#\tLabel\tStart time\tEnd time\n2\tsports, news\t0:12.5\t0:01:30\n1\tanchor\t0:00\t0:12.5\n",
            "```csv\nstart,end,term\n(s),(s),-\n0,12.5,anchor\n12.5,90,\"sports, news\"\n```",
            "Anfang,Ende,Begriff\n\"0\",\"12,5\",anchor\n# a comment\n \"12,5\" , 90 ,\"sports,\nnews\"\n",
            "WEBVTT - news\n\nNOTE an aside\n\n1\n00:00.000 --> 00:12.500 line:0\n<b>Anchor</b>\n\n00:00:12.500 --> 00:01:30.000\nsports,\nnews\n",
        ];
        for form in forms {
            let labels: Vec<_> =
                parse(form).unwrap().into_iter().map(|label| (label.start, label.end, label.term)).collect();
            assert_eq!(labels, [(0.0, 12.5, "anchor".into()), (12.5, 90.0, "sports, news".into())], "{form}");
        }
    }

    #[test]
    fn errors_name_the_line() {
        let cases = [
            ("start,end,term\n0,5,a\n\n5,x,b", "line 4: the end, `x`, is no time"),
            ("zero,5,a", "line 1: the start, `zero`"),
            ("0,5,a\n9,7,b", "line 2: the end, 7, is not after"),
            ("0,5,a\n4,7,b", "line 2: it overlaps line 1"),
            ("0,5,a\n5,7", "line 2: the term is missing"),
            ("0,5,7,5,a", "line 1: it has too many cells"),
            ("0,5,a\n5,7,\"b\n7,9,c", "line 2: a quotation mark"),
            ("0,5,a\n#VALUE!,7,b", "line 2: the start, `#VALUE!`"),
            ("-1,5,a", "line 1: the start"),
            ("0:00:00:00,0:00:05:12,a", "line 1: the start"),
            ("WEBVTT\n\n00:00.000 -> 00:05.000\na", "line 3: a chapter needs times"),
            ("start,end,term\n", "no labels"),
        ];
        for (text, complaint) in cases {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }
}
