//! Serves the files in a folder, with ranges and validators.

use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::stream;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use quick_xml::escape::escape;

use crate::http::listener::{Client, Handler};
use crate::http::page::Page;
use crate::http::{Body, Kind, Response, headers, range, text_response};
use crate::system::run_blocking;

const STEP: u64 = 128 * 1024;
const IN_URLS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone)]
pub struct Folder {
    root: Arc<Path>,
    /// An edge stands in front, so listings can lead to its pages.
    pub behind_edge: bool,
}

pub struct FolderEntry {
    pub name: String,
    /// Relative to its folder. That of a folder ends in a slash.
    pub link: String,
}

impl Handler for Folder {
    fn handle(
        self,
        request: Request<Incoming>,
        _: Client,
    ) -> impl Future<Output = Response> + Send + 'static {
        let request = request.map(drop);
        run_blocking(move || {
            self.answer(&request).unwrap_or_else(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    text_response(StatusCode::FORBIDDEN, "that file cannot be read")
                }
                _ if matches!(error.raw_os_error(), Some(libc::EIO | libc::EMFILE | libc::ENFILE)) => {
                    text_response(StatusCode::SERVICE_UNAVAILABLE, error)
                }
                _ => text_response(StatusCode::NOT_FOUND, "no such file"),
            })
        })
    }
}

impl Folder {
    pub fn open(path: &Path) -> anyhow::Result<Folder> {
        let root =
            path.canonicalize().with_context(|| format!("cannot open the folder {}", path.display()))?;
        ensure!(root.is_dir(), "{} is not a folder", path.display());
        Ok(Folder { root: root.into(), behind_edge: false })
    }

    /// What the top of the folder holds. Blocks.
    pub fn entries(&self) -> io::Result<Vec<FolderEntry>> {
        entries(&self.root)
    }

    /// Hidden files are not served, nor is anything that a link leads to outside the folder.
    fn locate(&self, url_path: &str) -> io::Result<PathBuf> {
        let decoded: Vec<u8> = percent_decode_str(url_path).collect();
        let mut path = self.root.to_path_buf();
        for name in decoded.split(|&b| b == b'/') {
            if name.starts_with(b".") {
                return Err(io::ErrorKind::NotFound.into());
            }
            path.extend((!name.is_empty()).then_some(std::ffi::OsStr::from_bytes(name)));
        }
        Some(path.canonicalize()?)
            .filter(|path| path.starts_with(&self.root))
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// Blocks.
    fn answer(&self, request: &Request<()>) -> io::Result<Response> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served");
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Ok(response);
        }
        let url_path = request.uri().path();
        let path = self.locate(url_path)?;
        if path.is_file() {
            file_answer(request, &path)
        } else if !path.is_dir() {
            Err(io::ErrorKind::NotFound.into())
        } else if !url_path.ends_with('/') {
            let mut response = text_response(StatusCode::MOVED_PERMANENTLY, "a folder's URL ends in a slash");
            let name = url_path.rsplit('/').next().unwrap_or_default();
            response.headers_mut().insert(header::LOCATION, headers::value(format!("./{name}/")));
            Ok(response)
        } else if let Ok(page) = self.locate(&format!("{url_path}index.html")) {
            file_answer(request, &page)
        } else {
            Ok(self.listing(request, &entries(&path)?))
        }
    }

    fn listing(&self, request: &Request<()>, entries: &[FolderEntry]) -> Response {
        let row = |FolderEntry { name, link }: &FolderEntry| {
            let plan_request =
                if self.behind_edge && Kind::of_path(link) == Kind::Video { "?vedge=watch" } else { "" };
            format!("<li><a href=\"{link}{plan_request}\">{}</a>\n", escape(name))
        };
        let rows: String =
            entries.iter().filter(|entry| !entry.name.ends_with(".summary")).map(row).collect();
        let title = if self.behind_edge { "Clips" } else { "Files" };
        let style = "ul { padding: 0; list-style: none } li a { display: block; padding: 12px 0; overflow-wrap: anywhere }";
        let has_library = self.behind_edge && entries.iter().any(|entry| entry.name == super::CATALOGUE);
        let ask = if has_library { "<p><a href=/_vedge/programme>Ask for a programme</a>\n" } else { "" };
        Page::new(&format!("<title>{title}</title>\n<h1>{title}</h1>\n{ask}<ul>\n{rows}</ul>\n"), style, "")
            .answer(request)
    }
}

fn entries(folder: &Path) -> io::Result<Vec<FolderEntry>> {
    let visible =
        fs::read_dir(folder)?.flatten().filter(|entry| !entry.file_name().as_bytes().starts_with(b"."));
    let mut entries: Vec<FolderEntry> = visible
        .map(|entry| {
            let (name, slash) = (entry.file_name(), if entry.path().is_dir() { "/" } else { "" });
            let link = format!("{}{slash}", percent_encode(name.as_bytes(), IN_URLS));
            FolderEntry { name: format!("{}{slash}", name.display()), link }
        })
        .collect();
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

fn media_type(path: &Path) -> &'static str {
    match path.extension().and_then(|ending| ending.to_str()) {
        // The crate's table has older names for these, or none.
        Some("m3u8") => "application/vnd.apple.mpegurl",
        Some("mpd") => "application/dash+xml",
        Some("ts") => "video/mp2t",
        Some("m4s") => "video/iso.segment",
        _ => mime_guess::from_path(path).first_raw().unwrap_or("application/octet-stream"),
    }
}

fn etag(metadata: &Metadata) -> String {
    format!("\"{:x}.{:x}-{:x}\"", metadata.mtime(), metadata.mtime_nsec(), metadata.len())
}

fn file_answer(request: &Request<()>, path: &Path) -> io::Result<Response> {
    let file = Arc::new(File::open(path)?);
    let metadata = file.metadata()?;
    let (version, modified) = (etag(&metadata), metadata.modified()?);
    let mut fields = HeaderMap::new();
    fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type(path)));
    fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    fields.insert(header::ETAG, headers::value(version.clone()));
    // An HTTP date has room for the years 1970 to 9999 only.
    if (0..253_402_300_800).contains(&metadata.mtime()) {
        fields.insert(header::LAST_MODIFIED, headers::value(httpdate::fmt_http_date(modified)));
    }
    Ok(range::answer(request, StatusCode::OK, fields, metadata.len(), |span| {
        read(file.clone(), version.clone(), span)
    }))
}

/// Breaks off if the file is written to meanwhile, so that no answer mixes two versions.
fn read(file: Arc<File>, version: String, span: Range<u64>) -> Body {
    Body::stream(stream::try_unfold((file, version, span), |(file, version, left)| {
        run_blocking(move || {
            if left.is_empty() {
                return Ok(None);
            }
            let mut bytes = vec![0; (left.end - left.start).min(STEP) as usize];
            file.read_exact_at(&mut bytes, left.start)?;
            if etag(&file.metadata()?) != version {
                return Err(io::Error::other("the file changed"));
            }
            let left = left.start + bytes.len() as u64..left.end;
            Ok(Some((Bytes::from(bytes), (file, version, left))))
        })
    }))
}
