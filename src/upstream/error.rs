//! How asking an origin can fail.

use std::error::Error;

use http::StatusCode;

/// No message holds a URL, since a URL may hold a signature.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OriginError {
    #[error("no origin is set")]
    NoOrigin,
    #[error("the URL cannot be sent to an origin")]
    BadUrl,
    #[error("cannot reach the origin: {0}")]
    Unreachable(String),
    #[error("the origin did not answer in time")]
    Timeout,
    #[error("the origin redirects too often, or in a loop")]
    RedirectLoop,
    #[error("the origin broke off: {0}")]
    Broken(String),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("the origin changed the file")]
    Changed,
}

/// How passing on a request with a body can fail.
#[derive(Debug, thiserror::Error)]
pub enum UploadError {
    #[error("the request's body is larger than `http.max_body`")]
    BodyTooLarge,
    #[error(transparent)]
    Origin(#[from] OriginError),
}

impl OriginError {
    pub fn status(&self) -> StatusCode {
        match self {
            OriginError::BadUrl => StatusCode::BAD_REQUEST,

            OriginError::Timeout => StatusCode::GATEWAY_TIMEOUT,
            OriginError::Status(status) if status.is_client_error() || status.is_server_error() => *status,
            _ => StatusCode::BAD_GATEWAY,
        }
    }
}

/// The innermost cause, which is the one that an operator can act on.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}

impl From<hyper_util::client::legacy::Error> for OriginError {
    fn from(error: hyper_util::client::legacy::Error) -> Self {
        let cause = root_cause(&error);
        if error.is_connect() { OriginError::Unreachable(cause) } else { OriginError::Broken(cause) }
    }
}

impl From<std::io::Error> for OriginError {
    fn from(error: std::io::Error) -> Self {
        match error.downcast::<OriginError>() {
            Ok(ours) => ours,
            Err(error) if error.kind() == std::io::ErrorKind::TimedOut => OriginError::Timeout,
            Err(error) => OriginError::Broken(root_cause(&error)),
        }
    }
}
