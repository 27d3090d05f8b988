//! Signed viewer tokens: `TIER.EXPIRY.NONCE.MAC`.

use std::time::Duration;

use anyhow::{Context, ensure};

use crate::config::Settings;
use crate::system::clock::Time;
use crate::system::random_hex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenError {
    Invalid,
    Expired,
    UnknownTier,
}

impl TokenError {
    pub fn name(self) -> &'static str {
        match self {
            TokenError::Invalid => "invalid",
            TokenError::Expired => "expired",
            TokenError::UnknownTier => "unknown-tier",
        }
    }
}

/// `text` with a MAC that only holders of this node's secret can make for this `purpose`.
pub(super) fn seal(settings: &Settings, purpose: &str, text: &str) -> Option<String> {
    Some(format!("{text}.{}", mac(settings, purpose, text)?))
}

pub(super) fn unseal<'a>(settings: &Settings, purpose: &str, sealed: &'a str) -> Option<&'a str> {
    let (text, given) = sealed.rsplit_once('.')?;
    // Hashes compare in constant time.
    (blake3::hash(given.as_bytes()) == blake3::hash(mac(settings, purpose, text)?.as_bytes())).then_some(text)
}

fn mac(settings: &Settings, purpose: &str, text: &str) -> Option<String> {
    let key = settings.token_secret.as_ref()?.derive(purpose);
    Some(blake3::keyed_hash(&key, text.as_bytes()).to_hex()[..32].to_owned())
}

const PURPOSE: &str = "vedge viewer token";

pub fn issue(settings: &Settings, tier: &str, ttl: Duration) -> anyhow::Result<String> {
    ensure!(
        settings.tiers.named(tier).is_some(),
        "unknown tier `{tier}`: did you mean `{}`?",
        settings.tiers.nearest(tier)
    );
    // The nonce makes each token its own viewer.
    let claim =
        format!("{tier}.{}.{}", Time::now().seconds() + ttl.as_secs_f64().ceil() as u64, random_hex::<6>()?);
    seal(settings, PURPOSE, &claim).context("`token.secret` is not set")
}

/// The name of the token's tier.
pub(super) fn verify<'a>(settings: &Settings, token: &'a str, now: Time) -> Result<&'a str, TokenError> {
    let mut claim = unseal(settings, PURPOSE, token).ok_or(TokenError::Invalid)?.split('.');
    let (tier, expiry) =
        claim.next().zip(claim.next().and_then(|at| at.parse::<u64>().ok())).ok_or(TokenError::Invalid)?;
    if now.seconds() > expiry { Err(TokenError::Expired) } else { Ok(tier) }
}
