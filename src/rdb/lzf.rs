//! LZF, in which Redis compresses strings. The one Rust crate for it is deprecated.
//!
//! ```text
//! 000LLLLL bytes…               L + 1 literal bytes
//! LLLddddd dddddddd             repeat L + 2 bytes from d + 1 back
//! 111ddddd LLLLLLLL dddddddd    repeat L + 9 bytes from d + 1 back
//! ```

/// `None` unless the result is exactly `len` bytes. `out` starts empty, and grows only with output.
pub fn decompress(mut input: &[u8], len: u64, out: &mut Vec<u8>) -> Option<()> {
    while let Some(&control) = input.split_off_first() {
        let (run, low_bits) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if run == 0 {
            out.extend_from_slice(input.split_off(..=low_bits)?);
        } else {
            let mut next = || input.split_off_first().map(|&byte| usize::from(byte));
            let mut left = 2 + run + if run == 7 { next()? } else { 0 };
            let from = out.len().checked_sub((low_bits << 8 | next()?) + 1)?;
            // A repeat may overlap what it writes.
            while left > 0 {
                let copied = left.min(out.len() - from);
                out.extend_from_within(from..from + copied);
                left -= copied;
            }
        }
        if out.len() as u64 > len {
            return None;
        }
    }
    (out.len() as u64 == len).then_some(())
}
