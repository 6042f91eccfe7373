//! Scores and weights.

use std::io::Write;

use smallvec::SmallVec;

/// Refuses NaN, and a value too large or too small for a double.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut significand = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range = (value.is_infinite() || value == 0.0)
        && significand.any(|byte| (b'1'..=b'9').contains(byte));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// The shortest digits that read back as `value`, with an exponent where Redis 7.2 uses one.
pub fn format_double(value: f64) -> SmallVec<[u8; 32]> {
    /// Whole numbers up to this are written in full.
    const MAX_WHOLE: f64 = (1u64 << 62) as f64;

    if value.fract() == 0.0 && value != 0.0 && value.abs() <= MAX_WHOLE {
        return SmallVec::from_slice(itoa::Buffer::new().format(value as i64).as_bytes());
    }
    if value.is_nan() {
        return SmallVec::from_slice(b"nan");
    }
    let mut text = print(format_args!("{value:e}"));
    let Some(e) = text.iter().position(|&byte| byte == b'e') else {
        return text;
    };
    let exponent = super::parse_integer(&text[e + 1..]).expect("an exponent is an integer");
    let digits = text[..e].iter().filter(|byte| byte.is_ascii_digit()).count() as i64;
    let last_digit_exponent = exponent - (digits - 1);
    if (-6..8).contains(&last_digit_exponent) || exponent.abs() < 4 {
        return print(format_args!("{value}"));
    }
    if exponent > 0 {
        text.insert(e + 1, b'+');
    }
    text
}

fn print(number: std::fmt::Arguments<'_>) -> SmallVec<[u8; 32]> {
    let mut text = SmallVec::new();
    text.write_fmt(number).expect("writing to memory cannot fail");
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_print_as_in_redis() {
        let cases = "0 -0 1 -2.5 0.1 inf -inf 1000000000000000000 1e+19 1.5e+300 0.000001 1e-7 \
                     0.0012345678 1.2345678e-4 1234.1234567 1.23451234567e+4 5e-324";
        for text in cases.split(' ') {
            let value = parse_double(text.as_bytes()).unwrap();
            assert_eq!(str::from_utf8(&format_double(value)), Ok(text));
        }
    }

    #[test]
    fn what_a_double_cannot_hold_is_refused() {
        for bad in ["", "nan", " 1", "1 ", "1e400", "-1e400", "1e-400", "1e", "one"] {
            assert_eq!(parse_double(bad.as_bytes()), None, "{bad:?}");
        }
        assert_eq!(parse_double(b"0e9"), Some(0.0));
        assert_eq!(parse_double(b"+Infinity"), Some(f64::INFINITY));
    }
}
