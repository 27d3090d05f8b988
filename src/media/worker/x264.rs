//! libx264, called directly, because `x264enc` cannot pass on a quantizer offset for each macroblock.
//!
//! The functions are looked up in the library that the `x264enc` plugin has loaded, so vedge links to
//! nothing more. Where they cannot be, the element does the encoding.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::ptr::{self, NonNull};
use std::sync::LazyLock;

use gstreamer as gst;
use gstreamer::prelude::*;

use crate::analysis::{Picture, Size};
use crate::media::protocol::Failure;

/// The values of `X264_BUILD` in which the structures begin as they do below.
const BUILDS: RangeInclusive<u32> = 155..=165;
const I420: c_int = 2;
const IDR: c_int = 1;

/// `x264_param_t`. All that follows the size is set by name, and takes about 1 KB.
#[repr(C, align(16))]
struct Parameters {
    threading: [c_int; 7],
    width: c_int,
    height: c_int,
    rest: [u8; 4096],
}

/// `x264_picture_t`.
#[repr(C)]
struct RawPicture {
    kind: c_int,
    flags: [c_int; 3],
    pts: i64,
    dts: i64,
    parameters: *mut c_void,
    colour_space: c_int,
    plane_count: c_int,
    strides: [c_int; 4],
    planes: [*const u8; 4],
    properties: ImageProperties,
}

/// `x264_image_properties_t`, and room for the fields that follow it.
#[repr(C)]
struct ImageProperties {
    quant_offsets: *const f32,
    rest: [f64; 64],
}

/// `x264_nal_t`.
#[repr(C)]
struct Nal {
    fields: [c_int; 6],
    payload: *const u8,
}

type CText = *const c_char;
type EncoderHandle = *mut c_void;

pub struct X264Library {
    preset: unsafe extern "C" fn(*mut Parameters, CText, CText) -> c_int,
    parse: unsafe extern "C" fn(*mut Parameters, CText, CText) -> c_int,
    open: unsafe extern "C" fn(*mut Parameters) -> EncoderHandle,
    encode: unsafe extern "C" fn(
        EncoderHandle,
        *mut *const Nal,
        *mut c_int,
        *mut RawPicture,
        *mut RawPicture,
    ) -> c_int,
    delayed: unsafe extern "C" fn(EncoderHandle) -> c_int,
    close: unsafe extern "C" fn(EncoderHandle),
}

pub static LIBRARY: LazyLock<Option<X264Library>> = LazyLock::new(|| {
    let plugin =
        gst::ElementFactory::find("x264enc").filter(|_| std::env::var_os("VEDGE_X264ENC_ONLY").is_none())?;
    let path = CString::new(plugin.load().ok()?.plugin()?.filename()?.as_os_str().as_bytes()).ok()?;
    // SAFETY: The plugin is loaded already, so no code runs. The handle is never closed.
    let handle = NonNull::new(unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) })?;
    let open = |build| CString::new(format!("x264_encoder_open_{build}")).ok();
    // SAFETY: Each type is that of the function in `x264.h`, and the name of `open` proves the build.
    unsafe {
        Some(X264Library {
            open: BUILDS.into_iter().find_map(|build| function(handle, &open(build)?))?,
            preset: function(handle, c"x264_param_default_preset")?,
            parse: function(handle, c"x264_param_parse")?,
            encode: function(handle, c"x264_encoder_encode")?,
            delayed: function(handle, c"x264_encoder_delayed_frames")?,
            close: function(handle, c"x264_encoder_close")?,
        })
    }
});

/// # Safety
/// `F` must be a pointer to a function with the signature of the one that is named.
unsafe fn function<F>(library: NonNull<c_void>, name: &CStr) -> Option<F> {
    // SAFETY: The handle came from `dlopen`, and the caller vouches for the type.
    unsafe {
        NonNull::new(libc::dlsym(library.as_ptr(), name.as_ptr()))
            .map(|address| std::mem::transmute_copy(&address))
    }
}

pub struct X264 {
    library: &'static X264Library,
    handle: NonNull<c_void>,
    size: Size,
}

// SAFETY: The encoder keeps nothing in thread-local storage, and `&mut self` lets one thread call it at a time.
unsafe impl Send for X264 {}

