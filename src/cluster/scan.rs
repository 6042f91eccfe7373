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
    message::{Request, ScanStep, Scanned},
};
use crate::{
    cursor::Cursor,
    glob::Glob,
    position::Position,
    scan::{Query, Scan},
    slot::Slot,
    value::Type,
};

/// Views differ for a moment after each change, so a node that disowns a slot is given time.
const STALE_RETRIES: u32 = 8;
const FIRST_STALE_DELAY: Duration = Duration::from_millis(1);
/// A slot can have moved on again by the time that its target is asked.
const MAX_HOPS: usize = 4;
const TURN: Duration = Duration::from_micros(200);

pub struct ClusterQuery {
    pub cursor: Cursor,
    pub pattern: Vec<u8>,
    pub wanted: Option<Type>,
    pub count: usize,
    /// To scan one slot only.
    pub slot: Option<Slot>,
    pub budget: Duration,
}

#[derive(Default)]
pub struct ClusterPage {
    /// In order of position.
    pub names: Vec<(Position, Vec<u8>)>,
    /// `None` at the end.
    pub next: Option<Position>,
    pub examined: usize,
}

impl ClusterPage {
    /// Ends it before a tie that would take it past `count`, unless the tie is all that it has.
    fn cut_to(&mut self, count: usize) {
        let Some(&(first_over, _)) = self.names.get(count) else { return };
        let kept = match self.names.partition_point(|(position, _)| *position < first_over) {
            0 => self.names.partition_point(|(position, _)| *position == first_over),
            before => before,
        };
        self.next = self
            .names
            .get(kept)
            .map(|(next, _)| next.shortest_after(self.names[kept - 1].0))
            .or(self.next);
        self.names.truncate(kept);
    }
}

/// The slot that could not be read.
type Unreadable = Slot;

impl Cluster {
    /// If it fails, the same cursor works once that slot is served again.
    pub async fn scan(&self, query: ClusterQuery) -> Result<ClusterPage, Unreadable> {
        let (started, glob) = (Instant::now(), Glob::new(&query.pattern));
        let only = query.slot.or(glob.literal().map(Slot::of)).or(Slot::of_prefix(glob.prefix()));
        let (first, last_slot) =
            (Position::new(only.unwrap_or(Slot::FIRST), 0), only.unwrap_or(Position::LAST.slot()));
        let start = first.max(query.cursor.key_position());
        let mut page = ClusterPage { next: Some(start), ..ClusterPage::default() };
        while let Some(from) = page.next.filter(|next| next.slot() <= last_slot) {
            let time_left = query.budget.saturating_sub(started.elapsed());
            if page.names.len() >= query.count
                || (page.examined >= query.count && time_left.is_zero())
            {
                break;
            }
            let step = ScanStep {
                cursor: Cursor::at_key(from).value(),
                last_slot,
                is_second: false,
                pattern: query.pattern.clone(),
                type_name: query.wanted.map(|wanted| wanted.name().to_owned()),
                count: query.count - page.names.len(),
                budget_micros: time_left.as_micros() as u64,
            };
            match self.step(from.slot(), step).await {
                Some(more) => {
                    page.names.extend(more.names);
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
        for attempt in 0..STALE_RETRIES {
            let view = self.view();
            let owner = view
                .owner(slot)
                .filter(|&owner| view.node(owner).is_some_and(|node| !node.is_failed))?;
            if let Some(page) = self.read_from(owner, slot, step.clone()).await.ok()? {
                return Some(page);
            }
            // One slot is far less likely to change under a read than a long run of them.
            step.last_slot = slot;
            tokio::time::sleep(FIRST_STALE_DELAY * (1 << attempt)).await;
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
            let (scanned, names) = match holder == self.id {
                true => self.scan_own_slots(step.clone()).await,
                false => {
                    self.bus
                        .call_with_names(holder, Request::Scan(step.clone()), &[], self.timeout())
                        .await?
                }
            };
            let Scanned::Page { cursor, examined, also_at } = scanned else { break };
            let next = Cursor::new(cursor)
                .filter(|&cursor| cursor != Cursor::ZERO)
                .map(Cursor::key_position);
            page.next = page.next.into_iter().chain(next).min();
            page.examined += examined;
            page.names.extend(names.into_iter().map(|name| (seed.position(&name), name)));
            let Some(target) = also_at else {
                page.names.retain(|(position, _)| page.next.is_none_or(|next| *position < next));
                page.names.sort();
                page.names.dedup();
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
        let (view, cursor) = (self.view(), Cursor::new(step.cursor)?);
        let first = cursor.key_position().slot();
        let is_settled =
            |&slot: &Slot| view.owner(slot) == Some(self.id) && view.migration(slot).is_none();
        let also_at = match view.migration(first).map(|migration| migration.target) {
            Some(target) if target == self.id && step.is_second => None,
            target => (view.owner(first) == Some(self.id)).then_some(target)?,
        };
        let slots_up_to = |last: Slot| (first.index()..=last.index()).filter_map(Slot::new);
        let last = slots_up_to(step.last_slot).take_while(is_settled).last().unwrap_or(first);

        let (names, next, examined) = self.walk(cursor, last, &step).await?;
        let now = self.view();
        let is_unchanged = slots_up_to(next.map_or(last, Position::slot))
            .all(|slot| now.is_unchanged_since(&view, slot));
        let next = next.or(Slot::new(last.index() + 1).map(|slot| Position::new(slot, 0)));
        let cursor = next.map_or(0, |next| Cursor::at_key(next).value());
        (is_unchanged && self.has_lease(Instant::now()))
            .then_some((Scanned::Page { cursor, examined, also_at }, names))
    }

    /// An ordinary scan that ends with the slot `last`.
    async fn walk(
        &self,
        cursor: Cursor,
        last: Slot,
        step: &ScanStep,
    ) -> Option<(Names, Option<Position>, usize)> {
        let query = Query { cursor, pattern: Glob::new(&step.pattern), count: step.count.max(1) };
        let wanted = step.type_name.as_ref().and_then(|name| Type::from_name(name.as_bytes()));
        let mut scan =
            Scan::of_keys_up_to(&self.keyspace.lock(Default::default()).await, query, wanted, last);
        let (started, mut turn_began) = (Instant::now(), Instant::now());
        while let Some(shard) = scan.next_shard() {
            let now = Instant::now();
            if (now - started).as_micros() >= step.budget_micros.into() {
                scan.time_is_up();
            }
            if now - turn_began > TURN {
                tokio::task::yield_now().await;
                turn_began = Instant::now();
            }
            scan.run_slice(&mut self.keyspace.lock(shard.into()).await).ok()?;
        }
        let page = scan.finish();
        let next = (page.cursor != Cursor::ZERO).then(|| page.cursor.key_position());
        Some((page.names(), next, page.examined))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_cut_between_positions() {
        let cut = |hashes: &[u32], count| {
            let names =
                hashes.iter().map(|&hash| (Position::of_member(hash), Vec::new())).collect();
            let mut page = ClusterPage { names, ..ClusterPage::default() };
            page.cut_to(count);
            (page.names.len(), page.next.map(Position::hash))
        };
        assert_eq!(cut(&[1, 2], 2), (2, None));
        assert_eq!(cut(&[1, 2, 2, 3], 2), (1, Some(2)));
        assert_eq!(cut(&[2, 2, 2, 3], 2), (3, Some(3)));
        assert_eq!(cut(&[2, 2, 2], 2), (3, None));
    }
}
