//! Transport packets: reading them, and cutting a stream's units into them.

use super::packet;

pub const LEN: usize = 188;
pub const PAYLOAD: usize = 184;
pub const SYNC: u8 = 0x47;
/// The continuity counter has four bits.
pub const COUNTER_PERIOD: usize = 16;

const UNIT_START: u8 = 0x40;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_PAYLOAD: u8 = 0x10;
const RANDOM_ACCESS: u8 = 0x40;
const HAS_PCR: u8 = 0x10;

/// A program clock reference, as it is coded.
pub type Pcr = [u8; 6];

#[derive(Clone, Copy)]
pub struct TsPacket<'a>(pub &'a [u8; LEN]);

/// The packets in `bytes`, skipping whatever lies between them.
pub fn split(mut bytes: &[u8]) -> impl Iterator<Item = TsPacket<'_>> {
    std::iter::from_fn(move || {
        if *bytes.first()? != SYNC {
            let in_step =
                |at: &usize| bytes[*at] == SYNC && bytes.get(at + LEN).is_none_or(|&next| next == SYNC);
            bytes = &bytes[(0..bytes.len()).find(in_step)?..];
        }
        let (packet, rest) = bytes.split_first_chunk()?;
        bytes = rest;
        Some(TsPacket(packet))
    })
}

impl<'a> TsPacket<'a> {
    pub fn pid(&self) -> u16 {
        pid(self.0[1], self.0[2])
    }

    pub fn starts_unit(&self) -> bool {
        self.0[1] & UNIT_START != 0
    }

    pub fn is_scrambled(&self) -> bool {
        self.0[3] & 0xc0 != 0
    }

    pub fn is_random_access(&self) -> bool {
        self.0[3] & HAS_ADAPTATION != 0 && self.0[4] > 0 && self.0[5] & RANDOM_ACCESS != 0
    }

    pub fn pcr(&self) -> Option<Pcr> {
        let present = self.0[3] & HAS_ADAPTATION != 0 && self.0[4] >= 7 && self.0[5] & HAS_PCR != 0;
        self.0[6..].first_chunk().copied().filter(|_| present)
    }

    /// Always the packet's tail.
    pub fn payload(&self) -> &'a [u8] {
        let start = if self.0[3] & HAS_ADAPTATION != 0 { 5 + usize::from(self.0[4]) } else { 4 };
        self.0.get(start..).filter(|_| self.0[3] & HAS_PAYLOAD != 0).unwrap_or_default()
    }
}

pub fn pid(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high & 0x1f, low])
}

/// One PES packet.
pub struct PesUnit {
    pub bytes: Vec<u8>,
    pub key: bool,
    pub pcr: Option<Pcr>,
}

impl PesUnit {
    /// What its first packet's adaptation field must hold, after the length.
    fn adaptation(&self) -> Vec<u8> {
        let flags = if self.key { RANDOM_ACCESS } else { 0 } | if self.pcr.is_some() { HAS_PCR } else { 0 };
        (flags != 0).then_some(flags).into_iter().chain(self.pcr.into_iter().flatten()).collect()
    }

    fn first_capacity(&self) -> usize {
        PAYLOAD - Some(self.adaptation().len()).filter(|len| *len > 0).map_or(0, |len| len + 1)
    }

    fn fewest_packets(&self) -> usize {
        1 + self.bytes.len().saturating_sub(self.first_capacity()).div_ceil(PAYLOAD)
    }
}

/// Writes a stream in a multiple of sixteen packets. Every segment's continuity counter then starts
/// at 0 and ends at 15, and runs on across the joins though each segment is made alone.
pub struct Packetizer {
    pid: u16,
    units: std::vec::IntoIter<PesUnit>,
    /// Packets still to be added, by filling some only in part.
    spare: usize,
    written: usize,
}

impl Packetizer {
    pub fn new(pid: u16, units: Vec<PesUnit>) -> Self {
        let fewest: usize = units.iter().map(PesUnit::fewest_packets).sum();
        Packetizer {
            pid,
            units: units.into_iter(),
            spare: fewest.next_multiple_of(COUNTER_PERIOD) - fewest,
            written: 0,
        }
    }

    pub fn write_next(&mut self, out: &mut Vec<u8>) {
        /// The PES header stays in one packet, as simple demuxers need.
        const UNSPLIT: usize = 19;
        let Some(unit) = self.units.next() else { return };
        let extra = self.spare.min(unit.bytes.len().saturating_sub(unit.fewest_packets() + UNSPLIT));
        self.spare -= extra;
        let (mut rest, count) = (&unit.bytes[..], unit.fewest_packets() + extra);
        for number in 0..count {
            let (adaptation, capacity) =
                if number == 0 { (unit.adaptation(), unit.first_capacity()) } else { (Vec::new(), PAYLOAD) };
            // Each later packet needs at least a byte.
            let (payload, later) = rest.split_at(capacity.min(rest.len() - (count - 1 - number)));
            self.write(number == 0, &adaptation, payload, out);
            rest = later;
        }
    }

    pub fn write_clock(&mut self, pcr: Pcr, out: &mut Vec<u8>) {
        self.write(false, &[&[HAS_PCR], &pcr[..]].concat(), &[], out);
    }

    fn write(&mut self, start: bool, adaptation: &[u8], payload: &[u8], out: &mut Vec<u8>) {
        // A packet without payload repeats the counter of the one before.
        self.written += usize::from(!payload.is_empty());
        let counter = ((self.written + COUNTER_PERIOD - 1) % COUNTER_PERIOD) as u8;
        let [high, low] = self.pid.to_be_bytes();
        let mut packet = [0xff; LEN];
        packet[..4].copy_from_slice(&[SYNC, high | if start { UNIT_START } else { 0 }, low, counter]);
        if let Some(len) = (PAYLOAD - payload.len()).checked_sub(1) {
            packet[3] |= HAS_ADAPTATION;
            packet[4..6].copy_from_slice(&[len as u8, 0]);
            packet[5..][..adaptation.len()].copy_from_slice(adaptation);
        }
        if !payload.is_empty() {
            packet[3] |= HAS_PAYLOAD;
            packet[LEN - payload.len()..].copy_from_slice(payload);
        }
        out.extend(packet);
    }
}

pub fn is_transport_stream(bytes: &[u8]) -> bool {
    bytes.len() >= LEN && bytes.iter().step_by(LEN).take(3).all(|&byte| byte == packet::SYNC)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_of_any_length_survives_and_ends_on_counter_15() {
        for len in 40..3200 {
            let bytes: Vec<u8> = (0..len).map(|at| at as u8).collect();
            let (mut out, pcr) = (Vec::new(), (len % 2 == 0).then_some([1, 2, 3, 4, 5, 6]));
            Packetizer::new(256, vec![PesUnit { bytes: bytes.clone(), key: len % 3 == 0, pcr }])
                .write_next(&mut out);
            let packets: Vec<_> = split(&out).collect();
            assert_eq!(packets.iter().flat_map(TsPacket::payload).copied().collect::<Vec<_>>(), bytes);
            assert_eq!((packets[0].pcr(), packets[packets.len() - 1].0[3] & 15), (pcr, 15));
        }
    }
}
