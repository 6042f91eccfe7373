//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT.

use std::fmt;

use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended};

/// An 80-bit float, which is what Redis counts in on x86-64. Its spare precision is why
/// 0.1 + 0.2 prints as `0.3` there, and programs have come to expect that.
#[derive(Clone, Copy)]
pub struct Extended(X87DoubleExtended);

const MAX_TEXT_BYTES: usize = 5 * 1024;
const DECIMAL_PLACES: usize = 17;

impl Extended {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Refuses NaN, and a value too large or too small for the type.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard parser settles the syntax, so that it is the same as for scores.
        let rough: f64 = text.parse().ok().filter(|rough: &f64| !rough.is_nan())?;
        if !text.contains(|c: char| c.is_ascii_digit()) {
            return Some(Self(if rough < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                Float::INFINITY
            }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// The magnitude as `significand * 2^exponent`.
    fn parts(self) -> (u64, i32) {
        const BIAS: i32 = 16383 + 63;
        let bits = self.0.to_bits();
        (bits as u64, (bits >> 64) as i32 % (1 << 15) - BIAS)
    }
}

/// Prints a finite value rounded to 17 decimal places, with no exponent and no trailing zeros.
impl fmt::Display for Extended {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SCALE: u128 = 10u128.pow(DECIMAL_PLACES as u32);

        let sign = if self.0.is_negative() { "-" } else { "" };
        let (significand, exponent) = self.parts();
        if exponent >= 0 {
            out.write_str(sign)?;
            return write_shifted_left(out, significand, exponent.unsigned_abs());
        }
        let scaled = shift_right_to_even(u128::from(significand) * SCALE, exponent.unsigned_abs());
        match (scaled / SCALE, scaled % SCALE) {
            (0, 0) => out.write_str("0"),
            (whole, 0) => write!(out, "{sign}{whole}"),
            (whole, fraction) => {
                let fraction = format!("{fraction:0DECIMAL_PLACES$}");
                write!(out, "{sign}{whole}.{}", fraction.trim_end_matches('0'))
            }
        }
    }
}

fn shift_right_to_even(value: u128, bits: u32) -> u128 {
    let Some(floor) = value.checked_shr(bits) else { return 0 };
    let (dropped, half) = (value - (floor << bits), 1 << (bits - 1));
    floor + u128::from(dropped > half || (dropped == half && floor % 2 == 1))
}

/// Writes `value * 2^bits`, which may have thousands of digits.
fn write_shifted_left(out: &mut fmt::Formatter<'_>, value: u64, mut bits: u32) -> fmt::Result {
    const BASE: u128 = 10u128.pow(20);
    const BITS_PER_PASS: u32 = 60;

    let mut limbs = vec![u128::from(value)];
    while bits > 0 {
        let shift = bits.min(BITS_PER_PASS);
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << shift) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
        bits -= shift;
    }
    write!(out, "{}", limbs.pop().unwrap_or(0))?;
    limbs.iter().rev().try_for_each(|limb| write!(out, "{limb:020}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| Extended::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_print_as_in_redis() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000.1", "0", "1000.09999999999999998"),
            ("-1", "1", "0"),
            ("-1e-30", "0", "0"),
            ("-.5", "+0.", "-0.5"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ];
        for (left, right, expected) in cases {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
        assert_eq!(sum("1", "Inf"), None);
        assert_eq!(sum("1e4932", "1e4932"), None);
    }

    #[test]
    fn what_the_type_cannot_hold_is_refused() {
        for bad in ["", "nan", " 1", "1 ", "1e5000", "1e-5000", "1e99999999999999999999", "."] {
            assert!(Extended::parse(bad.as_bytes()).is_none(), "{bad:?}");
        }
    }
}
