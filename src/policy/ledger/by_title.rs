//! The ledger's dealings with titles: entering their bins, counting their demand, and saying what they lack.

use std::sync::Arc;

use foldhash::HashSet;

use super::slots::Handle;
use super::titles::{BinState, Place, RenditionAccount, TitleAccount};
use super::{Ledger, RESTORE_MARGIN};
use crate::policy::demand::Demand;
use crate::policy::id::BinId;
use crate::policy::layer::Layer;
use crate::policy::rendition::{Medium, RenditionBins, Traits};

/// The titles that were described last know their absent bins too, up to this many in all: about 25 MB.
const MAX_OPEN_BINS: usize = 400_000;
/// A title may be HLS and DASH at once, or have a master playlist for each kind of device.
const EARLIER_NEEDS: usize = 32;
/// Viewers' misses pass through about one part in this many of the cache, so a fetch cannot count on that.
const PASSING: u64 = 20;

/// What a request for one of a title's bins tells of its viewer.
#[derive(Clone, Copy, Debug)]
pub struct TitlePosition {
    pub title: BinId,
    pub traits: Traits,
    /// Whether the bin holds the rendition's last segment.
    pub is_last: bool,
    /// Whether the rendition is resident from start to end, in any layer.
    pub is_whole: bool,
}

impl Ledger {
    /// Enters the renditions that the playlist `root` lists, or brings them up to date. Returns the title's id.
    /// What it `needs`, which are playlists and keys, is kept for as long as any of its media.
    ///
    /// Playlists that list the same video are one title here, as HLS and DASH with shared segments are.
    pub fn describe(
        &mut self,
        root: BinId,
        listed: &[(Traits, Arc<RenditionBins>)],
        needs: Vec<BinId>,
    ) -> BinId {
        let mut mains = listed.iter().filter(|(traits, _)| {
            traits.span.1 - traits.span.0 > 0.5 && (traits.medium == Medium::Video || listed.len() == 1)
        });
        let known = mains.find_map(|(_, bins)| self.owners_of(bins).pop());
        let handle = known.unwrap_or_else(|| self.enter(root.child("title")));
        let (now, playlist_demand, titles) = (self.now(), self.account(root).demand, &mut self.books.titles);
        let first_guess =
            (!titles.accounts.contains_key(&handle)).then(|| TitleAccount::new(playlist_demand));
        let title = titles.accounts.entry(handle).or_insert_with(|| TitleAccount::new(Demand::default()));
        // It is opened first, since a closed title with nothing resident would end.
        titles.descriptions += 1;
        let bins: usize = listed.iter().map(|(_, bins)| 8 + bins.len()).sum();
        let before = titles.open.remove(&std::mem::replace(&mut title.described, titles.descriptions));
        let before = before.map_or(0, |(_, bins)| bins);
        titles.open.insert(title.described, (handle, before.max(bins)));
        titles.open_bins += before.max(bins) - before;
        // A media playlist by itself says less of a rendition than its master playlist did.
        let is_bare = listed.len() == 1 && title.renditions.len() > 1;
        let mut closed = Vec::new();
        for (at, old) in title.renditions.iter_mut().enumerate() {
            if old.listed_by == Some(root) && listed.iter().all(|(_, bins)| bins.key != old.key) {
                old.listed_by = None;
                closed.push(at);
            }
        }
        closed.into_iter().for_each(|at| self.close_rendition(handle, at));

        for (nth, (traits, bins)) in listed.iter().enumerate() {
            // Several variants may have one video, each with other audio.
            if listed[..nth].iter().any(|(_, earlier)| earlier.key == bins.key) {
                continue;
            }
            let twins = listed.iter().filter(|(_, other)| other.key == bins.key).map(|(traits, _)| traits);
            let audio_groups = twins.clone().fold(0, |groups, twin| groups | twin.audio_groups);
            let traits = Traits { audio_groups, ..*twins.min_by_key(|twin| twin.set).unwrap_or(traits) };
            self.enter_rendition(handle, (!is_bare).then_some(root), traits, bins);
        }
        if let Some((title, guess)) = self.books.titles.accounts.get_mut(&handle).zip(first_guess) {
            title.raise_to(&guess, now);
        }
        self.set_needs(handle, needs);
        self.file(handle);
        while self.books.titles.open_bins > MAX_OPEN_BINS
            && let Some(&(oldest, _)) =
                self.books.titles.open.values().next().filter(|(oldest, _)| *oldest != handle)
        {
            self.close_title(oldest);
        }
        self.books.table[handle].id
    }

