//! Reading an [`Extent`]: whole, or as a seekable GStreamer source that can see nothing else.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock, OnceLock};

use gstreamer::prelude::*;
use gstreamer::{self as gst, glib};
use gstreamer_base as gst_base;
use gstreamer_base::subclass::prelude::*;

use super::header::{Header, flv};
use super::job::{Extent, Failure};

pub struct OpenExtent {
    file: File,
    offset: u64,
    pub len: u64,
}

pub fn open(extent: &Extent) -> Result<OpenExtent, Failure> {
    let path = extent.path.display();
    let file =
        File::open(&extent.path).map_err(|error| Failure::Worker(format!("cannot open {path}: {error}")))?;
    if file.metadata()?.len() < extent.offset.saturating_add(extent.len) {
        return Err(Failure::Worker(format!("{path} is shorter than the job says")));
    }
    if extent.len == 0 {
        return Err(Failure::Unusable("the file is empty".into()));
    }
    Ok(OpenExtent { file, offset: extent.offset, len: extent.len })
}

pub fn read(extent: &Extent, limit: u64) -> Result<Vec<u8>, Failure> {
    if extent.len > limit {
        return Err(Failure::Unusable(format!("a segment may be at most {}", bytesize::ByteSize(limit))));
    }
    let extent = open(extent)?;
    let mut bytes = vec![0; extent.len as usize];
    extent.file.read_exact_at(&mut bytes, extent.offset)?;
    Ok(bytes)
}

/// The element has no URI, so nothing in the file can be resolved against one.
pub fn source(extent: &Extent) -> Result<gst::Element, Failure> {
    open(extent).map(|file| element(flv::AudioFirst::new(file)))
}

/// Bytes that can be read anywhere.
pub trait Input: Send + Sync + 'static {
    fn size(&self) -> u64;
    fn fill(&self, bytes: &mut [u8], offset: u64) -> std::io::Result<()>;

    /// `None` if the part is longer than `limit`, or cannot all be read.
    fn read(&self, part: Range<u64>, limit: u64) -> Option<Vec<u8>> {
        let len = part.end.checked_sub(part.start).filter(|len| *len <= limit && part.end <= self.size())?;
        let mut bytes = vec![0; len as usize];
        self.fill(&mut bytes, part.start).ok().map(|()| bytes)
    }
}

impl Input for OpenExtent {
    fn size(&self) -> u64 {
        self.len
    }

    fn fill(&self, bytes: &mut [u8], offset: u64) -> std::io::Result<()> {
        self.file.read_exact_at(bytes, self.offset + offset)
    }
}

pub fn element(input: impl Input) -> gst::Element {
    let element = glib::Object::new::<ExtentSrc>();
    element.imp().header.get_or_init(|| Arc::new(Header::read(&input)));
    element.imp().extent.get_or_init(|| Box::new(input));
    element.upcast()
}

/// That of the file which `source` reads. It is empty if the source is of another kind.
pub fn header_of(source: &gst::Element) -> Arc<Header> {
    source
        .downcast_ref::<ExtentSrc>()
        .and_then(|source| source.imp().header.get().cloned())
        .unwrap_or_default()
}

glib::wrapper! {
    pub struct ExtentSrc(ObjectSubclass<Reader>) @extends gst_base::BaseSrc, gst::Element, gst::Object;
}

#[derive(Default)]
pub struct Reader {
    extent: OnceLock<Box<dyn Input>>,
    header: OnceLock<Arc<Header>>,
}

#[glib::object_subclass]
impl ObjectSubclass for Reader {
    const NAME: &'static str = "VedgeExtentSrc";
    type Type = ExtentSrc;
    type ParentType = gst_base::BaseSrc;
}

impl ObjectImpl for Reader {}
impl GstObjectImpl for Reader {}

impl ElementImpl for Reader {
    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            let any = gst::Caps::new_any();
            gst::PadTemplate::new("src", gst::PadDirection::Src, gst::PadPresence::Always, &any)
                .into_iter()
                .collect()
        });
        &TEMPLATES
    }
}

impl BaseSrcImpl for Reader {
    fn is_seekable(&self) -> bool {
        true
    }

    fn size(&self) -> Option<u64> {
        self.extent.get().map(|extent| extent.size())
    }

    fn fill(
        &self,
        offset: u64,
        length: u32,
        buffer: &mut gst::BufferRef,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let extent = self.extent.get().ok_or(gst::FlowError::Error)?;
        let length = extent.size().saturating_sub(offset).min(length.into());
        if length == 0 {
            return Err(gst::FlowError::Eos);
        }
        buffer.set_size(length as usize);
        buffer.set_offset(offset);
        buffer.set_offset_end(offset + length);
        let mut bytes = buffer.map_writable().map_err(|_| gst::FlowError::Error)?;
        extent.fill(&mut bytes, offset).map_err(|error| {
            gst::element_imp_error!(self, gst::ResourceError::Read, ("cannot read the source: {}", error));
            gst::FlowError::Error
        })?;
        for (start, patch) in self.header.get().iter().flat_map(|header| &header.patches) {
            for (at, byte) in (*start..).zip(patch).filter(|(at, _)| (offset..offset + length).contains(at)) {
                bytes[(at - offset) as usize] = *byte;
            }
        }
        Ok(gst::FlowSuccess::Ok)
    }
}
