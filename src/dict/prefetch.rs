//! Hints to the processor's cache. This is the crate's only `unsafe`; `docs/performance.md` has
//! what it gains.

const LINE_BYTES: usize = 64;
/// Past this, the processor's own prefetcher has seen the pattern.
const MAX_BYTES: usize = 1024;

/// Starts to load `items` into the cache, without waiting for them.
#[inline]
pub fn prefetch<T>(items: &[T]) {
    let start = items.as_ptr().cast::<i8>();
    let (mut line, end) =
        (start.addr() & !(LINE_BYTES - 1), start.addr() + size_of_val(items).min(MAX_BYTES));
    while line < end && !items.is_empty() {
        prefetch_line(start.with_addr(line));
        line += LINE_BYTES;
    }
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
#[allow(unsafe_code)]
#[inline]
fn prefetch_line(address: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: the instruction needs SSE, which the `cfg` above guarantees. It never faults and has
    // no effect that a program can observe, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address) }
}

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse")))]
fn prefetch_line(_address: *const i8) {}
