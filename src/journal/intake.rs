//! Where units wait, each in the lane of the thread that committed it, until their bytes are needed.
//!
//! A thread locks its own lane, reserves a [`Place`] with one compare-and-swap, and copies its unit
//! into the lane. The swap is all that threads do one at a time. The place says which database is
//! selected, so the unit's exact length, and with it the receipt, is known at once.
//!
//! # Why it is right
//!
//! - **Order.** Units lie in the order of their swaps. A unit that committed before another began
//!   has swapped first. Each starts where the one before it ends, so there are no gaps.
//! - **Nothing is missed.** A collector flips the place's half, and then locks each lane in turn. A
//!   thread holds its lane from before its swap until its bytes are in. So the collector finds, in
//!   the old halves, exactly the units from before the flip. Later ones go to the other halves.
//! - **Receipts.** While the intake is open, the log and the stream grow only by what is collected,
//!   so a receipt is the origin plus the place's offset. Any other change closes the intake first,
//!   which also passes through every lane. So no thread still reads the origin when it is next set.
//! - **Wake-ups.** A reader marks the place as awaited, and then collects. A swap before the mark
//!   is collected. The first one after it sees the mark, and its thread wakes the readers.
//! - **No deadlock.** Nobody waits for anything while holding a lane.
//!
//! There is one [`Collector`], under the journal's lock. To hold it is the right to open, close and
//! collect.

use std::{
    mem,
    ops::Range,
    sync::atomic::{
        AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed, Release},
    },
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::{
    effects::{Effects, Targets},
    place::Place,
    receipt::Receipt,
};
use crate::lanes::Lanes;

/// A thread that has filled its lane to this collects.
pub const FULL_BYTES: usize = 48 * 1024;

pub struct Intake {
    next: CachePadded<AtomicU64>,
    /// The fields of the receipt at offset 0.
    origin: [AtomicU64; 3],
    lanes: Lanes<Mutex<Lane>>,
}

#[derive(Default)]
struct Lane {
    index: usize,
    /// Whether the collector knows of it. Until then it takes nothing.
    is_enrolled: bool,
    halves: [Units; 2],
}

#[derive(Default)]
struct Units {
    bytes: Vec<u8>,
    /// The offsets that the bytes belong at. Units that adjoin share a run.
    runs: Vec<Range<u64>>,
}

#[derive(Default)]
pub struct Collector {
    /// The index of each enrolled lane, and the buffer that was last taken from it.
    taken: Vec<(usize, Units)>,
    /// All before this has been collected.
    offset: u64,
    merged: Vec<u8>,
}

/// What a thread must see to, now that its unit is in its lane.
pub struct Added {
    pub receipt: Receipt,
    pub must_wake_readers: bool,
    pub must_collect: bool,
}

/// Whole units, in order.
pub struct Collected<'a> {
    pub bytes: &'a [u8],
    pub targets: Targets,
    /// The one that they leave selected.
    pub db: usize,
}

impl Default for Intake {
    fn default() -> Self {
        let mut count = 0;
        let lanes = Lanes::new(|| {
            count += 1;
            Mutex::new(Lane { index: count - 1, ..Lane::default() })
        });
        Self { next: CachePadded::default(), origin: Default::default(), lanes }
    }
}

impl Intake {
    /// `None` if it is closed, if the lane is not enrolled, or if the unit does not suit it.
    #[inline(always)]
    pub fn add(&self, effects: &Effects) -> Option<Added> {
        let mut lane = self.lanes.own().lock();
        if !lane.is_enrolled {
            return None;
        }
        let mut place = Place(self.next.load(Relaxed));
        let (commands, next) = loop {
            let (commands, next) = place.fill(effects)?;
            match self.next.compare_exchange_weak(place.0, next.0, AcqRel, Relaxed) {
                Ok(_) => break (commands, next),
                Err(word) => place = Place(word),
            }
        };
        let Units { bytes, runs } = &mut lane.halves[place.half()];
        commands.write(&mut Some(place.db()), |part| bytes.extend_from_slice(part));
        match runs.last_mut() {
            Some(run) if run.end == place.offset() => run.end = next.offset(),
            _ if next.offset() == place.offset() => {}
            _ => runs.push(place.offset()..next.offset()),
        }
        let [log, stream, replacements] = &self.origin;
        let end = |target, origin: &AtomicU64| {
            if place.targets().contains(target) { origin.load(Relaxed) + next.offset() } else { 0 }
        };
        let receipt = Receipt {
            log: end(Targets::LOG, log),
            stream: end(Targets::REPLICAS, stream),
            replacements: replacements.load(Relaxed),
        };
        Some(Added {
            receipt,
            must_wake_readers: place.is_awaited(),
            must_collect: bytes.len() >= FULL_BYTES,
        })
    }

