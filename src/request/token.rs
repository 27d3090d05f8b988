//! Signed viewer tokens: `TIER.EXPIRY.NONCE.MAC`.

use std::time::Duration;

use anyhow::{Context, ensure};

use crate::config::Settings;
use crate::system::{calendar, random_hex};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenError {
    Invalid,
    Expired,
    UnknownTier,
    /// The date is unknown, so the token may have expired.
    ClockUnset,
}

impl TokenError {
    pub fn name(self) -> &'static str {
        match self {
            TokenError::Invalid => "invalid",
            TokenError::Expired => "expired",
            TokenError::UnknownTier => "unknown-tier",
            TokenError::ClockUnset => "clock-unset",
        }
    }
}

type TokenKey = [u8; 32];

/// `text` with a MAC that only holders of `key` can make for this `purpose`.
pub fn seal(key: &TokenKey, purpose: &str, text: &str) -> String {
    let mac = blake3::Hasher::new_keyed(key)
        .update(purpose.as_bytes())
        .update(b"\n")
        .update(text.as_bytes())
        .finalize();
    format!("{text}.{}", &mac.to_hex()[..32])
}

pub fn unseal<'a>(key: &TokenKey, purpose: &str, sealed: &'a str) -> Option<&'a str> {
    let (text, _) = sealed.rsplit_once('.')?;
    // Hashes compare in constant time.
    (blake3::hash(sealed.as_bytes()) == blake3::hash(seal(key, purpose, text).as_bytes())).then_some(text)
}

const PURPOSE: &str = "viewer";

pub fn issue(settings: &Settings, tier: &str, ttl: Duration) -> anyhow::Result<String> {
    ensure!(
        settings.tiers.named(tier).is_some(),
        "unknown tier `{tier}`: did you mean `{}`?",
        settings.tiers.nearest(tier)
    );
    let now = calendar::date().ok().context("the clock has not been set, so a token could have no expiry")?;
    // The nonce makes each token its own viewer.
    let claim = format!("{tier}.{}.{}", now.seconds() + ttl.as_secs_f64().ceil() as u64, random_hex::<6>()?);
    Ok(seal(&settings.token_key().context("`token.secret` is not set")?, PURPOSE, &claim))
}

/// The name of the token's tier.
pub fn verify(mut keys: impl Iterator<Item = TokenKey>, token: &str) -> Result<&str, TokenError> {
    let mut claim = keys.find_map(|key| unseal(&key, PURPOSE, token)).ok_or(TokenError::Invalid)?.split('.');
    let (tier, expiry) =
        claim.next().zip(claim.next().and_then(|at| at.parse::<u64>().ok())).ok_or(TokenError::Invalid)?;
    match calendar::date() {
        Ok(now) | Err(now) if now.seconds() > expiry => Err(TokenError::Expired),
        Ok(_) => Ok(tier),
        Err(_) => Err(TokenError::ClockUnset),
    }
}
