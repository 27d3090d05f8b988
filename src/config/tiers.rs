//! Classes of viewers.

use std::net::IpAddr;

use ipnet::IpNet;

use super::value::{Value, Within, nearest, split_key};

#[derive(Clone, Debug)]
pub struct Tier {
    pub name: String,
    /// What one viewer adds to a bin's NCC.
    pub weight: u32,
    /// Whether its viewers always get `org`.
    pub original: bool,
    pub networks: Vec<IpNet>,
}

#[derive(Debug)]
pub struct Tiers {
    /// `free` is first.
    tiers: Vec<Tier>,
}

impl Tiers {
    /// Each field of `tier.NAME.FIELD`, with its default for a tier that the operator adds.
    pub(super) const FIELDS: [(&str, &str); 3] = [("weight", "1"), ("original", "false"), ("networks", "")];
    pub(super) const BUILT_IN: [(&str, &str); 6] = [
        ("tier.free.weight", "1"),
        ("tier.free.original", "false"),
        ("tier.free.networks", ""),
        ("tier.subscriber.weight", "10"),
        ("tier.subscriber.original", "true"),
        ("tier.subscriber.networks", ""),
    ];

    pub(super) fn new() -> Result<Tiers, String> {
        let mut tiers = Tiers { tiers: Vec::new() };
        for (key, value) in Self::BUILT_IN {
            tiers.set(key, value)?;
        }
        Ok(tiers)
    }

    pub(super) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let (name, field) = split_key("tier.", key).ok_or("not a tier's setting")?;
        let index = self.tiers.iter().position(|tier| tier.name == name).unwrap_or_else(|| {
            self.tiers.push(Tier { name: name.to_owned(), weight: 1, original: false, networks: Vec::new() });
            self.tiers.len() - 1
        });
        let tier = &mut self.tiers[index];
        match field {
            "weight" => tier.weight = Within::<1, 1_000_000>::read(value)?.0,
            "original" => tier.original = Value::read(value)?,
            _ => tier.networks = Value::read(value)?,
        }
        Ok(())
    }

    pub fn named(&self, name: &str) -> Option<&Tier> {
        self.tiers.iter().find(|tier| tier.name == name)
    }

    pub fn nearest(&self, name: &str) -> &str {
        nearest(name, self.tiers.iter().map(|tier| tier.name.as_str()))
    }

    pub fn free(&self) -> &Tier {
        &self.tiers[0]
    }

    /// The tier with the narrowest range that holds `address`, else `free`.
    pub fn at(&self, address: IpAddr) -> &Tier {
        let ranges = self.tiers.iter().flat_map(|tier| tier.networks.iter().map(move |net| (net, tier)));
        let narrowest =
            ranges.filter(|(net, _)| net.contains(&address)).max_by_key(|(net, _)| net.prefix_len());
        narrowest.map_or(self.free(), |(_, tier)| tier)
    }
}
