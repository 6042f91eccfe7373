//! Numbers as text, in the forms that Redis reads and writes.

mod double;
mod extended;

pub use double::{format_double, parse_double};
pub use extended::Extended;

/// Reads an integer in its one canonical spelling: no `+`, no spaces, no leading zeros, no `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let magnitude = |digits: &[u8]| {
        digits.iter().try_fold(0u64, |value, &byte| {
            value.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
        })
    };
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] => magnitude(text)?.try_into().ok(),
        [b'-', b'1'..=b'9', ..] => 0i64.checked_sub_unsigned(magnitude(&text[1..])?),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -7, 1000, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        let too_big = ["9223372036854775808", "-9223372036854775809", "18446744073709551617"];
        for bad in ["", "-", "-0", "01", "+1", " 1", "1 ", "1.0"].iter().chain(&too_big) {
            assert_eq!(parse_integer(bad.as_bytes()), None, "{bad:?}");
        }
    }
}
