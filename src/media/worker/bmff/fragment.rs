//! One `moof` and its samples: read in any of the ways the standard allows, and written in one.

use super::boxes::{Atom, BoxReader, BoxWriter, atoms, find};

/// Sample flags.
pub const KEY_FRAME: u32 = 0x0200_0000;
pub const NOT_SYNC: u32 = 0x0001_0000;
pub const DEPENDENT_FRAME: u32 = 0x0100_0000 | NOT_SYNC;

mod tfhd {
    pub const BASE_OFFSET: u32 = 0x1;
    pub const DESCRIPTION: u32 = 0x2;
    pub const DURATION: u32 = 0x8;
    pub const SIZE: u32 = 0x10;
    pub const FLAGS: u32 = 0x20;
    pub const BASE_IS_MOOF: u32 = 0x2_0000;
}

mod trun {
    pub const DATA_OFFSET: u32 = 0x1;
    pub const FIRST_FLAGS: u32 = 0x4;
    pub const DURATION: u32 = 0x100;
    pub const SIZE: u32 = 0x200;
    pub const FLAGS: u32 = 0x400;
    pub const DELAY: u32 = 0x800;
}

/// What a track's samples have unless a fragment says otherwise.
#[derive(Clone, Copy)]
struct Defaults {
    description: u32,
    duration: u32,
    size: u32,
    flags: u32,
}

impl Defaults {
    fn of(track: u32, moov: &[u8]) -> Option<Defaults> {
        atoms(find(moov, &[b"mvex"])?).filter(|atom| atom.kind == *b"trex").find_map(|trex| {
            let mut r = BoxReader(trex.body.get(4..)?);
            r.u32().filter(|id| *id == track)?;
            Some(Defaults { description: r.u32()?, duration: r.u32()?, size: r.u32()?, flags: r.u32()? })
        })
    }
}

#[derive(Clone)]
pub struct FragmentSample<'a> {
    pub duration: u32,
    pub flags: u32,
    /// From its decoding to its showing.
    pub delay: i64,
    pub bytes: &'a [u8],
}

/// One track's part of a fragment.
#[derive(Clone)]
pub struct TrackRun<'a> {
    pub track: u32,
    pub description: u32,
    /// The first sample's decoding time.
    pub start: Option<i64>,
    pub samples: Vec<FragmentSample<'a>>,
    /// Whole sample-group boxes, such as AAC's pre-roll.
    pub groups: Vec<&'a [u8]>,
}

#[derive(Clone)]
pub struct Fragment<'a> {
    sequence: u32,
    pub runs: Vec<TrackRun<'a>>,
}

/// What a segment's samples may still add up to. A few bytes of header can claim billions of them.
pub struct Allowance {
    samples: u32,
    bytes: usize,
}

impl Allowance {
    pub fn of(media: &[u8]) -> Self {
        Allowance { samples: 1 << 18, bytes: media.len() }
    }
}

/// Where in the segment a fragment's samples are.
struct Cursor<'a, 'b> {
    media: &'a [u8],
    moof: usize,
    /// The end of the last sample read.
    next: usize,
    first_stated_base: Option<u64>,
    allowance: &'b mut Allowance,
}

impl<'a> Fragment<'a> {
    pub fn parse(moof: Atom<'a>, media: &'a [u8], moov: &[u8], allowance: &mut Allowance) -> Option<Self> {
        let sequence = BoxReader(find(moof.body, &[b"mfhd"])?.get(4..)?).u32()?;
        let mut cursor =
            Cursor { media, moof: moof.offset, next: moof.offset, first_stated_base: None, allowance };
        let trafs = atoms(moof.body).filter(|atom| atom.kind == *b"traf");
        Some(Fragment {
            sequence,
            runs: trafs.map(|traf| cursor.run(traf.body, moov)).collect::<Option<_>>()?,
        })
    }

    pub fn write(&self, w: &mut BoxWriter) {
        const MDAT_HEADER: usize = 8;
        // The offsets in the header depend on its length, but its length does not depend on them.
        let len = self.moof(0).len();
        w.bytes(&self.moof(len + MDAT_HEADER)).boxed(b"mdat", |w| {
            for sample in self.runs.iter().flat_map(|run| &run.samples) {
                w.bytes(sample.bytes);
            }
        });
    }

    fn moof(&self, mut offset: usize) -> Vec<u8> {
        let mut w = BoxWriter::default();
        w.boxed(b"moof", |w| {
            w.full(b"mfhd", 0, 0, |w| _ = w.u32(self.sequence));
            for run in &self.runs {
                w.boxed(b"traf", |w| run.write(w, offset as u32));
                offset += run.samples.iter().map(|sample| sample.bytes.len()).sum::<usize>();
            }
        });
        w.0
    }
}

