//! The titles that Icecast and SHOUTcast put among the audio, after every `icy-metaint` bytes of it.
//!
//! They are taken out as the stream arrives, and put in again for each viewer who asks, counted from
//! that viewer's own first byte.

use std::num::NonZero;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::HeaderMap;
use parking_lot::Mutex;

use crate::http::{Body, headers};

const INTERVAL: &str = "icy-metaint";
/// A block begins with its length, in units of this many bytes.
const UNIT: usize = 16;

pub struct IcyMetadata {
    interval: usize,
    /// The latest block that was not empty, with its length byte.
    latest: Mutex<Bytes>,
}

impl IcyMetadata {
    pub fn of(response: &HeaderMap) -> Option<Arc<IcyMetadata>> {
        let interval: NonZero<usize> = headers::text(response, INTERVAL)?.trim().parse().ok()?;
        Some(Arc::new(IcyMetadata { interval: interval.get(), latest: Mutex::default() }))
    }

    /// The audio alone.
    pub fn strip(self: Arc<Self>, body: Body) -> Body {
        let (mut until_block, mut block) = (self.interval, Vec::new());
        Body::stream(body.map_ok(move |chunk| {
            let mut audio = Vec::with_capacity(chunk.len());
            for &byte in &chunk {
                if until_block > 0 {
                    audio.push(byte);
                    until_block -= 1;
                    continue;
                }
                block.push(byte);
                if block.len() > usize::from(block[0]) * UNIT {
                    if block.len() > 1 {
                        *self.latest.lock() = Bytes::copy_from_slice(&block);
                    }
                    block.clear();
                    until_block = self.interval;
                }
            }
            audio.into()
        }))
    }

    /// Makes the body and the `response` headers agree with what the `request` asks for.
    pub fn restore(self: Arc<Self>, request: &HeaderMap, response: &mut HeaderMap, audio: Body) -> Body {
        if headers::text(request, "icy-metadata").is_none_or(|wanted| wanted == "0") {
            response.remove(INTERVAL);
            return audio;
        }
        let (mut until_block, mut told) = (self.interval, Bytes::new());
        Body::stream(audio.map_ok(move |mut chunk| {
            let mut mixed = Vec::with_capacity(chunk.len() + 1);
            while !chunk.is_empty() {
                if until_block == 0 {
                    let latest = self.latest.lock().clone();
                    mixed.extend_from_slice(if latest == told { &[0] } else { &latest });
                    (until_block, told) = (self.interval, latest);
                }
                let run = chunk.split_to(until_block.min(chunk.len()));
                until_block -= run.len();
                mixed.extend_from_slice(&run);
            }
            mixed.into()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn titles_reach_only_those_who_ask_however_the_chunks_fall() {
        let sent = b"abcd\x01StreamTitle='A';efgh\0ij";
        let field =
            |name: &str, value: &str| HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
        for (asked, expected) in [("1", &sent[..]), ("0", b"abcdefghij")] {
            for len in 1..sent.len() {
                let mut response = field(INTERVAL, "4");
                let icy = IcyMetadata::of(&response).unwrap();
                let chunks = sent.chunks(len).map(|chunk| Bytes::copy_from_slice(chunk).into());
                let audio = icy.clone().strip(Body::chain(chunks.collect()));
                let body = icy.restore(&field("icy-metadata", asked), &mut response, audio);
                assert_eq!(body.gather(100).await.unwrap().ok().unwrap(), expected);
                assert_eq!(response.contains_key(INTERVAL), asked == "1");
            }
        }
    }
}
