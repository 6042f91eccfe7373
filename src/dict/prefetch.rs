//! Hints to the processor's cache, on x86-64 and aarch64. Without them a scan for a rare pattern
//! takes more than twice as long.

const LINE_BYTES: usize = 64;
/// Past this, the processor's own prefetcher has seen the pattern.
const MAX_BYTES: usize = 2048;

/// Starts to load `items` into the cache, without waiting for them.
///
/// If their size is a constant of at most a line, this is two hints and no branch.
#[inline]
pub fn prefetch<T>(items: &[T]) {
    hint_span(items.as_ptr().cast(), size_of_val(items), prefetch_address);
}

/// Steps of a line from the first byte touch every line but perhaps that of the last byte.
#[inline]
fn hint_span(start: *const u8, len: usize, mut hint: impl FnMut(*const u8)) {
    let Some(last) = len.min(MAX_BYTES).checked_sub(1) else { return };
    let mut offset = 0;
    while offset < last {
        hint(start.wrapping_add(offset));
        offset += LINE_BYTES;
    }
    hint(start.wrapping_add(last));
}

/// Starts to load the one line that holds `address`, which need not be valid.
#[allow(unsafe_code)]
#[inline]
pub fn prefetch_address<T>(address: *const T) {
    cfg_select! {
        all(target_arch = "x86_64", target_feature = "sse") => {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: the instruction needs SSE, which the condition above guarantees. It never faults
            // and has no effect that a program can observe, whatever the address.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
        }
        target_arch = "aarch64" => {
            // SAFETY: every aarch64 processor has the instruction, whose intrinsic is not stable. It
            // never faults and writes no memory, register or flag, whatever the address.
            unsafe {
                std::arch::asm!(
                    "prfm pldl1keep, [{}]",
                    in(reg) address,
                    options(nostack, preserves_flags, readonly),
                );
            }
        }
        _ => {
            let _ = address;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, ptr};

    use super::*;

    #[test]
    fn just_the_lines_of_a_span_are_hinted_and_none_need_be_mapped() {
        for (start, len) in (0..LINE_BYTES).flat_map(|at| (0..2200).map(move |len| (at, len))) {
            let mut lines = BTreeSet::new();
            hint_span(ptr::without_provenance(start), len, |address| {
                prefetch_address(address);
                lines.insert(address.addr() / LINE_BYTES);
            });
            let end = start + len.min(MAX_BYTES);
            let expected = (start / LINE_BYTES..end.div_ceil(LINE_BYTES)).filter(|_| len > 0);
            assert!(lines.into_iter().eq(expected), "{len} bytes from {start}");
        }
    }
}
