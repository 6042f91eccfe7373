//! A scan of the whole cluster: the same walk by position, which asks each slot's owner in turn.
//!
//! # Why it is exact
//!
//! A node vouches for a page only if it was those slots' primary, under a lease, from before the page
//! to after it. A slot in mid-migration is read on its source first and then on its target. A key is
//! put on the target before it leaves the source, so one of the two reads finds it. The two pages are
//! merged by position, up to the nearer of their ends.

use std::time::{Duration, Instant};

use super::{
    Cluster, NodeId,
    bus::Names,
    message::{Request, ScanStep, Scanned, SweepStep, Swept},
};
use crate::{
    cursor::Cursor,
    glob::Glob,
    position::Position,
    scan::{Found, KeyQuery, Scan},
    slot::Slot,
};

const STALE_RETRIES: u32 = 8;
const FIRST_STALE_DELAY: Duration = Duration::from_millis(1);
/// A slot can have moved on again by the time that its target is asked.
pub const MAX_HOPS: usize = 4;
const TURN: Duration = Duration::from_micros(200);

/// Views differ for a moment after each change, so a node that disowns a slot is given time.
pub fn stale_delays() -> impl Iterator<Item = Duration> {
    (0..STALE_RETRIES).map(|attempt| FIRST_STALE_DELAY * (1 << attempt))
}

pub struct ClusterQuery {
    pub keys: KeyQuery,
    /// To scan one slot only.
    pub slot: Option<Slot>,
    pub budget: Duration,
}

#[derive(Default)]
pub struct ClusterPage {
    /// In order of position.
    pub found: Vec<Found>,
    /// `None` at the end.
    pub next: Option<Position>,
    pub examined: usize,
}

impl ClusterPage {
    /// Ends it before a tie that would take it past `count`, unless the tie is all that it has.
    fn cut_to(&mut self, count: usize) {
        let Some(first_over) = self.found.get(count).map(|key| key.position) else { return };
        let kept = match self.found.partition_point(|key| key.position < first_over) {
            0 => self.found.partition_point(|key| key.position == first_over),
            before => before,
        };
        self.next = self
            .found
            .get(kept)
            .map(|next| next.position.shortest_after(self.found[kept - 1].position))
            .or(self.next);
        self.found.truncate(kept);
    }
}

/// The slot that could not be read.
type Unreadable = Slot;

impl Cluster {
    /// If it fails, the same cursor works once that slot is served again.
    pub async fn scan(&self, query: ClusterQuery) -> Result<ClusterPage, Unreadable> {
        let ClusterQuery { keys: query, slot, budget } = query;
        let (started, glob) = (Instant::now(), Glob::new(&query.filter.pattern));
        let only = slot.or(glob.literal().map(Slot::of)).or(Slot::of_prefix(glob.prefix()));
        let (first, last_slot) =
            (Position::new(only.unwrap_or(Slot::FIRST), 0), only.unwrap_or(Position::LAST.slot()));
        let start = first.max(query.cursor.key_position());
        let mut page = ClusterPage { next: Some(start), ..ClusterPage::default() };
        while let Some(from) = page.next.filter(|next| next.slot() <= last_slot) {
            let time_left = budget.saturating_sub(started.elapsed());
            if page.found.len() >= query.count
                || (page.examined >= query.count && time_left.is_zero())
            {
                break;
            }
            let (cursor, count) = (Cursor::at_key(from), query.count - page.found.len());
            let step = ScanStep {
                query: KeyQuery { cursor, count, ..query.clone() },
                last_slot,
                is_second: false,
                budget_micros: time_left.as_micros() as u64,
            };
            match self.step(from.slot(), step).await {
                Some(more) => {
                    page.found.extend(more.found);
                    (page.next, page.examined) = (more.next, page.examined + more.examined);
                }
                None if from == start => return Err(from.slot()),
                None => break,
            }
        }
        page.next.take_if(|next| next.slot() > last_slot);
        page.cut_to(query.count);
        Ok(page)
    }

    async fn step(&self, slot: Slot, mut step: ScanStep) -> Option<ClusterPage> {
        for delay in stale_delays() {
            let owner = self.view().live_owner(slot)?;
            if let Some(page) = self.read_from(owner, slot, step.clone()).await.ok()? {
                return Some(page);
            }
            // One slot is far less likely to change under a read than a long run of them.
            step.last_slot = slot;
            tokio::time::sleep(delay).await;
        }
        None
    }

