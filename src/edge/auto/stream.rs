//! A live stream on its way to its viewer, a step at a time.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::Fitting;
use super::capacity::EncodePermit;
use super::source::{LayerSupplier, Sources};
use crate::adapt::{Encode, STEP, Steering};
use crate::config::Packaging;
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::wish::AutoParams;
use crate::http::{Body, Response, headers, range};
use crate::media::{Live, Spec};

/// Seconds in each HLS segment.
const SEGMENT: f64 = 4.0;
/// The seconds of video that the muxer holds back.
const HELD_BACK: f64 = 0.3;
/// The first steps are a frame or two long, so that the first picture leaves as soon as it can.
const FIRST_STEPS: f64 = 0.04;
/// Between looks at a link that has no room.
const LOOK: Duration = Duration::from_millis(15);
/// The longest that a stream's end waits for its bytes to arrive, to learn from them.
const LAST_BYTES: Duration = Duration::from_secs(5);

struct LiveStream {
    edge: Arc<Edge>,
    ctx: Arc<RequestContext>,
    /// `None` once it has ended.
    live: Option<(Live<LayerSupplier>, EncodePermit)>,
    steering: Steering,
    cell: String,
    began: Instant,
    reached: f64,
    is_segment: bool,
}

impl Fitting<'_> {
    /// `None` if the box has no room for it, or it fails before its first bytes.
    pub(super) async fn stream(&self, encode: Encode, survey: &mut Sources) -> Option<Response> {
        let Fitting { edge, ctx, auto, .. } = *self;
        let is_segment = auto.segment.is_some();
        let packaging = if is_segment { Packaging::Hls } else { self.viewing.stream };
        let place = edge.admit_encode(ctx, &encode, is_segment)?;
        if packaging == Packaging::Hls && !is_segment {
            return self.playlist(&encode, survey.seconds);
        }
        let fields = self.fields(
            &encode,
            [(Packaging::Mp4, "video/mp4"), (Packaging::Webm, "video/webm")]
                .iter()
                .find(|(one, _)| *one == packaging)
                .map_or("video/mp2t", |(_, name)| name),
        );
        if !ctx.is_get() {
            return Some(range::assemble(StatusCode::OK, fields, Body::stream(stream::empty())));
        }
        let started = async {
            let mut live = match survey.opened.take().filter(|(layer, _)| *layer == encode.source.layer) {
                Some((_, live)) => live,
                None => self.open(encode.source.layer).await.map_err(io::Error::other)?.0,
            };
            let (width, height) = (encode.size.width as u32, encode.size.height as u32);
            let end = Some(segment_end(auto.start, survey.seconds))
                .filter(|end| is_segment && *end < survey.seconds);
            live.start(Spec { packaging, width, height, start: auto.start, end })
                .await
                .map_err(io::Error::other)?;
            let from = edge.resume_course(ctx, &self.cell).unwrap_or(self.link.typical);
            let mut stream = LiveStream {
                edge: edge.clone(),
                ctx: ctx.clone(),
                live: Some((live, place)),
                steering: Steering::new(ctx.settings.auto_estimator, from, encode.ceiling, is_segment),
                cell: self.cell.clone(),
                began: Instant::now(),
                reached: 0.0,
                is_segment,
            };
            let first = stream.next().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            Ok::<_, io::Error>((first, stream))
        };
        let (first, rest) = started
            .await
            .inspect_err(|error| tracing::warn!(%error, path = self.found.bin.path(), "cannot encode live"))
            .ok()?;
        let rest = stream::try_unfold(rest, |mut stream| async move {
            Ok(stream.next().await?.map(|bytes| (bytes, stream)))
        });
        Some(range::assemble(StatusCode::OK, fields, Body::chain(vec![first.into(), Body::stream(rest)])))
    }

    fn fields(&self, encode: &Encode, media_type: &'static str) -> HeaderMap {
        let mut fields = headers::select(&self.found.fields(self.ctx), headers::is_cors);
        fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
        fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("none"));
        fields.insert(
            HeaderName::from_static("vedge-live"),
            headers::value(format!("{}x{}", encode.size.width, encode.size.height)),
        );
        self.found.cache_status.stamp(&mut fields, encode.source.layer);
        fields
    }

    /// Each segment is encoded when it is asked for, so the player can seek.
    fn playlist(&self, encode: &Encode, seconds: f64) -> Option<Response> {
        /// A day of video.
        const MOST_SEGMENTS: f64 = 21_600.0;
        if seconds / SEGMENT > MOST_SEGMENTS {
            return None;
        }
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-TARGETDURATION:{}\n",
            SEGMENT + 1.0
        );
        let mut start = self.auto.start;
        while start < seconds {
            let (end, segment) = (
                segment_end(start, seconds),
                AutoParams { start, segment: Some(encode.size.shorter_side() as u16), ..self.auto },
            );
            text += &format!(
                "#EXTINF:{:.3},\n{}\n",
                end - start,
                self.ctx.derive(self.ctx.sent_target(), &segment.params())
            );
            start = end;
        }
        let mut fields = self.fields(encode, "application/vnd.apple.mpegurl");
        fields.remove(header::ACCEPT_RANGES);
        Some(range::answer_bytes(&self.ctx.request, fields, &(text + "#EXT-X-ENDLIST\n").into()))
    }
}

/// The last takes in any second that is left over.
fn segment_end(start: f64, seconds: f64) -> f64 {
    if start + SEGMENT + 1.0 < seconds { start + SEGMENT } else { seconds }
}

impl LiveStream {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            // Lets the connection write the last bytes first, so that the kernel counts them.
            tokio::task::yield_now().await;
            let Some(bit_rate) = self.await_room().await? else { return Ok(None) };
            let Some((live, place)) = &mut self.live else { return Ok(None) };
            let seconds = if self.reached < HELD_BACK { FIRST_STEPS } else { STEP };
            let step = live.step(self.reached + seconds - 0.001, bit_rate).await.map_err(io::Error::other)?;
            match step.reached {
                Some(reached) => {
                    self.reached = reached;
                    place.measure(reached, step.cpu_seconds);
                }
                None => self.live = None,
            }
            self.steering.hand_over(step.bytes.len(), (self.reached - HELD_BACK).max(0.0));
            if !step.bytes.is_empty() {
                return Ok(Some(step.bytes.into()));
            }
        }
    }

    /// The bit rate of the next step, once it is due. `None` if there is to be none.
    async fn await_room(&mut self) -> io::Result<Option<f64>> {
        let waiting = Instant::now();
        loop {
            let reading = self.ctx.client.line.read().ok_or(io::ErrorKind::BrokenPipe)?;
            if let Some(cell) = self.edge.moved_cell(&self.ctx, &self.cell) {
                self.learn();
                self.steering.start_from(self.edge.baseline(&self.ctx, &cell, None).typical);
                self.cell = cell;
            }
            let bit_rate = self.steering.next(self.began.elapsed().as_secs_f64(), reading);
            match self.live {
                Some(_) if bit_rate.is_some() => return Ok(bit_rate),
                None if !self.is_segment || bit_rate.is_some() || waiting.elapsed() > LAST_BYTES => {
                    return Ok(None);
                }
                _ => tokio::time::sleep(LOOK).await,
            }
        }
    }

    fn learn(&self) {
        self.steering.lesson().into_iter().for_each(|seen| self.edge.learn(&self.cell, seen));
    }
}

impl Drop for LiveStream {
    fn drop(&mut self) {
        self.learn();
        self.edge.leave_course(&self.ctx, &self.cell, self.steering.estimate());
    }
}
