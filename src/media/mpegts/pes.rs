//! PES headers, which carry the timestamps.

/// Timestamps have 33 bits, and so wrap every 26.5 hours.
const WRAP: i64 = 1 << 33;
pub const FIXED_LEN: usize = 9;
pub const STAMP_LEN: usize = 5;
const HAS_PTS: u8 = 0x80;
const HAS_DTS: u8 = 0x40;

pub struct PesHeader {
    pub len: usize,
    pts: Option<i64>,
    dts: Option<i64>,
}

impl PesHeader {
    /// Reads the header that begins a run of payloads.
    pub fn parse<'a>(payloads: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let bytes: Vec<u8> = payloads.take(2).flatten().take(FIXED_LEN + 2 * STAMP_LEN).copied().collect();
        let &[0, 0, 1, _, _, _, _, flags, extra, ref stamps @ ..] = &bytes[..] else { return None };
        let stamp = |flag, index: usize| {
            stamps.as_chunks().0.get(index).filter(|_| flags & flag != 0).map(read_stamp)
        };
        Some(PesHeader {
            len: FIXED_LEN + usize::from(extra),
            pts: stamp(HAS_PTS, 0),
            dts: stamp(HAS_DTS, 1),
        })
    }

    /// The PTS and DTS, unwrapped to lie near the DTS before.
    pub fn times(&self, previous: Option<i64>) -> Option<(i64, i64)> {
        let near = |stamp: i64, other: i64| other + (stamp - other + WRAP / 2).rem_euclid(WRAP) - WRAP / 2;
        let pts = self.pts?;
        let dts = self.dts.unwrap_or(pts);
        let dts = near(dts, previous.unwrap_or(dts));
        Some((near(pts, dts), dts))
    }
}

/// The header of a video frame of unstated length.
pub fn header(pts: i64, dts: i64) -> Vec<u8> {
    const VIDEO: u8 = 0xe0;
    const ALIGNED: u8 = 0x84;
    let (flags, stamps) = if pts == dts {
        (HAS_PTS, write_stamp(0b0010, pts).to_vec())
    } else {
        (HAS_PTS | HAS_DTS, [write_stamp(0b0011, pts), write_stamp(0b0001, dts)].concat())
    };
    [&[0, 0, 1, VIDEO, 0, 0, ALIGNED, flags, stamps.len() as u8], &stamps[..]].concat()
}

/// A stamp is 3, 15 and 15 bits, each followed by a marker bit.
pub fn read_stamp(bytes: &[u8; STAMP_LEN]) -> i64 {
    let [a, b, c, d, e] = bytes.map(i64::from);
    (a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1
}

pub fn write_stamp(prefix: u8, time: i64) -> [u8; STAMP_LEN] {
    let time = time.rem_euclid(WRAP);
    [
        prefix << 4 | (time >> 29) as u8 | 1,
        (time >> 22) as u8,
        (time >> 14) as u8 | 1,
        (time >> 7) as u8,
        (time << 1) as u8 | 1,
    ]
}
