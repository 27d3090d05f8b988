//! Where each rendition of a playlist stands in its title, going by what the playlist says of it.

use xxhash_rust::xxh3::xxh3_64;

use crate::config::Settings;
use crate::http::playlist::hls::is_video_codec;
use crate::http::playlist::{Label, Listed, Medium};
use crate::policy::{Layer, SwitchingSet, Traits};

/// A set with H.264 sorts before one without, and then a set with AAC.
fn switching_set(label: &Label) -> SwitchingSet {
    let codecs = label.codecs.iter().flat_map(|codecs| codecs.split(',')).map(str::trim);
    let rarity = |codec: &str| match codec.split('.').next().unwrap_or_default() {
        "" | "avc1" | "avc3" | "wvtt" | "stpp" => 0,
        _ if codec.starts_with("mp4a.40") => 0,
        "hev1" => (1 << 63) | (xxh3_64(b"hvc1") >> 2),
        name => (1 << (62 + u32::from(is_video_codec(name)))) | (xxh3_64(name.as_bytes()) >> 2),
    };
    let language = label.language.as_ref().filter(|_| label.medium != Medium::Video);
    let language = language.map_or(0, |language| xxh3_64(language.as_bytes()) >> 2);
    SwitchingSet(codecs.map(rarity).fold(language, |set, codec| set ^ codec))
}

pub fn traits_of<Link>(all: &[Listed<Link>], settings: &Settings) -> Vec<Traits> {
    let periods = || all.chunk_by(|a, b| a.period == b.period);
    let length = |period: &[Listed<Link>]| period[0].seconds.max(1e-3);
    let (total, mut start) = (periods().map(length).sum::<f64>(), 0.0);
    let mut traits = Vec::with_capacity(all.len());
    for period in periods() {
        let span = ((start / total) as f32, ((start + length(period)) / total) as f32);
        start += length(period);
        let sets: Vec<_> = period.iter().map(|each| switching_set(&each.label)).collect();
        let mut groups: Vec<_> = period
            .iter()
            .filter(|each| each.label.medium == Medium::Audio)
            .map(|each| &each.audio_group)
            .collect();
        groups.dedup();
        traits.extend(period.iter().zip(&sets).map(|(each, &set)| {
            let Label { medium, height, bandwidth, .. } = each.label;
            let is_above = |(other, other_set): (&Listed<Link>, &SwitchingSet)| {
                (other.label.medium, *other_set) == (Medium::Video, set) && other.label.bandwidth > bandwidth
            };
            let layer = match height {
                _ if medium != Medium::Video || !period.iter().zip(&sets).any(is_above) => Layer::Org,
                Some(height) if height <= settings.base_height.0 => Layer::Base,
                _ => Layer::Mid,
            };
            let group = groups.iter().position(|group| **group == each.audio_group);
            Traits {
                period: each.period,
                span,
                medium,
                set,
                audio_groups: group.map_or(0, |group| 1 << group.min(63)),
                needs_audio: medium == Medium::Video && group.is_some() && !each.has_own_sound,
                bandwidth: bandwidth.unwrap_or(0),
                layer,
            }
        }));
    }
    traits
}
