//! The eviction policies that an operator can choose from.

mod classic;
mod ibr;
mod lru_k;
mod nccs;
mod s3_fifo;

use super::eviction::EvictionPolicy;
use crate::policy::rules::Policy;
use classic::{Fifo, Gds, Gdsf, Lfu, Lru};
use ibr::{IbrLfu, IbrLru};
use lru_k::LruK;
use nccs::{Ncc, Nccs, NccsPaper};
use s3_fifo::S3Fifo;

pub fn implementation(policy: Policy) -> Box<dyn EvictionPolicy> {
    match policy {
        Policy::Nccs => Box::new(Nccs::default()),
        Policy::NccsPaper => Box::new(NccsPaper::default()),
        Policy::Ncc => Box::new(Ncc::default()),
        Policy::Fifo => Box::new(Fifo),
        Policy::Lru => Box::new(Lru),
        Policy::Lfu => Box::new(Lfu),
        Policy::Gds => Box::new(Gds::default()),
        Policy::Gdsf => Box::new(Gdsf::default()),
        Policy::LruK => Box::new(LruK),
        Policy::IbrLfu => Box::new(IbrLfu::default()),
        Policy::IbrLru => Box::new(IbrLru::default()),
        Policy::S3Fifo => Box::new(S3Fifo::default()),
    }
}