impl TrackRun<'_> {
    fn write(&self, w: &mut BoxWriter, offset: u32) {
        let (duration, flags) = self.samples.last().map_or((0, 0), |sample| (sample.duration, sample.flags));
        let column = |flag, needed: &dyn Fn(&FragmentSample) -> bool| {
            if self.samples.iter().any(needed) { flag } else { 0 }
        };
        let columns = trun::SIZE
            | column(trun::DURATION, &|sample| sample.duration != duration)
            | column(trun::FLAGS, &|sample| sample.flags != flags)
            | column(trun::DELAY, &|sample| sample.delay != 0);
        let signed = self.samples.iter().any(|sample| sample.delay < 0);

        let stated = tfhd::BASE_IS_MOOF | tfhd::DESCRIPTION | tfhd::DURATION | tfhd::FLAGS;
        w.full(b"tfhd", 0, stated, |w| _ = w.u32s(&[self.track, self.description, duration, flags]));
        if let Some(start) = self.start {
            w.full(b"tfdt", 1, 0, |w| _ = w.u64(start as u64));
        }
        w.full(b"trun", signed.into(), trun::DATA_OFFSET | columns, |w| {
            w.u32(self.samples.len() as u32).u32(offset);
            for sample in &self.samples {
                let row = [
                    (trun::DURATION, sample.duration),
                    (trun::SIZE, sample.bytes.len() as u32),
                    (trun::FLAGS, sample.flags),
                    (trun::DELAY, sample.delay as u32),
                ];
                for (_, value) in row.into_iter().filter(|(flag, _)| columns & flag != 0) {
                    w.u32(value);
                }
            }
        });
        w.bytes(&self.groups.concat());
    }
}

impl<'a> Cursor<'a, '_> {
    fn run(&mut self, traf: &'a [u8], moov: &[u8]) -> Option<TrackRun<'a>> {
        let mut r = BoxReader(find(traf, &[b"tfhd"])?);
        let ((_, flags), track) = (r.version_and_flags()?, r.u32()?);
        let base = if flags & tfhd::BASE_OFFSET != 0 {
            // It counts from the start of a file that we do not have. Muxers point the first at the `moof`.
            let stated = r.u64()?;
            let from_moof = stated.checked_sub(*self.first_stated_base.get_or_insert(stated))?;
            self.moof.checked_add(usize::try_from(from_moof).ok()?)?
        } else if flags & tfhd::BASE_IS_MOOF != 0 {
            self.moof
        } else {
            self.next
        };
        let inherited = Defaults::of(track, moov)?;
        let mut field = |flag, default| if flags & flag != 0 { r.u32() } else { Some(default) };
        let defaults = Defaults {
            description: field(tfhd::DESCRIPTION, inherited.description)?,
            duration: field(tfhd::DURATION, inherited.duration)?,
            size: field(tfhd::SIZE, inherited.size)?,
            flags: field(tfhd::FLAGS, inherited.flags)?,
        };

        self.next = base;
        let mut run = TrackRun {
            track,
            description: defaults.description,
            start: None,
            samples: Vec::new(),
            groups: Vec::new(),
        };
        for atom in atoms(traf) {
            match &atom.kind {
                b"tfdt" => run.start = Some(decoding_time(atom.body)?),
                b"trun" => self.samples(atom.body, base, defaults, &mut run.samples)?,
                b"sgpd" | b"sbgp" => run.groups.push(atom.whole),
                _ => {}
            }
        }
        Some(run)
    }

    fn samples(
        &mut self,
        body: &[u8],
        base: usize,
        defaults: Defaults,
        samples: &mut Vec<FragmentSample<'a>>,
    ) -> Option<()> {
        let mut r = BoxReader(body);
        let ((_, columns), count) = (r.version_and_flags()?, r.u32()?);
        self.allowance.samples = self.allowance.samples.checked_sub(count)?;
        if columns & trun::DATA_OFFSET != 0 {
            self.next = base.checked_add_signed(r.u32()?.cast_signed() as isize)?;
        }
        let mut field = |flag, default| if columns & flag != 0 { r.u32() } else { Some(default) };
        let first_flags = field(trun::FIRST_FLAGS, defaults.flags)?;
        for number in 0..count {
            let duration = field(trun::DURATION, defaults.duration)?;
            let size = field(trun::SIZE, defaults.size)? as usize;
            let flags = field(trun::FLAGS, if number == 0 { first_flags } else { defaults.flags })?;
            // Unsigned in version 0, but muxers put negative ones there too.
            let delay = field(trun::DELAY, 0)?.cast_signed().into();
            self.allowance.bytes = self.allowance.bytes.checked_sub(size)?;
            samples.push(FragmentSample {
                duration,
                flags,
                delay,
                bytes: self.media.get(self.next..)?.get(..size)?,
            });
            self.next += size;
        }
        Some(())
    }
}

/// Some muxers write a negative one for audio priming. The bound keeps sums from overflowing.
fn decoding_time(tfdt: &[u8]) -> Option<i64> {
    let mut r = BoxReader(tfdt);
    let (version, _) = r.version_and_flags()?;
    Some(r.time(version)?.cast_signed()).filter(|time| time.unsigned_abs() < 1 << 61)
}