    /// The same for a stored title that nobody has asked for, so that it is left closed. One that a viewer has
    /// opened meanwhile stays as they have it.
    pub fn describe_idle(&mut self, root: BinId, listed: &[(Traits, Arc<RenditionBins>)], needs: Vec<BinId>) {
        if !self.books.titles.needed_by.contains_key(&root) {
            let open = self.books.titles.open.len();
            let title = self.describe(root, listed, needs);
            if self.books.titles.open.len() > open {
                self.close(title);
            }
        }
    }

    /// Each viewer may have a playlist of their own, so only a few stay of those that a title needed before.
    fn set_needs(&mut self, handle: Handle, mut needs: Vec<BinId>) {
        let titles = &mut self.books.titles;
        let Some(title) = titles.accounts.get_mut(&handle) else { return };
        let new: Vec<BinId> =
            needs.iter().copied().filter(|&id| titles.needed_by.insert(id, handle) != Some(handle)).collect();
        if new.is_empty() {
            return;
        }
        let (known, most) = (HashSet::from_iter(needs.iter().copied()), needs.len() + EARLIER_NEEDS);
        needs.extend(title.needs.iter().filter(|id| !known.contains(*id)));
        let dropped = needs.split_off(most.min(needs.len()));
        title.needs = needs;
        self.forget_needs(handle, &dropped);
        self.file_resident(&[new, dropped].concat());
    }

    fn forget_needs(&mut self, title: Handle, needs: &[BinId]) {
        let needed_by = &mut self.books.titles.needed_by;
        for id in needs {
            if needed_by.get(id) == Some(&title) {
                needed_by.remove(id);
            }
        }
    }

    /// After a change in whether these bins are ranked.
    fn file_resident(&mut self, ids: &[BinId]) {
        for &id in ids {
            if let Some(handle) =
                self.books.table.find(id).filter(|_| self.policy.ranks_titles() && self.top(id).is_some())
            {
                if !self.is_ranked(handle) {
                    self.books.settle(handle);
                }
                self.file(handle);
            }
        }
    }

    /// The titles that have this rendition.
    fn owners_of(&self, bins: &RenditionBins) -> Vec<Handle> {
        let titles = &self.books.titles;
        let placed = bins.files.iter().rfind(|&&file| titles.places_of(file).next().is_some());
        let places = placed.into_iter().flat_map(|&file| titles.places_of(file));
        let same = places.filter(|&place| titles.rendition(place).is_some_and(|known| known.key == bins.key));
        same.map(|place| Handle(place.title)).collect()
    }

    fn enter_rendition(
        &mut self,
        title: Handle,
        root: Option<BinId>,
        traits: Traits,
        bins: &Arc<RenditionBins>,
    ) {
        let Some(account) = self.books.titles.accounts.get_mut(&title) else { return };
        let known = account.renditions.iter().position(|known| known.key == bins.key);
        let at = known.unwrap_or_else(|| {
            let is_vacant = |old: &RenditionAccount| old.listed_by.is_none() && old.is_empty();
            let new = RenditionAccount::new(traits, bins);
            match account.renditions.iter().position(is_vacant) {
                Some(at) => account.renditions[at] = new,
                None => account.renditions.push(new),
            }
            account.renditions.iter().position(|known| known.key == bins.key).unwrap_or_default()
        });
        let rendition = &mut account.renditions[at];
        match root {
            Some(_) => (rendition.traits, rendition.listed_by) = (traits, root),
            None => rendition.listed_by = rendition.listed_by.or(Some(bins.key)),
        }
        if rendition.bins.replace(bins.clone()).is_some() {
            return;
        }
        // It takes its bins over from a playlist that was replaced, and from its own if that was a title by itself.
        let alone: Vec<Handle> = (self.owners_of(bins).into_iter())
            .filter(|other| *other != title && self.books.titles.accounts[other].renditions.len() == 1)
            .collect();
        for (index, id) in (0..).zip(bins.all()) {
            let place = Place { title: title.0, rendition: at as u32, index };
            let titles = &self.books.titles;
            let is_outdated = |old: &Place| {
                alone.contains(&Handle(old.title))
                    || titles.rendition(*old).is_some_and(|old| old.listed_by.is_none())
            };
            let outdated: Vec<Place> = titles.places_of(id).filter(is_outdated).collect();
            self.edit_bin(id, |ledger| {
                outdated.iter().for_each(|&old| _ = ledger.books.titles.places.remove(&(id, old)));
                ledger.books.titles.places.insert((id, place));
            });
            // After a restart, the bins' own demand is all that is known of their title's.
            let demand = self.account(id).demand.aged(self.now());
            if let Some(account) = self.books.titles.accounts.get_mut(&title).filter(|_| known.is_none()) {
                account.want(at, index, &demand);
            }
        }
        alone.into_iter().for_each(|other| self.close_title(other));
    }

