//! The table of devices: what each plays, and how many pixels it has.

use serde::{Deserialize, Serialize};

use super::value::{Value, nearest};

/// How a stream that is encoded live is wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Packaging {
    /// Fragmented, with H.264 and AAC.
    Mp4,
    Hls,
    Ts,
    /// With VP8 and Opus.
    Webm,
}

/// What decides the bit rate of a live stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Estimator {
    /// The bytes that are really delivered, and how far the viewer is ahead.
    Delivery,
    /// iProxy's congestion window over the round trip.
    Cwnd,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    /// A user agent that holds any of these is this device's.
    pub agents: Vec<String>,
    pub stream: Packaging,
    /// Its longer side and its shorter.
    pub screen: (u32, u32),
    /// The containers and codecs that it plays as files.
    pub plays: Vec<String>,
}

#[derive(Debug)]
pub struct Devices(Vec<(String, Device)>);

impl Value for Device {
    fn read(text: &str) -> Result<Device, String> {
        let mut device = Device {
            agents: Vec::new(),
            stream: Packaging::Mp4,
            screen: (3840, 2160),
            plays: Value::read("mp4 h264 aac mp3")?,
        };
        for field in text.split(';').map(str::trim).filter(|field| !field.is_empty()) {
            let (name, value) = field
                .split_once('=')
                .ok_or("write it as `agent=Phone|Mobi; stream=mp4; screen=854x480; plays=mp4 h264 aac`")?;
            match (name.trim(), value.trim()) {
                ("agent", agents) => {
                    device.agents = agents
                        .split('|')
                        .map(|agent| agent.trim().to_lowercase())
                        .filter(|agent| !agent.is_empty())
                        .collect()
                }
                ("stream", stream) => device.stream = Value::read(stream)?,
                ("plays", formats) => device.plays = Value::read(&formats.to_lowercase())?,
                ("screen", screen) => {
                    let side = |side: &str| side.trim().parse::<u32>().ok().filter(|side| *side >= 64);
                    let sides = screen
                        .split_once(['x', 'X', '×'])
                        .and_then(|(one, other)| side(one).zip(side(other)));
                    let (one, other) =
                        sides.ok_or("write the screen as 854x480, with sides of 64 or more")?;
                    device.screen = (one.max(other), one.min(other));
                }
                (other, _) => {
                    return Err(format!(
                        "`{other}` is no field: did you mean `{}`?",
                        nearest(other, ["agent", "stream", "screen", "plays"])
                    ));
                }
            }
        }
        Ok(device)
    }
}

impl Devices {
    /// In the order in which they are tried. A phone's screen is that of the smallest in common use.
    pub(super) const BUILT_IN: [(&str, &str); 7] = [
        ("device.iphone", "agent=iPhone|iPod; stream=hls; screen=1136x640"),
        ("device.ipad", "agent=iPad; stream=hls; screen=2048x1536"),
        ("device.tv", "agent=SmartTV|SMART-TV|Android TV|Web0S|CrKey|Roku; screen=1920x1080"),
        ("device.phone", "agent=Android|Mobi|Phone; screen=854x480"),
        ("device.browser", "agent=Chrom|Firefox; plays=mp4 webm h264 vp8 vp9 av1 aac mp3 opus vorbis"),
        ("device.apple", "agent=Safari|AppleCoreMedia|QuickTime; stream=hls"),
        ("device.other", ""),
    ];

    pub(super) fn new() -> Result<Devices, String> {
        Devices::BUILT_IN
            .iter()
            .map(|(key, row)| Ok((key.to_string(), Device::read(row)?)))
            .collect::<Result<_, _>>()
            .map(Devices)
    }

    pub(super) fn is_key(key: &str) -> bool {
        key.strip_prefix("device.").is_some_and(|name| !name.is_empty() && !name.contains('.'))
    }

    /// The operator's own rows go before those that are built in.
    pub(super) fn set(&mut self, key: &str, device: Device) -> Result<(), String> {
        match self.0.iter_mut().find(|(name, _)| name == key) {
            Some((_, row)) => *row = device,
            None if device.agents.is_empty() => {
                return Err("a new row needs `agent=` and part of a user agent".to_owned());
            }
            None => self.0.insert(self.0.len() - Devices::BUILT_IN.len(), (key.to_owned(), device)),
        }
        Ok(())
    }

    /// The first row that matches, else the last.
    pub fn of(&self, agent: &str) -> &Device {
        let agent = agent.to_lowercase();
        let found = self.0.iter().find(|(_, device)| device.agents.iter().any(|part| agent.contains(part)));
        &found.unwrap_or(&self.0[self.0.len() - 1]).1
    }
}
