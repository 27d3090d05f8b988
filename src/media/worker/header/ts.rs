//! The tracks of a transport stream, from its program map.

use super::description::{TrackEntry, TrackLabel, TrackRole, language};
use crate::media::mpegts::packet;
use crate::media::worker::ts_tables::{PmtEntry, first_program, streams};

/// The streams of the first program in `bytes`.
pub fn entries(bytes: &[u8]) -> Option<Vec<TrackEntry>> {
    const LANGUAGE: u8 = 0x0a;
    /// The audio types for the hearing impaired and the visually impaired.
    const SUPPLEMENTARY: [u8; 2] = [2, 3];
    let (_, pmt) = first_program(&packet::split(bytes).collect::<Vec<_>>())?;
    let entry = |stream: PmtEntry| {
        let mut rest = &pmt[stream.place][5..];
        let mut descriptors = std::iter::from_fn(|| {
            let &[tag, len] = rest.split_off(..2)? else { return None };
            Some((tag, rest.split_off(..usize::from(len))?))
        });
        let spoken = descriptors.find(|(tag, _)| *tag == LANGUAGE).map(|(_, body)| body).unwrap_or_default();
        let is_supplementary = spoken.get(3).is_some_and(|kind| SUPPLEMENTARY.contains(kind));
        TrackEntry {
            id: format!("{:08x}", stream.pid),
            label: TrackLabel { language: language(spoken), ..TrackLabel::default() },
            is_webvtt: false,
            role: if is_supplementary { TrackRole::Supplementary } else { TrackRole::Main },
        }
    };
    Some(streams(&pmt).map(entry).collect())
}
