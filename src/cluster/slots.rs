//! Sets of slots.

use std::{fmt, ops::RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::slot::Slot;

const WORD_BITS: usize = u64::BITS as usize;

/// It is stored and sent as ranges.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(into = "Vec<[usize; 2]>", from = "Vec<[usize; 2]>")]
pub struct SlotSet(Vec<u64>);

impl SlotSet {
    pub fn contains(&self, slot: Slot) -> bool {
        self.0
            .get(slot.index() / WORD_BITS)
            .is_some_and(|word| word >> (slot.index() % WORD_BITS) & 1 == 1)
    }

    pub fn set(&mut self, slot: Slot, is_member: bool) {
        self.0.resize(Slot::COUNT / WORD_BITS, 0);
        let (word, bit) = (&mut self.0[slot.index() / WORD_BITS], slot.index() % WORD_BITS);
        *word = *word & !(1 << bit) | u64::from(is_member) << bit;
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let used = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        let indexes = used.flat_map(|(at, _)| at * WORD_BITS..(at + 1) * WORD_BITS);
        indexes.filter_map(Slot::new).filter(|&slot| self.contains(slot))
    }

    pub fn ranges(&self) -> Vec<RangeInclusive<usize>> {
        let indexes: Vec<usize> = self.iter().map(Slot::index).collect();
        indexes
            .chunk_by(|left, right| left + 1 == *right)
            .map(|run| run[0]..=run[run.len() - 1])
            .collect()
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| set.set(slot, true));
        set
    }
}

impl From<SlotSet> for Vec<[usize; 2]> {
    fn from(set: SlotSet) -> Self {
        set.ranges().into_iter().map(|range| range.into_inner().into()).collect()
    }
}

impl From<Vec<[usize; 2]>> for SlotSet {
    fn from(ranges: Vec<[usize; 2]>) -> Self {
        ranges.into_iter().flat_map(|[first, last]| (first..=last).map_while(Slot::new)).collect()
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ranges().fmt(out)
    }
}
