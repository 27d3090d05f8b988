//! A viewer's request, parsed: the resource that it names, the variant that it wants, and who sends it.
//!
//! Nothing here reads the store or talks to an origin. A [`RequestContext`] does not change once it is
//! shared, and keeps the settings with which it began.

mod cdn;
mod cmcd;
mod context;
mod error;
mod forward;
mod links;
mod requester;
mod resource;
mod segment;
pub mod token;
mod variant;
mod viewer;

pub use cmcd::{CMCD_PARAM, PlayerReport};
pub use context::{NARROWING, RedirectedBy, RequestContext, param};
pub use error::{OverLimit, RequestError, ServeError};
pub use requester::Requester;
pub use resource::{Resource, ResourceError, is_elsewhere, keep_params, mask_segments, params, split_query};
pub use segment::{MediaRange, MediaSegment, SegmentRequest, span_name};
pub use variant::{AutoParams, FIT_PARAM, FRAME_PARAM, RequestedVariant, VERSION_PARAM, View};
pub use viewer::{TOKEN_NAME, Viewer, cookies};
