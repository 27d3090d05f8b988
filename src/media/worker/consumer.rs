//! What takes the decoded samples of one track.

use gstreamer as gst;

use crate::media::protocol::Failure;

pub trait Consumer: Send + 'static {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure>;

    /// Its stream has ended, though the other may go on.
    fn end(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

impl<A: Consumer, B: Consumer> Consumer for (A, B) {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.0.take(sample).and_then(|()| self.1.take(sample))
    }
}

impl<C: Consumer> Consumer for Option<C> {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.as_mut().map_or(Ok(()), |consumer| consumer.take(sample))
    }

    fn end(&mut self) -> Result<(), Failure> {
        self.as_mut().map_or(Ok(()), C::end)
    }
}
