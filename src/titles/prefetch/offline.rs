//! Whether a title that has been pinned would play with the origin away, and what to set if not.

use std::fmt;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::{Decision, Objection, decide_offline};
use crate::http::identity::SMALL_BODY;
use crate::http::{Directives, Kind, headers};
use crate::request::RequestContext;
use crate::store::Bin;
use crate::titles::manifest::Manifest;

/// The outage that a pinned title should outlast.
const OUTAGE: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OfflineFault {
    /// The first of the title's resources that has it.
    pub path: String,
    pub cause: String,
    pub remedy: String,
}

impl fmt::Display for OfflineFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}; {}", self.path, self.cause, self.remedy)
    }
}

#[derive(Clone, PartialEq)]
enum Cause {
    /// With the directives that say so.
    MustRevalidate(String),
    NotStored(String),
    NeverStored(String),
    SetsCookie,
    Bypassed,
    NeedsConsent,
    Refused(StatusCode),
    Varies(String),
    Live,
    NotMedia(String),
    Elsewhere(String),
}

/// Each cause once, with the first path that has it and the start that all such paths share.
#[derive(Default)]
pub struct OfflineCheck(Vec<(Cause, String, String)>);

impl OfflineCheck {
    fn note(&mut self, cause: Cause, ctx: &RequestContext) {
        let path = percent_decode_str(ctx.resource.path()).decode_utf8_lossy();
        match self.0.iter_mut().find(|(known, ..)| *known == cause) {
            Some((_, _, shared)) => {
                while !path.starts_with(&*shared) {
                    shared.truncate(shared.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1));
                }
            }
            None => self.0.push((cause, path.to_string(), path.to_string())),
        }
    }

    pub fn note_stored(&mut self, ctx: &RequestContext, bin: &Bin) {
        let head = bin.head();
        match decide_offline(ctx, &head, bin.kind(), OUTAGE) {
            Decision::Yes(_) => {}
            Decision::No(Objection::MustRevalidate) => {
                self.note(Cause::MustRevalidate(head.directives.to_string()), ctx)
            }
            _ => self.note(Cause::NeedsConsent, ctx),
        }

        // Players send none of these as the node itself does.
        let varies = [header::USER_AGENT, header::ACCEPT, header::ACCEPT_LANGUAGE, header::REFERER];
        if let Some(name) = head.varies.iter().find(|name| varies.contains(name)) {
            self.note(Cause::Varies(name.to_string()), ctx);
        }
    }

    /// For what was stored and could not be read as a playlist.
    pub fn note_file(&mut self, ctx: &RequestContext, bin: &Bin) {
        self.note_stored(ctx, bin);
        let media_type = headers::media_type(&bin.head().headers);
        let is_text = ["text/plain", "application/json"].contains(&&*media_type);
        if bin.len() < SMALL_BODY
            && (ctx.resource.kind.is_playlist() || (ctx.resource.kind == Kind::Video && is_text))
        {
            self.note(Cause::NotMedia(media_type), ctx);
        }
    }

    /// For a response that only passed through.
    pub fn note_unstored(&mut self, ctx: &RequestContext, status: StatusCode, fields: &HeaderMap) {
        let said = Directives::targeted(fields).unwrap_or_else(|| Directives::of(fields));
        let cause = match status.is_success() {
            false => Cause::Refused(status),
            true if ctx.actions().sharing == Some(crate::config::Sharing::Bypass) => Cause::Bypassed,
            true if said.no_store || said.private => Cause::NeverStored(said.to_string()),
            true if headers::sets_cookie(fields) => Cause::SetsCookie,
            true => Cause::NotStored(said.to_string()),
        };
        self.note(cause, ctx);
    }

    pub fn note_playlist(&mut self, ctx: &RequestContext, stream: &Manifest) {
        let causes = [
            stream.live.map(|_| Cause::Live),
            stream.elsewhere.first().map(|site| Cause::Elsewhere(site.origin().ascii_serialization())),
        ];
        causes.into_iter().flatten().for_each(|cause| self.note(cause, ctx));
    }

    pub fn faults(&self) -> Vec<OfflineFault> {
        self.0.iter().map(|(cause, path, shared)| describe(cause, path, shared)).collect()
    }
}

fn describe(cause: &Cause, path: &str, shared: &str) -> OfflineFault {
    let rule = |action: &str| {
        let words = shared.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let name = ["offline"].into_iter().chain(words).collect::<Vec<_>>().join("-").to_ascii_lowercase();
        // Other paths may have the same words, and must not replace this rule.
        let name = format!("{name}-{:06x}", xxh3_64(shared.as_bytes()) >> 40);
        // A space or a comma would part the setting's list, and a quote would end the shell's word.
        let pattern = match shared.replace([' ', ',', '\''], "*") {
            pattern if pattern.contains('*') => pattern + "*",
            pattern => pattern,
        };
        format!("run `vedge config set rule.{name}.path='{pattern}' rule.{name}.{action}=true`")
    };
    const AGAIN: &str = ", and then prefetch it again";
    let (cause, remedy) = match cause {
        Cause::MustRevalidate(said) => (
            format!("has `Cache-Control: {said}`, so the origin must be asked for it"),
            rule("stale_offline"),
        ),
        Cause::NotStored(said) => (
            format!("has no validator and `Cache-Control: {said}`, so it is not stored"),
            rule("stale_offline") + AGAIN,
        ),
        Cause::NeverStored(said) => (
            format!("has `Cache-Control: {said}`, so it is never stored"),
            "no rule overrides that: the origin must allow it".to_owned(),
        ),
        Cause::SetsCookie => (
            "comes with `Set-Cookie`, so it is not stored".to_owned(),
            format!("run `vedge config set http.ignore_set_cookie=true`{AGAIN}"),
        ),
        Cause::Bypassed => (
            "is kept out of the cache by a rule".to_owned(),
            format!("change the rule that `vedge explain` names{AGAIN}"),
        ),
        Cause::NeedsConsent => (
            "needs the origin's consent for each viewer".to_owned(),
            format!("if everyone may have it, {}", rule("public")),
        ),
        Cause::Refused(status) => (
            format!("was refused with {status}"),
            "no rule can help: the origin must give it without a login".to_owned(),
        ),
        Cause::Varies(name) => (
            format!("has `Vary: {name}`, so the stored copy suits no player"),
            "no rule overrides that: the origin must leave it out".to_owned(),
        ),
        Cause::NotMedia(media_type) => (
            format!("is no video or playlist, but came as `{media_type}`, perhaps from a provider's portal"),
            format!("run `vedge purge '{path}'`{AGAIN}"),
        ),
        Cause::Live => (
            "is a live playlist, which is never served old".to_owned(),
            "prefetch it when it has ended".to_owned(),
        ),
        Cause::Elsewhere(site) => (
            format!("sends players to {site}, which is no origin of this node"),
            format!(
                "run `vedge config set route./{}={site}`{AGAIN}",
                site.replace("://", "-").replace([':', '[', ']'], "-")
            ),
        ),
    };
    OfflineFault { path: path.to_owned(), cause, remedy }
}
