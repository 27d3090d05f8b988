//! The worker's part in building a library: a `survey` of a video, and then the `render`ing of its segments.
//!
//! All of a library's video has one frame rate and one kind of sound, and every length is a whole
//! number of beats. So any versions can follow each other with no gap or overlap in either.

mod grid;
mod mux;
mod render;
mod slides;
mod survey;

use crate::media::protocol::{Failure, LibraryStep};
use crate::media::worker::selection::ElementSelector;

pub fn carry_out(step: LibraryStep, selector: ElementSelector) -> Result<(), Failure> {
    match step {
        LibraryStep::Survey { workspace, with_audio } => survey::survey(&workspace, with_audio),
        LibraryStep::Cut(job) => render::render(job, selector),
    }
}
