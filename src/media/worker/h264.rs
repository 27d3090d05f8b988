//! The little of H.264's framing that the containers need.

const IDR: u8 = 5;
const SPS: u8 = 7;
const PPS: u8 = 8;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ParameterSets {
    sps: Vec<u8>,
    pps: Vec<u8>,
}

impl ParameterSets {
    /// The body of an `avcC` box, for 8-bit 4:2:0 with 4-byte lengths. `None` until both sets are known.
    pub fn avcc(&self) -> Option<Vec<u8>> {
        const HIGH: u8 = 100;
        let (&[_, profile, compatibility, level, ..], [_, ..]) = (&self.sps[..], &self.pps[..]) else {
            return None;
        };
        let mut body = vec![1, profile, compatibility, level, 0xff];
        for (count, set) in [(0xe1, &self.sps), (1, &self.pps)] {
            body.push(count);
            body.extend((set.len() as u16).to_be_bytes());
            body.extend(set);
        }
        if profile == HIGH {
            body.extend([0xfd, 0xf8, 0xf8, 0]);
        }
        Some(body)
    }

    /// `sample` with these sets at its start.
    pub fn before(&self, sample: &[u8]) -> Vec<u8> {
        let length = |set: &[u8]| (set.len() as u32).to_be_bytes();
        [&length(&self.sps), &self.sps[..], &length(&self.pps), &self.pps, sample].concat()
    }

    /// The profile, its constraints and the level, as RFC 6381 gives them.
    pub fn profile_level(&self) -> Option<[u8; 3]> {
        self.sps.get(1..)?.first_chunk().copied()
    }
}

/// `sample` after the SEI message of ATSC A/53 that carries `cc_data`.
pub fn with_captions(sample: Vec<u8>, cc_data: &[u8]) -> Vec<u8> {
    const SEI: u8 = 6;
    const REGISTERED_USER_DATA: u8 = 4;
    const MOST_TRIPLETS: usize = 31;
    let mut units = Vec::new();
    for triplets in cc_data.as_chunks::<3>().0.chunks(MOST_TRIPLETS) {
        let mut payload = [b"\xb5\x00\x31GA94\x03", &[0x40 | triplets.len() as u8, 0xff][..]].concat();
        // With their marker bits set, no triplets can look like a start code.
        payload.extend(triplets.iter().flat_map(|&[kind, high, low]| [kind | 0xf8, high, low]).chain([0xff]));
        let unit = [&[SEI, REGISTERED_USER_DATA, payload.len() as u8], &payload[..], &[0x80]].concat();
        units.extend((unit.len() as u32).to_be_bytes().into_iter().chain(unit));
    }
    if units.is_empty() { sample } else { [units, sample].concat() }
}

/// The NAL units of an Annex B byte stream.
pub fn units(stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    let find = |bytes: &[u8]| bytes.windows(3).position(|window| window == [0, 0, 1]);
    let mut rest = find(stream).map(|at| &stream[at + 3..]);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = find(bytes);
        rest = end.map(|at| &bytes[at + 3..]);
        let unit = &bytes[..end.unwrap_or(bytes.len())];
        Some(&unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)])
    })
}

/// Turns an encoder's access unit into an MP4 sample, and says whether it is a key frame.
/// Only slices are kept: x264's description of itself alone is 700 bytes.
pub fn to_sample(access_unit: &[u8], sets: &mut ParameterSets) -> (Vec<u8>, bool) {
    let (mut sample, mut key) = (Vec::with_capacity(access_unit.len()), false);
    for unit in units(access_unit) {
        match unit.first().map(|header| header & 0x1f) {
            Some(SPS) => sets.sps = unit.to_vec(),
            Some(PPS) => sets.pps = unit.to_vec(),
            Some(kind @ 1..=IDR) => {
                key |= kind == IDR;
                sample.extend((unit.len() as u32).to_be_bytes());
                sample.extend(unit);
            }
            _ => {}
        }
    }
    (sample, key)
}

/// Appends a sample as MPEG-TS wants it: a delimiter, the parameter sets on key frames, the slices.
pub fn to_annex_b(mut sample: &[u8], sets: Option<&ParameterSets>, out: &mut Vec<u8>) {
    let mut put = |unit: &[u8]| {
        out.extend(START_CODE);
        out.extend(unit);
    };
    put(&[9, 0xf0]);
    if let Some(sets) = sets {
        put(&sets.sps);
        put(&sets.pps);
    }
    while let Some((length, rest)) = sample.split_first_chunk()
        && let Some((unit, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        put(unit);
        sample = rest;
    }
}
