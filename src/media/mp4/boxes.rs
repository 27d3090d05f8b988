//! The box structure of ISO 14496-12.

pub type Kind = [u8; 4];

/// Builds nested boxes in memory. All numbers are big-endian.
#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn boxed(&mut self, kind: &Kind, body: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        body(self.u32(0).bytes(kind));
        let len = (self.0.len() - start) as u32;
        self.0[start..][..4].copy_from_slice(&len.to_be_bytes());
        self
    }

    /// A box that begins with a version and flags.
    pub fn full(&mut self, kind: &Kind, version: u8, flags: u32, body: impl FnOnce(&mut Self)) -> &mut Self {
        self.boxed(kind, |w| body(w.u32(u32::from(version) << 24 | flags)))
    }

    /// A box that holds a count and then that many rows of 32-bit numbers.
    pub fn table<const N: usize>(
        &mut self,
        kind: &Kind,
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
