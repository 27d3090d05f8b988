//! A page that is part of the binary, and may load nothing from elsewhere.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::Request;
use http::header::{self, HeaderMap, HeaderValue};
use ring::digest::{SHA256, digest};
use xxhash_rust::xxh3::xxh3_64;

use super::{Response, headers, range};

pub struct Page {
    html: Bytes,
    fields: HeaderMap,
}

impl Page {
    /// `body` begins with the title. Only this `style` and this `script` are allowed to run.
    pub fn new(body: &str, style: &str, script: &str) -> Page {
        let style = [include_str!("page.css"), style].concat();
        let html = format!(
            "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n\
             <meta name=viewport content=\"width=device-width, initial-scale=1\">\n<link rel=icon href=\"data:,\">\n\
             <style>{style}</style>\n{body}<script type=module>{script}</script>\n"
        );
        let [style, script] =
            [style.as_str(), script].map(|text| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())));
        // Video may be redirected to another node.
        let policy = format!(
            "default-src 'none'; img-src 'self' data:; media-src * blob:; connect-src *; base-uri 'none'; \
             style-src 'sha256-{style}'; script-src 'sha256-{script}'"
        );
        let fields = HeaderMap::from_iter([
            (header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8")),
            (header::CONTENT_SECURITY_POLICY, headers::value(policy)),
            (header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache")),
            (header::ETAG, headers::value(format!("\"{:016x}\"", xxh3_64(html.as_bytes())))),
            (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        Page { html: html.into(), fields }
    }

    pub fn answer<B>(&self, request: &Request<B>) -> Response {
        range::answer_bytes(request, self.fields.clone(), &self.html)
    }
}