impl RawPicture {
    fn empty() -> RawPicture {
        // SAFETY: All fields are numbers or raw pointers. Zero is also what `x264_picture_init` gives them.
        unsafe { std::mem::zeroed() }
    }
}

impl X264 {
    /// `options` are `name=value` pairs between colons, which change the preset `veryfast`.
    pub fn open(library: &'static X264Library, size: Size, options: &str) -> Result<X264, Failure> {
        let refused = |what: &str| Failure::Worker(format!("libx264 does not take {what}"));
        let mut parameters = Parameters { threading: [0; 7], width: 0, height: 0, rest: [0; 4096] };
        // SAFETY: `parameters` is larger than the structure that is filled, and the tune may be null.
        unsafe { (library.preset)(&mut parameters, c"veryfast".as_ptr(), ptr::null()) };
        (parameters.width, parameters.height) = (size.width as c_int, size.height as c_int);
        for (name, value) in options.split(':').filter_map(|option| option.split_once('=')) {
            let (key, value) =
                CString::new(name).ok().zip(CString::new(value).ok()).ok_or_else(|| refused(name))?;
            // SAFETY: The strings outlive the call, and none of our options is one whose text is kept.
            if unsafe { (library.parse)(&mut parameters, key.as_ptr(), value.as_ptr()) } != 0 {
                return Err(refused(name));
            }
        }
        // SAFETY: The encoder copies the parameters.
        let handle = NonNull::new(unsafe { (library.open)(&mut parameters) });
        Ok(X264 { library, handle: handle.ok_or_else(|| refused(options))?, size })
    }

    /// `pts` counts frame periods, and must rise. `offsets` has one step of QP for each macroblock, or is
    /// empty. Returns an access unit and its `pts`, if one is ready.
    pub fn push(
        &mut self,
        picture: &Picture,
        pts: i64,
        key: bool,
        offsets: &[f32],
    ) -> Result<Option<(Vec<u8>, i64)>, Failure> {
        let blocks = self.size.width.div_ceil(16) * self.size.height.div_ceil(16);
        let sizes = [self.size, self.size.halved(), self.size.halved()];
        let mut raw = RawPicture {
            kind: if key { IDR } else { 0 },
            pts,
            colour_space: I420,
            plane_count: 3,
            ..RawPicture::empty()
        };
        for (at, (plane, size)) in picture.planes.iter().zip(sizes).enumerate() {
            if plane.size != size || plane.data.len() != size.area() {
                return Err(Failure::Worker("a picture does not have its encoder's size".into()));
            }
            (raw.planes[at], raw.strides[at]) = (plane.data.as_ptr(), size.width as c_int);
        }
        if offsets.len() == blocks {
            raw.properties.quant_offsets = offsets.as_ptr();
        }
        self.encode(Some(&mut raw))
    }

    /// Ends the input. Returns the next access unit that was held back, until there is none.
    pub fn flush(&mut self) -> Result<Option<(Vec<u8>, i64)>, Failure> {
        // SAFETY: The encoder is open.
        while unsafe { (self.library.delayed)(self.handle.as_ptr()) } > 0 {
            if let Some(coded) = self.encode(None)? {
                return Ok(Some(coded));
            }
        }
        Ok(None)
    }

    fn encode(&mut self, input: Option<&mut RawPicture>) -> Result<Option<(Vec<u8>, i64)>, Failure> {
        let (mut units, mut count, mut output) = (ptr::null(), 0, RawPicture::empty());
        let input = input.map_or(ptr::null_mut(), ptr::from_mut);
        // SAFETY: `push` has checked the sizes of the planes and the offsets, which are read only during the call.
        let len = unsafe {
            (self.library.encode)(self.handle.as_ptr(), &mut units, &mut count, input, &mut output)
        };
        let len =
            usize::try_from(len).map_err(|_| Failure::Worker("libx264 could not encode a frame".into()))?;
        // SAFETY: The units' payloads lie one after the other, `len` bytes in all, until the next call.
        Ok((len > 0)
            .then(|| (unsafe { std::slice::from_raw_parts((*units).payload, len) }.to_vec(), output.pts)))
    }
}

impl Drop for X264 {
    fn drop(&mut self) {
        // SAFETY: The encoder is open, and is not used again.
        unsafe { (self.library.close)(self.handle.as_ptr()) }
    }
}