    /// Forgets where a title's absent bins belong, until it is described again.
    pub(super) fn close(&mut self, title: BinId) {
        self.books.table.find(title).into_iter().for_each(|handle| self.close_title(handle));
    }

    fn close_title(&mut self, handle: Handle) {
        let titles = &mut self.books.titles;
        let Some(title) = titles.accounts.get(&handle) else { return };
        titles.open_bins -= titles.open.remove(&title.described).map_or(0, |(_, bins)| bins);
        (0..title.renditions.len()).for_each(|at| self.close_rendition(handle, at));
        self.file_title(handle);
    }

    fn close_rendition(&mut self, title: Handle, at: usize) {
        let place = |index| Place { title: title.0, rendition: at as u32, index };
        let bins = self.books.titles.rendition_mut(place(0)).and_then(|rendition| rendition.bins.take());
        for (index, id) in (0..).zip(bins.iter().flat_map(|bins| bins.all())) {
            if !self.is_present(id) {
                self.books.titles.places.remove(&(id, place(index)));
            }
        }
    }

    fn is_present(&self, id: BinId) -> bool {
        self.top(id).is_some() || self.books.titles.aliases.contains(&id)
    }

    /// A closed title ends with its last bin.
    fn file_title(&mut self, handle: Handle) {
        let titles = &mut self.books.titles;
        let Some(title) = titles.accounts.get_mut(&handle) else { return };
        let has_media = title.renditions.iter().any(RenditionAccount::has_bytes);
        let is_over = !titles.open.contains_key(&title.described)
            && title.renditions.iter().all(RenditionAccount::is_empty);
        if std::mem::replace(&mut title.has_media, has_media) != has_media || is_over {
            let needs = title.needs.clone();
            if is_over {
                titles.accounts.remove(&handle);
                self.forget_needs(handle, &needs);
            }
            self.file_resident(&needs);
        }
        self.file(handle);
    }

    /// Makes a change to a bin, and carries it into the titles that name the bin before or after.
    pub(super) fn edit_bin(&mut self, id: BinId, edit: impl FnOnce(&mut Ledger)) {
        let mut touched = self.tally(id, false);
        edit(self);
        touched.extend(self.tally(id, true));
        if touched.is_empty() {
            return;
        }
        let is_present = self.is_present(id);
        for &place in touched.iter().filter(|_| !is_present) {
            if self.books.titles.rendition(place).is_none_or(|rendition| rendition.bins.is_none()) {
                self.books.titles.places.remove(&(id, place));
            }
        }
        self.file_resident(&[id]);
        touched.dedup_by_key(|place| place.title);
        touched.into_iter().for_each(|place| self.file_title(Handle(place.title)));
    }

    fn tally(&mut self, id: BinId, is_added: bool) -> Vec<Place> {
        let places: Vec<Place> = self.books.titles.places_of(id).collect();
        for &place in &places {
            let handle = self.books.table.find(id);
            let state = BinState {
                held: handle.map(|handle| self.books.table[handle].held()).unwrap_or_default(),
                is_alias: self.books.titles.aliases.contains(&id),
                evictable: handle.filter(|&handle| self.books.is_in_one_title(handle)),
            };
            if let Some(rendition) = self.books.titles.rendition_mut(place) {
                rendition.tally(place.index, &state, is_added);
            }
        }
        places
    }

