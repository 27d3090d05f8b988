//! The box structure of ISO 14496-12.

pub type BoxType = [u8; 4];

/// Builds nested boxes in memory. All numbers are big-endian.
#[derive(Default)]
pub struct BoxWriter(pub Vec<u8>);

impl BoxWriter {
    pub fn boxed(&mut self, kind: &BoxType, body: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        body(self.u32(0).bytes(kind));
        let len = (self.0.len() - start) as u32;
        self.0[start..][..4].copy_from_slice(&len.to_be_bytes());
        self
    }

    /// A box that begins with a version and flags.
    pub fn full(
        &mut self,
        kind: &BoxType,
        version: u8,
        flags: u32,
        body: impl FnOnce(&mut Self),
    ) -> &mut Self {
        self.boxed(kind, |w| body(w.u32(u32::from(version) << 24 | flags)))
    }

    /// A box that holds a count and then that many rows of 32-bit numbers.
    pub fn table<const N: usize>(
        &mut self,
        kind: &BoxType,
        rows: impl IntoIterator<Item = [u32; N]>,
    ) -> &mut Self {
        let rows: Vec<_> = rows.into_iter().collect();
        self.full(kind, 0, 0, |w| {
            w.u32(rows.len() as u32).u32s(rows.as_flattened());
        })
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn zeros(&mut self, count: usize) -> &mut Self {
        self.0.resize(self.0.len() + count, 0);
        self
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u32s(&mut self, values: &[u32]) -> &mut Self {
        values.iter().fold(self, |w, &value| w.u32(value))
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }
}

/// A box in someone else's bytes.
#[derive(Clone, Copy)]
pub struct Atom<'a> {
    pub kind: BoxType,
    /// From the start of the bytes in which it was found.
    pub offset: usize,
    pub whole: &'a [u8],
    pub body: &'a [u8],
}

/// The boxes in `bytes`, up to the first that does not fit.
pub fn atoms(bytes: &[u8]) -> impl Iterator<Item = Atom<'_>> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (offset, rest) = (next, &bytes[next..]);
        let mut header = BoxReader(rest);
        let (len, kind) = (header.u32()?, header.array()?);
        let len = match len {
            0 => rest.len(),
            1 => usize::try_from(header.u64()?).ok()?,
            len => len as usize,
        };
        let whole = rest.get(..len)?;
        let body = whole.get(rest.len() - header.0.len()..)?;
        next += len;
        Some(Atom { kind, offset, whole, body })
    })
}

/// The body of the first box at the end of `path`.
pub fn find<'a>(bytes: &'a [u8], path: &[&BoxType]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, kind| Some(atoms(bytes).find(|atom| atom.kind == **kind)?.body))
}

/// The body of the first track with this handler, such as `vide`.
pub fn track_of<'a>(moov: &'a [u8], handler: &BoxType) -> Option<&'a [u8]> {
    let mut traks = atoms(moov).filter(|atom| atom.kind == *b"trak").map(|atom| atom.body);
    traks.find(|trak| find(trak, &[b"mdia", b"hdlr"]).and_then(|hdlr| hdlr.get(8..12)) == Some(handler))
}

pub fn track_id(trak: &[u8]) -> Option<u32> {
    find(trak, &[b"tkhd"]).and_then(after_times)
}

/// The field that follows a header's creation and modification times.
pub fn after_times(header: &[u8]) -> Option<u32> {
    let mut r = BoxReader(header);
    let (version, _) = r.version_and_flags()?;
    r.time(version).and(r.time(version)).and(r.u32())
}

/// Takes big-endian numbers off the front of a box's body. `None` means that it was too short.
pub struct BoxReader<'a>(pub &'a [u8]);

impl BoxReader<'_> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn version_and_flags(&mut self) -> Option<(u8, u32)> {
        self.u32().map(|word| ((word >> 24) as u8, word & 0xff_ffff))
    }

    /// A time: 32 bits in version 0 of a box, and 64 in version 1.
    pub fn time(&mut self, version: u8) -> Option<u64> {
        if version == 0 { self.u32().map(u64::from) } else { self.u64() }
    }
}

/// The fixed fields of a visual sample entry, which come before its boxes.
pub const VISUAL_ENTRY_LEN: usize = 78;

/// The first sample entry of someone else's track.
pub fn sample_entry(trak: &[u8]) -> Option<(BoxType, &[u8])> {
    let entry = atoms(find(trak, &[b"mdia", b"minf", b"stbl", b"stsd"])?.get(8..)?).next()?;
    Some((entry.kind, entry.body))
}
