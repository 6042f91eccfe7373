//! Moving blocks out of sparse pages.
//!
//! The allocator cuts a page into blocks of one size, and can give it back only when all are free. It does
//! not say how full a page is. So the data is walked twice. The first walk adds up the blocks of each page,
//! which it knows by their addresses. The second copies each block that lies in a sparse page. The allocator
//! fills one page at a time with the copies, so in the end a page is either full or empty.
//!
//! Addresses are only ever counted. A wrong guess costs a needless copy, and nothing else.

use std::{mem, sync::Arc};

use foldhash::HashMap;

use crate::boxed::allocated;

/// A page is sparse below this many percent.
const DENSE_PERCENT: usize = 85;
/// The work of one step. The unit is counting a block: some 20 ns.
const STEP_WORK: usize = 2048;
const MOVE_WORK: usize = 8;
const MOVED_BYTES_PER_WORK: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Page {
    start: usize,
    bytes: usize,
}

impl Page {
    /// mimalloc has pages of three sizes, each aligned to its size. A larger block is a page of its own.
    fn holding(address: usize, block_bytes: usize) -> Option<Self> {
        let bytes: usize = match block_bytes {
            1..=0x2800 => 64 << 10,
            0x2801..=0x1_4000 => 512 << 10,
            0x1_4001..=0x8_0000 => 4 << 20,
            _ => return None,
        };
        Some(Self { start: address & !(bytes - 1), bytes })
    }

    fn is_sparse(self, live_bytes: usize) -> bool {
        live_bytes * 100 < self.bytes * DENSE_PERCENT
    }
}

#[derive(Default)]
pub struct Pages {
    live_bytes: HashMap<Page, usize>,
    is_moving: bool,
    work: usize,
    has_more: bool,
    moved_blocks: u64,
    kept_blocks: u64,
}

impl Pages {
    /// Ends the first walk, and returns the free bytes in sparse pages.
    pub fn start_moving(&mut self) -> usize {
        self.is_moving = true;
        let sparse = self.live_bytes.iter().filter(|(page, live)| page.is_sparse(**live));
        sparse.map(|(page, live)| page.bytes - live).sum()
    }

    /// The blocks that have been moved since the last call, and those left in place.
    pub fn take_counts(&mut self) -> (u64, u64) {
        (mem::take(&mut self.moved_blocks), mem::take(&mut self.kept_blocks))
    }

    pub fn start_step(&mut self) {
        self.work = 0;
    }

    /// Whether a walk is to stop at the next place from which it can go on.
    pub fn is_step_over(&self) -> bool {
        self.work >= STEP_WORK
    }

    /// Counts work other than a block's against the step.
    pub fn charge(&mut self, work: usize) {
        self.work += work;
    }

    /// Says that a value has been passed that needs a walk of its own.
    pub fn note_more(&mut self) {
        self.has_more = true;
    }

    /// Whether that has been said since the last call.
    pub fn take_more(&mut self) -> bool {
        mem::take(&mut self.has_more)
    }

    pub fn visit<T>(&mut self, block: &mut Box<[T]>) {
        let mut items = mem::take(block).into_vec();
        self.visit_vec(&mut items);
        *block = items.into_boxed_slice();
    }

    /// It keeps its capacity.
    pub fn visit_vec<T>(&mut self, items: &mut Vec<T>) {
        let bytes = items.capacity() * size_of::<T>();
        if self.is_to_move(items.as_ptr().addr(), bytes) {
            let mut moved = Vec::with_capacity(items.capacity());
            moved.append(items);
            *items = moved;
            self.count(items.as_ptr().addr(), bytes);
        }
    }

    /// Shows the contents to `inner`, unless a snapshot or a reply shares them.
    pub fn visit_shared<T>(&mut self, shared: &mut Arc<T>, inner: impl FnOnce(&mut T, &mut Self)) {
        self.work += 1;
        if let Some(contents) = Arc::get_mut(shared) {
            inner(contents, self);
        }
    }

    fn count(&mut self, address: usize, bytes: usize) {
        if let Some(page) = Page::holding(address, bytes) {
            *self.live_bytes.entry(page).or_default() += allocated(bytes);
        }
    }

    /// If so, the block no longer counts for its page.
    fn is_to_move(&mut self, address: usize, bytes: usize) -> bool {
        self.work += 1;
        if !self.is_moving {
            self.count(address, bytes);
            return false;
        }
        let Some(page) = Page::holding(address, bytes) else { return false };
        // A page that the first walk did not see is a fresh one.
        let Some(live) = self.live_bytes.get_mut(&page).filter(|live| page.is_sparse(**live))
        else {
            self.kept_blocks += 1;
            return false;
        };
        *live = live.saturating_sub(allocated(bytes));
        self.work += MOVE_WORK + bytes / MOVED_BYTES_PER_WORK;
        self.moved_blocks += 1;
        true
    }
}
