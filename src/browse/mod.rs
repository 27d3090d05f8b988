//! Seeing a video before fetching it: its summary, key frames, thumbnail track and page.
//!
//! Each is shown only to a viewer who may have the video.

mod render;
mod summaries;
mod views;

pub use summaries::Summaries;
pub use views::Views;
