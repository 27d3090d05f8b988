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
    /// Nothing at all comes back, as when the link is down.
    #[error("cannot reach the origin: {0}")]
    NoLink(String),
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
    #[error("a page came in the place of the file, as from a provider's portal")]
    Intercepted,
    #[error("`uplink.quota` is used up, so only what is stored is served")]
    Quota,
    #[error("nobody waits for it any more")]
    Abandoned,
    #[error("it made way for a more urgent fetch")]
    Preempted,
    #[error("it is an endless stream, which cannot be stored")]
    Endless,
    #[error("the origin did not go on with the same file")]
    Discontinued,
    #[error("the origin sent the whole file in the place of a range")]
    RangeIgnored,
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
    /// Whether the origin said nothing at all.
    pub fn is_outage(&self) -> bool {
        matches!(self, OriginError::NoLink(_) | OriginError::Timeout)
    }

    pub fn status(&self) -> StatusCode {
        match self {
            OriginError::BadUrl => StatusCode::BAD_REQUEST,
            OriginError::Quota => StatusCode::SERVICE_UNAVAILABLE,
            OriginError::Timeout => StatusCode::GATEWAY_TIMEOUT,
            OriginError::Status(status) if status.is_client_error() || status.is_server_error() => *status,
            _ => StatusCode::BAD_GATEWAY,
        }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The innermost cause, which is the one that an operator can act on.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

fn is_lost_link(error: &(dyn Error + 'static)) -> bool {
    use std::io::ErrorKind::{AddrNotAvailable, HostUnreachable, NetworkDown, NetworkUnreachable, TimedOut};
    let mut kinds = causes(error).filter_map(|cause| Some(cause.downcast_ref::<std::io::Error>()?.kind()));
    kinds.any(|kind| {
        matches!(kind, AddrNotAvailable | HostUnreachable | NetworkDown | NetworkUnreachable | TimedOut)
    })
}

impl From<hyper_util::client::legacy::Error> for OriginError {
    fn from(error: hyper_util::client::legacy::Error) -> Self {
        let cause = root_cause(&error);
        match (is_lost_link(&error), error.is_connect()) {
            (true, _) => OriginError::NoLink(cause),
            (false, true) => OriginError::Unreachable(cause),
            (false, false) => OriginError::Broken(cause),
        }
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