    /// Counts demand for a bin in the titles that name it, at its position there. See [`Demand::add`].
    pub fn want_in_titles(&mut self, id: BinId, need: Layer, weight: f32, share: f32) {
        let mut demand = Demand::default();
        demand.add(need, weight, share, self.now());
        for place in self.books.titles.places_of(id).collect::<Vec<_>>() {
            if let Some(title) = self.books.titles.accounts.get_mut(&Handle(place.title)) {
                title.want(place.rendition as usize, place.index, &demand);
            }
        }
    }

    /// `None` for an init segment, and for a bin that several titles share.
    pub fn position(&self, id: BinId) -> Option<TitlePosition> {
        let mut places = self.books.titles.places_of(id);
        let place = places.next().filter(|_| places.next().is_none())?;
        let rendition =
            self.books.titles.rendition(place).filter(|known| known.part_at(place.index).is_some())?;
        Some(TitlePosition {
            title: self.books.table[Handle(place.title)].id,
            traits: rendition.traits,
            is_last: rendition.is_last(place.index),
            is_whole: Layer::BEST_FIRST.into_iter().any(|layer| rendition.is_whole(layer)),
        })
    }

    /// Keeps renditions from eviction, unless the cache is over its capacity. Returns those that must later be
    /// given to [`Ledger::release_renditions`]. One that nobody needs beside the others is left out.
    pub fn hold_renditions(&mut self, title: BinId, mut keys: Vec<BinId>) -> Vec<BinId> {
        let account = self.books.table.find(title).and_then(|handle| self.books.titles.accounts.get(&handle));
        keys.retain(|&key| {
            account.is_some_and(|title| !title.is_needless(key, &self.books.rules, self.now()))
        });
        self.edit_holds(title, &keys, |holds| holds + 1);
        keys
    }

    pub fn release_renditions(&mut self, title: BinId, keys: &[BinId]) {
        self.edit_holds(title, keys, |holds| holds.saturating_sub(1));
    }

    fn edit_holds(&mut self, title: BinId, keys: &[BinId], edit: impl Fn(u32) -> u32) {
        let Some(handle) = self.books.table.find(title) else { return };
        let Some(account) = self.books.titles.accounts.get_mut(&handle) else { return };
        for rendition in account.renditions.iter_mut().filter(|rendition| keys.contains(&rendition.key)) {
            rendition.holds = edit(rendition.holds);
        }
        self.file(handle);
    }

    /// The keys of the renditions that the title should fetch next, when the uplink has room.
    pub fn wanted_renditions(&mut self, title: BinId) -> Vec<BinId> {
        let Some(handle) = self.books.table.find(title) else { return Vec::new() };
        let (is_room_short, now) = (self.is_room_short(), self.now());
        let account = self.books.titles.accounts.get(&handle);
        let periods = account.map(|title| title.gains(&self.books.rules, now, is_room_short));
        let chosen = periods.into_iter().flatten().filter_map(|gains| {
            gains.into_iter().find(|gain| {
                self.has_room_below(
                    now.level((gain.worth_per_byte / RESTORE_MARGIN).log2()),
                    gain.bytes,
                    handle,
                )
            })
        });
        chosen.flat_map(|gain| gain.keys).collect()
    }

    /// Whether `bytes` are free, or held by what ranks below `rank`. A title's own losses are not counted.
    fn has_room_below(&mut self, rank: i64, bytes: u64, own: Handle) -> bool {
        let mut room = self.capacity().saturating_sub(self.used());
        if room >= bytes || !self.policy.ranks_titles() {
            return room >= bytes;
        }
        let (needed, mut passed) = (bytes + (self.capacity() / PASSING).min(4 * bytes), None);
        while room < needed {
            passed = self.policy.next(&mut self.books, 0, passed);
            let Some(next) = passed.filter(|next| next.place.lane == 0 && next.place.rank < rank) else {
                return false;
            };
            let is_own = next.handle == own;
            room += self.books.next_loss(next.handle).filter(|_| !is_own).map_or(0, |(_, bytes)| bytes);
        }
        true
    }
}
