//! Viewers' cells, and what is known of their links.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::adapt::baseline::{Baseline, Baselines};
use crate::http::headers;
use crate::request::RequestContext;
use crate::store::{SavedLink, Store};
use crate::system::clock::Time;

/// A viewer's own estimate holds for their next request within this time.
const COURSE: Duration = Duration::from_secs(60);
const MAX_COURSES: usize = 10_000;
/// A shorter transfer says more of TCP's start than of the link.
const TELLING_BYTES: u64 = 256 * 1024;
/// For a player on the box itself, until there is history.
const LOOPBACK: f64 = 100e6;
const LONGEST_NAME: usize = 64;

#[derive(Default)]
pub struct LinkHistory {
    baselines: Mutex<Baselines>,
    /// By viewer.
    courses: Mutex<HashMap<u64, ViewerLink>>,
}

/// When and in which cell a viewer was last seen, and their link's rate if it is known.
struct ViewerLink {
    seen: Instant,
    cell: String,
    rate: Option<f64>,
}

impl ViewerLink {
    fn entering(cell: String) -> ViewerLink {
        ViewerLink { seen: Instant::now(), cell, rate: None }
    }
}

/// In UTC, since it only has to come round each day.
fn hour() -> usize {
    (Time::now().seconds() / 3600 % 24) as usize
}

fn named_by_gateway(ctx: &RequestContext) -> Option<String> {
    let name = headers::text(ctx.request.headers(), ctx.settings.cell_header.as_deref()?)?;
    let is_trusted = ctx.settings.gateways.iter().any(|gateway| gateway.contains(&ctx.client.address));
    (is_trusted && name.len() <= LONGEST_NAME).then(|| format!("cell {name}"))
}

/// The gateway's word, else the narrowest of `auto.cells`, else the address's /24 or /56.
pub fn cell_of(ctx: &RequestContext) -> String {
    let address = ctx.client.address;
    named_by_gateway(ctx).unwrap_or_else(|| {
        let listed = ctx
            .settings
            .cells
            .iter()
            .copied()
            .filter(|cell| cell.contains(&address))
            .max_by_key(IpNet::prefix_len);
        let usual = || IpNet::new(address, if address.is_ipv4() { 24 } else { 56 }).unwrap_or(address.into());
        listed.unwrap_or_else(usual).trunc().to_string()
    })
}

impl LinkHistory {
    /// Blocks.
    pub fn restore(store: &Store) -> LinkHistory {
        let mut baselines = Baselines::default();
        for SavedLink { cell, hour, typical, low } in store.saver.links() {
            baselines.learn(&cell, hour.into(), Baseline { typical, low });
        }
        baselines.take_unsaved();
        LinkHistory { baselines: Mutex::new(baselines), ..LinkHistory::default() }
    }

    /// Blocks.
    pub fn save(&self, store: &Store) {
        let cells = self.baselines.lock().take_unsaved();
        let rows = cells.iter().flat_map(|(cell, hours)| {
            hours.iter().map(|&(hour, Baseline { typical, low })| SavedLink {
                cell: cell.clone(),
                hour: hour as u8,
                typical,
                low,
            })
        });
        store
            .saver
            .save_links(&Vec::from_iter(cells.iter().map(|(cell, _)| cell.as_str())), &Vec::from_iter(rows));
    }

    /// `hinted` is the device's own guess, which browsers round down to 10 Mbit/s at most.
    pub fn baseline(&self, ctx: &RequestContext, cell: &str, hinted: Option<f64>) -> Baseline {
        let is_local = ctx.client.address.is_loopback() && named_by_gateway(ctx).is_none();
        let typical =
            hinted.unwrap_or(if is_local { LOOPBACK } else { ctx.settings.start_rate.0 as f64 * 8.0 });
        let known =
            self.baselines.lock().of(cell, hour()).unwrap_or(Baseline { typical, low: typical / 2.0 });
        let most = hinted.filter(|hinted| *hinted < 10e6).unwrap_or(f64::MAX);
        Baseline { typical: known.typical.min(most), low: known.low.min(most) }
    }

    pub fn learn(&self, cell: &str, seen: Baseline) {
        self.baselines.lock().learn(cell, hour(), seen);
    }

    /// Notes what any request says of links: a gateway's word that its viewer has moved, or that it
    /// is for a layer that was chosen to fit, whose transfer will show whether it did.
    pub fn follow_link(self: &Arc<Self>, ctx: &RequestContext) {
        if let Some(cell) = named_by_gateway(ctx)
            && let Some(course) =
                self.courses.lock().get_mut(&ctx.viewer.id).filter(|course| course.cell != cell)
        {
            *course = ViewerLink::entering(cell);
        }
        if ctx.is_fitted {
            let (links, cell) = (self.clone(), cell_of(ctx));
            ctx.client.line.at_end(move |last| {
                // The kernel counts that time in ticks, and may have counted none.
                let rate = last.acknowledged as f64 * 8.0 / last.busy.max(0.01);
                // Where the player set the pace, the link can only be better than this shows.
                let is_the_links = last.window_limited < last.busy / 2.0;
                let is_news =
                    || links.baselines.lock().of(&cell, hour()).is_none_or(|known| rate > known.typical);
                if last.acknowledged >= TELLING_BYTES && (is_the_links || is_news()) {
                    links.learn(&cell, Baseline { typical: rate, low: rate * 0.8 });
                }
            });
        }
    }

    /// The rate that this viewer's last stream ended on, if that was lately and in this cell.
    pub fn resume_course(&self, ctx: &RequestContext, cell: &str) -> Option<f64> {
        let mut courses = self.courses.lock();
        if courses.len() >= MAX_COURSES {
            courses.retain(|_, course| course.seen.elapsed() < COURSE);
        }
        let last = courses
            .remove(&ctx.viewer.id)
            .filter(|course| course.seen.elapsed() < COURSE && course.cell == cell);
        if courses.len() < MAX_COURSES {
            courses.insert(ctx.viewer.id, ViewerLink::entering(cell.to_owned()));
        }
        last?.rate
    }

    pub fn moved_cell(&self, ctx: &RequestContext, cell: &str) -> Option<String> {
        self.courses.lock().get(&ctx.viewer.id).map(|course| &course.cell).filter(|now| *now != cell).cloned()
    }

    pub fn leave_course(&self, ctx: &RequestContext, cell: &str, rate: f64) {
        if let Some(course) = self.courses.lock().get_mut(&ctx.viewer.id).filter(|course| course.cell == cell)
        {
            (course.seen, course.rate) = (Instant::now(), Some(rate));
        }
    }
}
