//! A seekable GStreamer source that reads one [`Input`], and can see nothing else.

use std::sync::{Arc, LazyLock, OnceLock};

use gstreamer::prelude::*;
use gstreamer::{self as gst, glib};
use gstreamer_base as gst_base;
use gstreamer_base::subclass::prelude::*;

use super::header::{ContainerHeader, flv};
use super::input::{Input, open};
use crate::media::protocol::{Extent, Failure};

/// The element has no URI, so nothing in the file can be resolved against one.
pub fn source_element(extent: &Extent) -> Result<gst::Element, Failure> {
    open(extent).map(|file| element_of(flv::AudioFirst::new(file)))
}

pub fn element_of(input: impl Input) -> gst::Element {
    let element = glib::Object::new::<ExtentSrc>();
    element.imp().header.get_or_init(|| Arc::new(ContainerHeader::read(&input)));
    element.imp().extent.get_or_init(|| Box::new(input));
    element.upcast()
}

/// That of the file which `source` reads. It is empty if the source is of another kind.
pub fn header_of(source: &gst::Element) -> Arc<ContainerHeader> {
    source
        .downcast_ref::<ExtentSrc>()
        .and_then(|source| source.imp().header.get().cloned())
        .unwrap_or_default()
}

#[derive(Default)]
pub struct ExtentReader {
    extent: OnceLock<Box<dyn Input>>,
    header: OnceLock<Arc<ContainerHeader>>,
}

#[glib::object_subclass]
impl ObjectSubclass for ExtentReader {
    const NAME: &'static str = "VedgeExtentSrc";
    type Type = ExtentSrc;
    type ParentType = gst_base::BaseSrc;
}

impl ObjectImpl for ExtentReader {}

impl GstObjectImpl for ExtentReader {}

impl ElementImpl for ExtentReader {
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

impl BaseSrcImpl for ExtentReader {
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

glib::wrapper! {
    pub struct ExtentSrc(ObjectSubclass<ExtentReader>) @extends gst_base::BaseSrc, gst::Element, gst::Object;
}
