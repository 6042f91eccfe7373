//! A few blocks that this thread has just been done with, by size.
//!
//! Under steady writes, buckets move up and down between size classes all the time. mimalloc would give each a
//! block that is not in the cache, and take the old one back with an atomic operation on its page.

use std::cell::RefCell;

use smallvec::SmallVec;

const MAX_BYTES: usize = 4096;
const CLASSES: usize = class_of(MAX_BYTES) + 1;
const BLOCKS_PER_CLASS: usize = 16;

type Shelf = SmallVec<[Box<[u8]>; BLOCKS_PER_CLASS]>;

thread_local! {
    /// A spare keeps its whole page from being given back. So only a thread that clears them has any.
    static SPARES: RefCell<Option<Box<[Shelf; CLASSES]>>> = const { RefCell::new(None) };
}

/// Each size that [`crate::boxed::allocated`] gives has a number of its own.
const fn class_of(size: usize) -> usize {
    let power = (size | 4).ilog2() as usize;
    4 * power + (size >> (power - 2)) % 4
}

/// A block of `size` bytes that starts with `contents`. `size` is one that [`crate::boxed::allocated`] gives.
#[inline]
pub fn block_with(contents: &[u8], size: usize) -> Box<[u8]> {
    let spare = SPARES.with_borrow_mut(|spares| spares.as_mut()?.get_mut(class_of(size))?.pop());
    if let Some(mut block) = spare.filter(|block| block.len() == size) {
        block[..contents.len()].copy_from_slice(contents);
        return block;
    }
    let mut block = Vec::with_capacity(size);
    block.extend_from_slice(contents);
    block.resize(size, 0);
    block.into()
}

#[inline]
pub fn recycle(block: Box<[u8]>) {
    SPARES.with_borrow_mut(|spares| {
        let shelf = spares.as_mut().and_then(|it| it.get_mut(class_of(block.len())));
        if let Some(shelf) = shelf.filter(|it| it.len() < BLOCKS_PER_CLASS && !block.is_empty()) {
            shelf.push(block);
        }
    });
}

/// Frees this thread's spares. From now on it keeps some, and is to call this again every so often.
pub fn clear() {
    let new = || Box::new(std::array::from_fn(|_| Shelf::new()));
    SPARES
        .with_borrow_mut(|spares| spares.get_or_insert_with(new).iter_mut().for_each(Shelf::clear));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::boxed::allocated;

    #[test]
    fn a_block_comes_back_for_its_own_size_until_they_are_cleared() {
        let mut sizes: Vec<usize> = (1..=MAX_BYTES).map(allocated).collect();
        sizes.dedup();
        clear();
        sizes.iter().for_each(|&size| recycle(vec![7; size].into()));
        for &size in &sizes {
            let block = block_with(b"new", size);
            assert_eq!((block.len(), &block[..4]), (size, &b"new\x07"[..]));
            recycle(block);
        }
        clear();
        assert!(sizes.iter().all(|&size| block_with(b"new", size)[3] == 0));
    }
}
