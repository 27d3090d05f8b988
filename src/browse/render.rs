//! A summary as text: JSON, XML or a WebVTT thumbnail track.

use http::header;
use quick_xml::escape::escape;
use serde_json::{Value, json};

use super::summaries::ParsedSummary;
use crate::http::headers;
use crate::request::{FRAME_PARAM, RequestContext, VERSION_PARAM, View};

/// The media type, and the text. `len` is that of this URL's original.
pub fn text_of(ctx: &RequestContext, view: View, read: &ParsedSummary, len: u64) -> (&'static str, String) {
    match view {
        View::Thumbnails => ("text/vtt; charset=utf-8", track(ctx, read)),
        _ if prefers_xml(ctx) => {
            let xml = element("summary", &document(ctx, read, len), 0);
            ("application/xml", format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{xml}"))
        }
        _ => ("application/json", format!("{}\n", document(ctx, read, len))),
    }
}

/// A browser that is sent to the URL lists XML too, but only after HTML.
fn prefers_xml(ctx: &RequestContext) -> bool {
    let quality = |wanted: &[&str]| {
        let qualities = headers::list(ctx.request.headers(), header::ACCEPT).filter_map(|range| {
            let mut parts = range.split(';').map(str::trim);
            parts.next().filter(|name| wanted.iter().any(|wanted| name.eq_ignore_ascii_case(wanted)))?;
            parts.find_map(|part| part.strip_prefix("q=")).map_or(Some(1.0), |quality| quality.parse().ok())
        });
        qualities.fold(0.0, f32::max)
    };
    quality(&["application/xml", "text/xml"]) > quality(&["application/json", "text/html"])
}

fn link(ctx: &RequestContext, own: &str) -> String {
    ctx.derive(ctx.sent_target(), own).replace('\\', "%5C")
}

fn frame_link(ctx: &RequestContext, read: &ParsedSummary, place: usize) -> String {
    link(ctx, &format!("vedge=frame&{FRAME_PARAM}={place}&{VERSION_PARAM}={}", read.tag))
}

fn document(ctx: &RequestContext, read: &ParsedSummary, len: u64) -> Value {
    let (summary, video) = (&read.summary, link(ctx, ""));
    let mut document = json!(summary);
    let key_frames =
        document["key_frames"].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut);
    for (place, (fields, key)) in key_frames.zip(&summary.key_frames).enumerate() {
        fields.remove("jpeg");
        fields.insert("url".to_owned(), frame_link(ctx, read, place).into());
        fields.insert("play".to_owned(), format!("{video}#t={:.3},{:.3}", key.time, key.end).into());
    }
    // The summary of another encoding has the right times, but not the right bytes.
    if summary.original_len != len {
        for list in ["key_frames", "segments"] {
            let items = document[list].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut);
            items.for_each(|fields| _ = fields.remove("bytes"));
        }
        (document["index"], document["original_len"]) = (json!([]), len.into());
    }
    (document["video"], document["thumbnails"]) = (video.into(), link(ctx, "vedge=thumbnails").into());
    document
}

/// Plain fields are attributes. A list's items are named for it, less its plural ending.
fn element(name: &str, value: &Value, depth: usize) -> String {
    let plain =
        |value: &Value| escape(value.as_str().map_or_else(|| value.to_string(), str::to_owned)).into_owned();
    let (mut attributes, mut inner, indent) = (String::new(), String::new(), "  ".repeat(depth));
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                match field {
                    Value::Object(_) | Value::Array(_) => inner += &element(name, field, depth + 1),
                    _ => attributes += &format!(" {name}=\"{}\"", plain(field)),
                }
            }
        }
        Value::Array(items) => {
            let item_name = match name {
                "clusters" => "level",
                "level" => "cluster",
                "children" => "child",
                "index" => "bytes",
                _ => name.strip_suffix('s').unwrap_or(name),
            };
            inner.extend(items.iter().map(|item| element(item_name, item, depth + 1)));
        }
        _ => return format!("{indent}<{name}>{}</{name}>\n", plain(value)),
    }
    match inner.is_empty() {
        true => format!("{indent}<{name}{attributes}/>\n"),
        false => format!("{indent}<{name}{attributes}>\n{inner}{indent}</{name}>\n"),
    }
}

/// Each picture lasts from its shot's start, if it is that shot's first, until the next one does.
fn track(ctx: &RequestContext, read: &ParsedSummary) -> String {
    let (summary, mut shot) = (&read.summary, None);
    let starts = summary.key_frames.iter().map(|key| {
        if shot.replace(key.shot) == Some(key.shot) { key.time } else { summary.shots[key.shot].start }
    });
    let millis: Vec<u64> =
        starts.chain([summary.duration]).map(|seconds| (seconds * 1000.0).round() as u64).collect();
    let stamp = |at: u64| {
        format!("{:02}:{:02}:{:02}.{:03}", at / 3_600_000, at / 60_000 % 60, at / 1000 % 60, at % 1000)
    };
    let cues = millis.windows(2).enumerate().filter(|(_, span)| span[0] < span[1]);
    let cues = cues.map(|(place, span)| {
        format!("\n{} --> {}\n{}\n", stamp(span[0]), stamp(span[1]), frame_link(ctx, read, place))
    });
    std::iter::once("WEBVTT\n".to_owned()).chain(cues).collect()
}
