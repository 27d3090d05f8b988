//! Who is asking, and in which tier.

use std::net::IpAddr;

use http::{HeaderMap, header};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::token::{self, TokenError};
use crate::cluster::Cluster;
use crate::config::Settings;
use crate::http::headers;

pub const TOKEN_NAME: &str = "vedge_token";

#[derive(Clone, Copy, Debug)]
pub struct Viewer {
    /// A hash of the address, user agent, token and any CMCD session, the same after a restart.
    pub id: u64,
    pub weight: f32,
    pub gets_original: bool,
    /// A viewer with a bad token is served as one with none, and told why.
    pub token_error: Option<TokenError>,
}

pub fn cookies(request: &HeaderMap) -> impl Iterator<Item = &str> {
    let lines =
        request.get_all(header::COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    lines.flat_map(|line| line.split(';')).map(str::trim).filter(|cookie| !cookie.is_empty())
}

fn token_in(cookie: &str) -> Option<&str> {
    cookie.strip_prefix(TOKEN_NAME)?.strip_prefix('=')
}

/// Takes the token out of the cookies, and joins the lines into which HTTP/2 splits them.
pub fn settle_cookies(request: &mut HeaderMap) {
    let mut lines = request.get_all(header::COOKIE).iter();
    let Some(first) = lines.next() else { return };
    if first.is_empty() || lines.next().is_some() || cookies(request).any(|cookie| token_in(cookie).is_some())
    {
        let others: Vec<&str> = cookies(request).filter(|cookie| token_in(cookie).is_none()).collect();
        let line = Some(headers::value(others.join("; "))).filter(|line| !line.is_empty());
        request.remove(header::COOKIE);
        request.extend(line.map(|line| (header::COOKIE, line)));
    }
}

impl Viewer {
    pub fn of(
        settings: &Settings,
        address: IpAddr,
        request: &HeaderMap,
        token_param: Option<&str>,
        cluster: Option<&Cluster>,
    ) -> Viewer {
        let token = headers::text(request, headers::VEDGE_TOKEN)
            .or(token_param)
            .or_else(|| cookies(request).find_map(token_in));
        let claimed = token.map(|token| {
            let keys = settings
                .token_key()
                .into_iter()
                .chain(cluster.into_iter().flat_map(|cluster| cluster.directory.token_keys()));
            let name = token::verify(keys, token)?;
            settings.tiers.named(name).ok_or(TokenError::UnknownTier)
        });
        let tier = claimed.and_then(Result::ok).unwrap_or_else(|| settings.tiers.at(address));
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let agent = request.get(header::USER_AGENT).map_or(&b""[..], |agent| agent.as_bytes());
        let traits = [&address.octets()[..], agent, token.unwrap_or_default().as_bytes()];
        Viewer {
            id: traits.iter().fold(0, |seed, part| xxh3_64_with_seed(part, seed)),
            weight: tier.weight as f32,
            gets_original: tier.original,
            token_error: claimed.and_then(Result::err),
        }
    }

    /// A player's session tells apart viewers who share an address and a user agent.
    pub fn in_session(self, session: Option<u64>) -> Viewer {
        Viewer {
            id: session.map_or(self.id, |session| xxh3_64_with_seed(&session.to_le_bytes(), self.id)),
            ..self
        }
    }
}
