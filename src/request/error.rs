//! Why a request is not served, and whose fault that is.

use http::StatusCode;

use super::resource::ResourceError;
use crate::upstream::{OriginError, UploadError};

/// Twice what nginx and Apache take, so that no origin's URL is refused here.
pub const MAX_URL: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error(transparent)]
    Resource(#[from] ResourceError),
    #[error("bad parameter `{0}`: {1}")]
    Param(&'static str, String),
    #[error("the URL is longer than {MAX_URL} bytes")]
    LongUrl,
    #[error("vedge opens no tunnels but WebSockets to its origins, and echoes no requests")]
    Method,
    #[error("this request has already passed through this node: an origin leads back to it")]
    Loop,
    #[error("this request is about no resource")]
    AboutTheServer,
}

impl RequestError {
    pub fn status(&self) -> StatusCode {
        match self {
            RequestError::Resource(ResourceError::OddPath)
            | RequestError::Param(..)
            | RequestError::AboutTheServer => StatusCode::BAD_REQUEST,
            RequestError::Resource(ResourceError::NoRoute) => StatusCode::NOT_FOUND,
            RequestError::Resource(ResourceError::ForeignHost) => StatusCode::FORBIDDEN,
            RequestError::LongUrl => StatusCode::URI_TOO_LONG,
            RequestError::Method => StatusCode::METHOD_NOT_ALLOWED,
            RequestError::Loop => StatusCode::LOOP_DETECTED,
        }
    }
}

/// A request that was understood has failed.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error(transparent)]
    Client(#[from] OverLimit),
}

/// A client has asked for more than it may have.
#[derive(Debug, thiserror::Error)]
pub enum OverLimit {
    #[error("this address has too many videos being encoded: try again when they are done")]
    Encodes,
    #[error("{}", UploadError::BodyTooLarge)]
    Body,
}

impl ServeError {
    pub fn status(&self) -> StatusCode {
        match self {
            ServeError::Origin(error) => error.status(),
            ServeError::Client(OverLimit::Encodes) => StatusCode::TOO_MANY_REQUESTS,
            ServeError::Client(OverLimit::Body) => StatusCode::PAYLOAD_TOO_LARGE,
        }
    }
}

impl From<UploadError> for ServeError {
    fn from(error: UploadError) -> Self {
        match error {
            UploadError::BodyTooLarge => OverLimit::Body.into(),
            UploadError::Origin(error) => error.into(),
        }
    }
}

impl From<std::io::Error> for ServeError {
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(|other| OriginError::from(other).into())
    }
}