    /// Lets the calling thread add.
    pub fn enroll(&self, collector: &mut Collector) {
        let mut lane = self.lanes.own().lock();
        if !mem::replace(&mut lane.is_enrolled, true) {
            collector.taken.push((lane.index, Units::default()));
        }
    }

    /// It is closed. It stays so unless it would take `sample`, so that a spate of units which it
    /// refuses does not open and close it for each.
    pub fn open(&self, collector: &mut Collector, first: Place, origin: Receipt, sample: &Effects) {
        if first.fill(sample).is_some() {
            collector.offset = 0;
            let values = [origin.log, origin.stream, origin.replacements];
            self.origin.iter().zip(values).for_each(|(field, value)| field.store(value, Relaxed));
            self.next.fetch_or(first.0, Release);
        }
    }

    /// Refuses units from now on, and hands over those that wait.
    #[inline]
    pub fn close<'a>(&self, collector: &'a mut Collector) -> Option<Collected<'a>> {
        let is_open = !Place(self.next.load(Relaxed)).targets().is_empty();
        is_open.then(|| self.gather(collector, Place(self.next.fetch_and(Place::AWAITED, AcqRel))))
    }

    /// Hands over the units that wait, while threads go on adding.
    pub fn collect<'a>(&self, collector: &'a mut Collector) -> Option<Collected<'a>> {
        // A closed intake is at offset 0.
        let has_units = Place(self.next.load(Acquire)).offset() > collector.offset;
        has_units.then(|| self.gather(collector, Place(self.next.fetch_xor(Place::HALF, AcqRel))))
    }

    pub fn mark_awaited(&self) {
        self.next.fetch_or(Place::AWAITED, AcqRel);
    }

    /// Whether it was marked. If so, the caller must wake the readers.
    #[inline]
    pub fn unmark_awaited(&self) -> bool {
        Place(self.next.load(Relaxed)).is_awaited()
            && Place(self.next.fetch_and(!Place::AWAITED, AcqRel)).is_awaited()
    }

    fn gather<'a>(&self, collector: &'a mut Collector, end: Place) -> Collected<'a> {
        for (index, units) in &mut collector.taken {
            units.bytes.clear();
            units.runs.clear();
            let lane = self.lanes.iter().nth(*index).expect("the index is a lane's");
            mem::swap(&mut lane.lock().halves[end.half()], units);
        }
        Collected { bytes: collector.merge(end.offset()), targets: end.targets(), db: end.db() }
    }
}

impl Collector {
    /// Every run says where it belongs, so nothing is sorted.
    fn merge(&mut self, end: u64) -> &[u8] {
        let start = mem::replace(&mut self.offset, end);
        let len = (end - start) as usize;
        let lanes = || self.taken.iter().map(|(_, units)| units);
        debug_assert_eq!(lanes().map(|units| units.bytes.len()).sum::<usize>(), len);
        if let Some(only) = lanes().find(|units| units.bytes.len() == len) {
            return &only.bytes;
        }
        self.merged.resize(len.max(self.merged.len()), 0);
        for units in lanes() {
            let mut rest = &units.bytes[..];
            for run in &units.runs {
                let to = &mut self.merged[(run.start - start) as usize..(run.end - start) as usize];
                let bytes;
                (bytes, rest) = rest.split_at(to.len());
                to.copy_from_slice(bytes);
            }
        }
        &self.merged[..len]
    }
}
