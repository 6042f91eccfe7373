//! Resizing boxed slices, which unlike vectors hold no spare capacity.
//!
//! The allocator rounds sizes up to its own classes, so most small changes stay in place.

use std::{mem, ops::Range};

/// Lends `slice` to `change` as a vector with room for `capacity` items.
pub fn edit<T, R>(
    slice: &mut Box<[T]>,
    capacity: usize,
    change: impl FnOnce(&mut Vec<T>) -> R,
) -> R {
    let mut items = mem::take(slice).into_vec();
    items.reserve_exact(capacity.saturating_sub(items.len()));
    let result = change(&mut items);
    *slice = items.into_boxed_slice();
    result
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
