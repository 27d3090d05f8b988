//! 8-bit 4:2:0 pictures and their planes.

use multiversion::multiversion;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub width: usize,
    pub height: usize,
}

impl Size {
    pub const fn area(self) -> usize {
        self.width * self.height
    }

    pub fn shorter_side(self) -> usize {
        self.width.min(self.height)
    }

    pub fn transposed(self) -> Size {
        Size { width: self.height, height: self.width }
    }

    /// The size of the chroma planes of a picture of this size.
    pub fn halved(self) -> Size {
        Size { width: self.width.div_ceil(2), height: self.height.div_ceil(2) }
    }

    /// The same shape with even sides, no larger than `self`, and the shorter side at most `limit`.
    pub fn fit(self, limit: usize) -> Size {
        let shorter = self.shorter_side().max(1);
        let target = limit.min(shorter) & !1;
        let side = |full: usize| ((full * target + shorter) / (2 * shorter) * 2).min(full & !1).max(2);
        Size { width: side(self.width), height: side(self.height) }
    }
}

/// A part of a picture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    pub x: usize,
    pub y: usize,
    pub size: Size,
}

impl Region {
    pub fn whole(size: Size) -> Region {
        Region { x: 0, y: 0, size }
    }

    /// Moved, and if need be shrunk, to lie `within` a picture.
    pub fn square(x: isize, y: isize, side: usize, within: Size) -> Region {
        let side = side.clamp(1, within.shorter_side());
        let place = |at: isize, full: usize| (at.max(0) as usize).min(full - side);
        Region {
            x: place(x, within.width),
            y: place(y, within.height),
            size: Size { width: side, height: side },
        }
    }

    /// The same part of a copy that has been scaled `from` one size `to` another.
    pub fn scaled(self, from: Size, to: Size) -> Region {
        let (across, down) = (|x: usize| x * to.width / from.width, |y: usize| y * to.height / from.height);
        Region {
            x: across(self.x),
            y: down(self.y),
            size: Size { width: across(self.size.width), height: down(self.size.height) },
        }
    }

    /// How much of the smaller of the two lies in the other, from 0 to 1.
    pub fn overlap(self, other: Region) -> f32 {
        let shared = |a: usize, a_len: usize, b: usize, b_len: usize| {
            (a + a_len).min(b + b_len).saturating_sub(a.max(b))
        };
        let area = shared(self.x, self.size.width, other.x, other.size.width)
            * shared(self.y, self.size.height, other.y, other.size.height);
        area as f32 / self.size.area().min(other.size.area()) as f32
    }
}

/// A plane in someone else's memory.
#[derive(Clone, Copy)]
pub struct PlaneRef<'a> {
    data: &'a [u8],
    stride: usize,
    size: Size,
}

impl<'a> PlaneRef<'a> {
    /// `None` if the plane is empty or `data` is too short for it.
    pub fn new(data: &'a [u8], stride: usize, size: Size) -> Option<Self> {
        let fits =
            size.area() > 0 && stride >= size.width && data.len() >= stride * (size.height - 1) + size.width;
        fits.then_some(PlaneRef { data, stride, size })
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Rows past the bottom repeat the last one.
    #[inline]
    pub fn row(&self, y: usize) -> &'a [u8] {
        &self.data[y.min(self.size.height - 1) * self.stride..][..self.size.width]
    }

    /// `region` must lie within it.
    pub fn crop(self, Region { x, y, size }: Region) -> Self {
        PlaneRef { data: &self.data[y * self.stride + x..], stride: self.stride, size }
    }

    /// Every second row: one field of an interlaced frame.
    pub fn top_field(self) -> Self {
        let size = Size { width: self.size.width, height: self.size.height.div_ceil(2) };
        PlaneRef { data: self.data, stride: self.stride * 2, size }
    }
}

/// A plane with no padding between its rows.
#[derive(Clone)]
pub struct Plane {
    pub data: Vec<u8>,
    pub size: Size,
}

impl Plane {
    pub fn new(size: Size) -> Self {
        Plane { data: vec![0; size.area()], size }
    }

    pub fn from_fn(size: Size, pixel: impl Fn(usize, usize) -> u8) -> Self {
        let mut plane = Plane::new(size);
        for (y, row) in plane.rows_mut().enumerate() {
            row.iter_mut().enumerate().for_each(|(x, value)| *value = pixel(x, y));
        }
        plane
    }

    pub fn view(&self) -> PlaneRef<'_> {
        PlaneRef { data: &self.data, stride: self.size.width, size: self.size }
    }

    pub fn rows_mut(&mut self) -> std::slice::ChunksExactMut<'_, u8> {
        self.data.chunks_exact_mut(self.size.width)
    }
}

/// Y, Cb and Cr.
#[derive(Clone)]
pub struct Picture {
    pub planes: [Plane; 3],
}

impl Picture {
    pub fn new(size: Size) -> Self {
        Picture { planes: [size, size.halved(), size.halved()].map(Plane::new) }
    }

    /// From planes with two little-endian bytes for each 10-bit pixel.
    pub fn from_ten_bits(size: Size, deep: [PlaneRef; 3]) -> Self {
        let mut picture = Picture::new(size);
        for (plane, deep) in picture.planes.iter_mut().zip(deep) {
            plane.rows_mut().enumerate().for_each(|(y, row)| drop_two_bits(deep.row(y), row));
        }
        picture
    }

    /// Both must have the same size.
    pub fn copy_from(&mut self, other: &Picture) {
        self.planes
            .iter_mut()
            .zip(&other.planes)
            .for_each(|(ours, theirs)| ours.data.copy_from_slice(&theirs.data));
    }

    pub fn size(&self) -> Size {
        self.planes[0].size
    }

    pub fn view(&self) -> [PlaneRef<'_>; 3] {
        self.planes.each_ref().map(Plane::view)
    }

    /// From full range (0-255) to video range (16-235, and 16-240 for chroma).
    pub fn narrow_range(&mut self) {
        // 219/255 and 224/255, in 256ths.
        for (plane, gain) in self.planes.iter_mut().zip([220, 225, 225]) {
            narrow(&mut plane.data, gain);
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn narrow(pixels: &mut [u8], gain: u16) {
    for pixel in pixels {
        *pixel = (u16::from(*pixel).wrapping_mul(gain).wrapping_add(16 * 256 + 112) >> 8) as u8;
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn drop_two_bits(deep: &[u8], pixels: &mut [u8]) {
    for (pixel, deep) in pixels.iter_mut().zip(deep.as_chunks().0) {
        *pixel = (u16::from_le_bytes(*deep).wrapping_add(2) >> 2).min(255) as u8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fitting_gives_even_sides_and_never_grows() {
        let fit = |width, height, limit| {
            let size = Size { width, height }.fit(limit);
            (size.width, size.height)
        };
        assert_eq!(fit(1280, 720, 480), (854, 480));
        assert_eq!(fit(1080, 1920, 180), (180, 320));
        assert_eq!(fit(321, 241, 480), (320, 240));
    }

    #[test]
    fn narrowing_maps_the_ends_and_keeps_grey_neutral() {
        let mut picture = Picture::new(Size { width: 6, height: 2 });
        picture.planes[0].data[1] = 255;
        picture.planes[1].data = vec![0, 128, 255];
        picture.narrow_range();
        assert_eq!(picture.planes[0].data[..2], [16, 235]);
        assert_eq!(picture.planes[1].data, [16, 128, 240]);
    }
}
