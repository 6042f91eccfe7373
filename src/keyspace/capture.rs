//! A stripe's part in a snapshot: the keys as they were at one instant, while writes go on.
//!
//! At that instant every table is marked as pending from the first position. The snapshot's thread
//! then walks each table in order of position, as a scan does. A write to a key that the walk has
//! not reached first hands over the key as it is, and marks it as captured. A key that is created
//! there is born with the mark. The walk passes over marked keys, and takes their marks off. So each
//! key of that instant is handed over once, unchanged, and no other key is.
//!
//! A small value is encoded at once. A large one is frozen, and is encoded with no lock held.

use std::mem;

use super::{
    by_database::ByDatabase,
    item::{CAPTURED, Item},
    layout::{DbIndex, Key},
    reclaim::Reclaimer,
    table::{Pending, Table},
    usage::Meter,
};
use crate::{
    dict::Place,
    rdb::{Draft, Encode, Metadata},
    value::Frozen,
};

/// Encoding more than this would hold the lock for too long.
const MAX_ENCODED_VALUE_BYTES: usize = 8 * 1024;
/// Encoded keys are kept in pieces of about this size, so that no large buffer is ever copied.
const PIECE_BYTES: usize = 64 * 1024;
/// One step of the walk covers about this many bytes of keys and values.
const STEP_BYTES: usize = 32 * 1024;

/// A part of a snapshot. The parts may be written in any order.
pub enum Piece {
    /// Whole records, starting with the choice of a database.
    Encoded(Draft),
    Frozen {
        db: DbIndex,
        name: Box<[u8]>,
        metadata: Metadata,
        value: Frozen,
    },
}

#[derive(Default)]
pub(super) struct Capture {
    /// Tables that were flushed before the walk was done with them.
    flushed: Vec<Table>,
    pieces: Vec<Piece>,
    encoded: Draft,
    /// The database that `encoded` ends in.
    selected: Option<DbIndex>,
}

impl Capture {
    /// The last capture must have been walked to its end.
    pub fn begin(tables: &mut ByDatabase<Table>) {
        for (db, table) in tables.iter_mut() {
            assert!(table.pending.is_none(), "one snapshot runs at a time");
            table.pending = (table.len() > 0).then_some(Pending { db, from: Table::START });
        }
    }

    /// Walks on a little, and returns all that has been handed over. `None` is the end.
    pub fn more(
        &mut self,
        tables: &mut ByDatabase<Table>,
        meter: &Meter,
        reclaimer: &Reclaimer,
    ) -> Option<Vec<Piece>> {
        if let Some(mut table) = self.flushed.pop() {
            self.walk(&mut table, meter);
            self.dispose_of(table, reclaimer);
        } else if let Some((_, table)) = tables.iter_mut().find(|(_, it)| it.pending.is_some()) {
            self.walk(table, meter);
        } else if self.pieces.is_empty() && self.selected.is_none() {
            self.encoded = Draft::default();
            return None;
        }
        self.seal();
        Some(mem::take(&mut self.pieces))
    }

    /// Comes before every change to a stored key.
    #[inline]
    pub fn preserve(&mut self, table: &mut Table, key: Key<'_>, place: Place, meter: &Meter) {
        if let Some(pending) = table.pending.filter(|pending| pending.covers(key))
            && let item = table.item(key.slot(), place)
            && !item.is_captured()
        {
            self.add(pending.db, &item, meter);
            *table.inline_mut(key.slot(), place).0 |= CAPTURED;
        }
    }

    /// Frees a table that is no database any more, once the running snapshot is done with it.
    pub fn dispose_of(&mut self, table: Table, reclaimer: &Reclaimer) {
        match table.pending {
            Some(_) => self.flushed.push(table),
            None => reclaimer.free_part(table),
        }
    }

    #[inline]
    fn add(&mut self, db: DbIndex, item: &Item<'_>, meter: &Meter) {
        let metadata = Metadata { deadline: item.deadline(), heat: meter.heat(item.usage()) };
        if let Some(value) = item.large()
            && item.size() > MAX_ENCODED_VALUE_BYTES
            && let Some(value) = value.freeze()
        {
            return self.pieces.push(Piece::Frozen {
                db,
                name: item.name().into(),
                metadata,
                value,
            });
        }
        if self.selected.replace(db) != Some(db) {
            self.encoded.put_select(db.get());
        }
        self.encoded.put_key(item.name(), metadata, item.value());
        if self.encoded.len() > PIECE_BYTES - MAX_ENCODED_VALUE_BYTES {
            self.seal();
        }
    }

    fn seal(&mut self) {
        if self.selected.take().is_some() {
            self.pieces.push(Piece::Encoded(mem::take(&mut self.encoded)));
        }
    }

    fn walk(&mut self, table: &mut Table, meter: &Meter) {
        let mut budget = STEP_BYTES;
        self.encoded.reserve(budget.min(table.size().bytes));
        while budget > 0
            && let Some(Pending { db, from: (slot, first) }) = table.pending
        {
            let next_slot = table.prepare_slot_after(slot);
            let (mut last, mut met_marks, mut rest) = (first, false, next_slot.map(|it| (it, 0)));
            for item in table.dict(slot).iter_from(first).map(Item) {
                if budget == 0 && item.0.hash != last {
                    rest = Some((slot, item.0.hash));
                    break;
                }
                (last, budget) = (item.0.hash, budget.saturating_sub(item.size()));
                if item.is_captured() {
                    met_marks = true;
                } else {
                    self.add(db, &item, meter);
                }
            }
            if met_marks {
                table.clear_tag_bits(slot, first..=last, CAPTURED);
            }
            table.pending = rest.map(|from| Pending { db, from });
        }
    }
}
