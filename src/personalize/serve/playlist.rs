//! A programme as an HLS playlist, on one unbroken timeline.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;

use super::index::LibraryFile;
use super::piece::Placement;
use crate::http::{Response, range, text_response, typed_response};
use crate::request::RequestContext;

/// Files in all remembered programmes: about 2 MB. Those planned longest ago make way.
const MAX_FILES: usize = 200_000;
/// What a programme costs besides its files, in files.
const OVERHEAD: usize = 16;

type Programme = Arc<[Arc<LibraryFile>]>;

#[derive(Default)]
struct PlaylistTable {
    programmes: HashMap<String, Programme>,
    oldest_first: VecDeque<String>,
    weight: usize,
}

#[derive(Default)]
pub struct ProgrammePlaylists(Mutex<PlaylistTable>);

impl ProgrammePlaylists {
    /// Returns its path below that of plans. Viewers of the same programme get the same.
    pub fn enter(&self, files: Vec<Arc<LibraryFile>>) -> String {
        let mut hasher = blake3::Hasher::new();
        files.iter().for_each(|file| _ = hasher.update(&file.resource.id.0));
        let name = format!("/{}.m3u8", &hasher.finalize().to_hex()[..24]);
        let known = &mut *self.0.lock();
        known.oldest_first.retain(|other| *other != name);
        known.oldest_first.push_back(name.clone());
        known.weight += OVERHEAD + files.len();
        let mut dropped = known.programmes.insert(name.clone(), files.into());
        loop {
            known.weight -= dropped.map_or(0, |old| OVERHEAD + old.len());
            if known.weight <= MAX_FILES || known.oldest_first.len() == 1 {
                return name;
            }
            dropped = known.oldest_first.pop_front().and_then(|oldest| known.programmes.remove(&oldest));
        }
    }

    /// `context` makes the request's context, given one of the programme's files.
    pub fn serve(&self, name: &str, context: impl FnOnce(&LibraryFile) -> RequestContext) -> Response {
        let Some(programme) = self.0.lock().programmes.get(name).cloned() else {
            return text_response(
                StatusCode::NOT_FOUND,
                "this node does not know that programme: ask for a new plan",
            );
        };
        let ctx = context(&programme[0]);
        let fields = typed_response("application/vnd.apple.mpegurl", String::new()).into_parts().0.headers;
        range::answer_bytes(&ctx.request, fields, &render(&ctx, &programme).into())
    }
}

fn render(ctx: &RequestContext, programme: &[Arc<LibraryFile>]) -> String {
    let longest = programme.iter().flat_map(|file| &file.pieces).map(|piece| piece.millis).max().unwrap_or(0);
    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-INDEPENDENT-SEGMENTS\n\
         #EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:0\n",
        longest.div_ceil(1000)
    );
    let (mut millis, mut number, mut library) = (0, 0, programme[0].library);
    for (file, link) in programme.iter().filter_map(|file| Some((file, ctx.link_to(&file.resource)?))) {
        // Time runs on even so, but another library may have another picture size or encoder.
        if std::mem::replace(&mut library, file.library) != file.library {
            text += "#EXT-X-DISCONTINUITY\n";
        }
        let (mut start, delay) = (0, millis);
        for piece in &file.pieces {
            let placement = Placement { start, len: piece.bytes, delay, number };
            let seconds = f64::from(piece.millis) / 1000.0;
            text += &format!("#EXTINF:{seconds:.3},\n{}\n", ctx.derive(&link, &placement.param()));
            (start, millis, number) = (start + u64::from(piece.bytes), millis + piece.millis, number + 1);
        }
    }
    text + "#EXT-X-ENDLIST\n"
}
