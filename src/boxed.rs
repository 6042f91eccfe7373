//! Resizing boxed slices, which unlike vectors hold no spare capacity.
//!
//! The allocator rounds sizes up to its own classes, so most small changes stay in place.

use std::{mem, ops::Range};

/// The memory that an allocation of `bytes` takes. mimalloc, like jemalloc, has four size classes
/// for each power of two, and gives whole pages beyond those.
#[inline]
pub fn allocated(bytes: usize) -> usize {
    let step = (bytes.next_power_of_two() / 8).clamp(16, 64 * 1024);
    (bytes + step - 1) & !(step - 1)
}

/// Lends `slice` to `change` as a vector with room for `capacity` items.
pub fn edit<T, R>(
    slice: &mut Box<[T]>,
    capacity: usize,
    change: impl FnOnce(&mut Vec<T>) -> R,
) -> R {
    let mut items = mem::take(slice).into_vec();
    items.reserve_exact(capacity.saturating_sub(items.len()));
    let result = change(&mut items);
    *slice = fitted(items);
    result
}

#[inline]
pub fn fitted<T>(mut items: Vec<T>) -> Box<[T]> {
    // Shrinking in place would keep the larger block, unseen by the count of used memory.
    if items.len() < items.capacity()
        && allocated(size_of_val(&*items)) < allocated(items.capacity() * size_of::<T>())
    {
        let mut smaller = Vec::with_capacity(items.len());
        smaller.append(&mut items);
        items = smaller;
    }
    items.into_boxed_slice()
}

/// Replaces `range` with `parts`, one after another.
#[inline]
pub fn splice_bytes(slice: &mut Box<[u8]>, range: Range<usize>, parts: &[&[u8]]) {
    let added: usize = parts.iter().map(|part| part.len()).sum();
    if added != range.len() {
        let old_len = slice.len();
        let new_len = old_len - range.len() + added;
        edit(slice, new_len, |bytes| {
            bytes.resize(old_len.max(new_len), 0);
            bytes.copy_within(range.end..old_len, range.start + added);
            bytes.truncate(new_len);
        });
    }
    copy_parts(&mut slice[range.start..], parts);
}

/// Writes `parts`, one after another, over the start of `target`.
#[inline]
pub fn copy_parts(target: &mut [u8], parts: &[&[u8]]) {
    let mut at = 0;
    for part in parts {
        target[at..][..part.len()].copy_from_slice(part);
        at += part.len();
    }
}