    /// `None` if a node disowned the slot.
    async fn read_from(
        &self,
        owner: NodeId,
        slot: Slot,
        mut step: ScanStep,
    ) -> std::io::Result<Option<ClusterPage>> {
        let (mut page, mut holder, seed) = (ClusterPage::default(), owner, self.keyspace.seed());
        for _ in 0..MAX_HOPS {
            let (scanned, names) = match holder == self.id() {
                true => self.scan_own_slots(step.clone()).await,
                false => {
                    self.bus
                        .call_with_names(holder, Request::Scan(step.clone()), &[], self.timeout())
                        .await?
                }
            };
            let Scanned::Page { cursor, examined, metas, also_at } = scanned else { break };
            page.next = page.next.into_iter().chain(next_position(cursor)).min();
            page.examined += examined;
            let mut metas = metas.into_iter();
            page.found.extend(names.into_iter().map(|name| Found {
                position: seed.position(&name),
                name,
                meta: metas.next(),
            }));
            let Some(target) = also_at else {
                page.found.retain(|key| page.next.is_none_or(|next| key.position < next));
                page.found.sort_by(|a, b| (a.position, &a.name).cmp(&(b.position, &b.name)));
                page.found.dedup_by(|a, b| a.name == b.name);
                return Ok(Some(page));
            };
            (holder, step.last_slot, step.is_second) = (target, slot, true);
        }
        Ok(None)
    }

    pub(super) async fn scan_own_slots(&self, step: ScanStep) -> (Scanned, Names) {
        self.try_scan_own_slots(step).await.unwrap_or((Scanned::NotHere, Names::new()))
    }

    async fn try_scan_own_slots(&self, step: ScanStep) -> Option<(Scanned, Names)> {
        let (view, first) = (self.view(), step.query.cursor.key_position().slot());
        let is_settled =
            |&slot: &Slot| view.owner(slot) == Some(view.my_id) && view.migration(slot).is_none();
        let also_at = match view.migration(first).map(|migration| migration.target) {
            Some(target) if target == view.my_id && step.is_second => None,
            target => (view.owner(first) == Some(view.my_id)).then_some(target)?,
        };
        let slots_up_to = |last: Slot| (first.index()..=last.index()).filter_map(Slot::new);
        let last = slots_up_to(step.last_slot).take_while(is_settled).last().unwrap_or(first);

        let ClusterPage { found, next, examined } = self.walk(step, last).await?;
        let now = self.view();
        let is_unchanged = slots_up_to(next.map_or(last, Position::slot))
            .all(|slot| now.is_unchanged_since(&view, slot));
        let next = next.or(Slot::new(last.index() + 1).map(|slot| Position::new(slot, 0)));
        let cursor = next.map_or(Cursor::ZERO, Cursor::at_key);
        let metas = found.iter().filter_map(|key| key.meta).collect();
        let names = found.into_iter().map(|key| key.name).collect();
        (is_unchanged && self.has_lease(Instant::now()))
            .then_some((Scanned::Page { cursor, examined, metas, also_at }, names))
    }

    /// An ordinary scan that ends with the slot `last`.
    async fn walk(&self, step: ScanStep, last: Slot) -> Option<ClusterPage> {
        let query = KeyQuery { count: step.query.count.max(1), ..step.query };
        let mut scan = Scan::of_keys_up_to(&self.keyspace.lock_nothing(), query, last).collecting();
        let (started, mut turn_began) = (Instant::now(), Instant::now());
        while let Some(stripe) = scan.next_stripe() {
            let now = Instant::now();
            if (now - started).as_micros() >= step.budget_micros.into() {
                scan.time_is_up();
            }
            if now - turn_began > TURN {
                tokio::task::yield_now().await;
                turn_began = Instant::now();
            }
            scan.run_slice(&mut self.keyspace.lock(stripe.into()).await).ok()?;
        }
        let page = scan.finish();
        let next = next_position(page.cursor);
        Some(ClusterPage { found: page.found, next, examined: page.examined })
    }

    /// Has another node delete keys.
    pub async fn sweep_at(
        &self,
        node: NodeId,
        step: SweepStep,
        names: &[Vec<u8>],
    ) -> std::io::Result<Swept> {
        Ok(self.bus.call_with_names(node, Request::Sweep(step), names, self.timeout()).await?.0)
    }
}

/// For a cursor that a page ends with.
fn next_position(cursor: Cursor) -> Option<Position> {
    (cursor != Cursor::ZERO).then(|| cursor.key_position())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_cut_between_positions() {
        let cut = |hashes: &[u32], count| {
            let key =
                |&hash| Found { position: Position::of_member(hash), name: vec![], meta: None };
            let mut page =
                ClusterPage { found: hashes.iter().map(key).collect(), ..ClusterPage::default() };
            page.cut_to(count);
            (page.found.len(), page.next.map(Position::hash))
        };
        assert_eq!(cut(&[1, 2], 2), (2, None));
        assert_eq!(cut(&[1, 2, 2, 3], 2), (1, Some(2)));
        assert_eq!(cut(&[2, 2, 2, 3], 2), (3, Some(3)));
        assert_eq!(cut(&[2, 2, 2], 2), (3, None));
    }
}
