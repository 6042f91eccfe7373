//! Scores in few bytes. Most are whole numbers: counts, times and places on the map.

use smallvec::SmallVec;

use crate::value::element::{Element, read_signed, width_of};

const DOUBLE_BYTES: usize = size_of::<f64>();

type Buffer = SmallVec<[u8; 2 * DOUBLE_BYTES]>;

/// The integer below 2^53 that gives exactly `score` when it is divided by `scale`, if there is one.
#[inline]
fn scaled(score: f64, scale: f64) -> Option<i64> {
    let integer = (score * scale + 0.5f64.copysign(score)) as i64;
    let is_exact = (integer as f64 / scale).to_bits() == score.to_bits();
    (is_exact && integer.unsigned_abs() < 1 << f64::MANTISSA_DIGITS).then_some(integer)
}

fn shortened(integer: Option<i64>, score: f64) -> Buffer {
    match integer {
        Some(integer) => Buffer::from_slice(&integer.to_le_bytes()[..width_of(integer)]),
        None => Buffer::from_slice(&score.to_le_bytes()),
    }
}

/// In a leaf, a score is an integer, or fewer than 8 bytes of hundredths, or a double.
#[inline]
pub fn with_element<R>(score: f64, show: impl FnOnce(Element<'_>) -> R) -> R {
    match scaled(score, 1.0) {
        Some(whole) => show(Element::Integer(whole)),
        None => show(Element::Bytes(&shortened(scaled(score, 100.0), score))),
    }
}

#[inline]
pub fn from_element(element: Element<'_>) -> f64 {
    match element {
        Element::Integer(whole) => whole as f64,
        Element::Bytes(bytes) => match bytes.first_chunk() {
            Some(double) => f64::from_le_bytes(*double),
            None => read_signed(bytes) as f64 / 100.0,
        },
    }
}

/// In the table, a score is fewer than 8 bytes of a whole number, or a double. A ninth byte is a mark.
pub fn table_value(score: f64, is_marked: bool) -> Buffer {
    let mut value = shortened(scaled(score, 1.0).filter(|_| !is_marked), score);
    value.extend(is_marked.then_some(0));
    value
}

pub fn is_marked(table_value: &[u8]) -> bool {
    table_value.len() > DOUBLE_BYTES
}

#[inline]
pub fn decode_score(table_value: &[u8]) -> f64 {
    match table_value.first_chunk() {
        Some(double) => f64::from_le_bytes(*double),
        None => read_signed(table_value) as f64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_score_comes_back_bit_for_bit() {
        let mut rng = fastrand::Rng::with_seed(1);
        let edges = [0.0, 0.1, 19.99, 1e300, 5e-324, 2f64.powi(53), 2f64.powi(63), f64::INFINITY];
        let drawn = (0..30_000).map(|turn| match (turn % 3, rng.i64(..) >> rng.u32(..64)) {
            (0, bits) => f64::from_bits(bits as u64),
            (1, whole) => whole as f64,
            (_, hundredths) => hundredths as f64 / 100.0,
        });
        for score in
            edges.into_iter().chain(drawn).filter(|it| !it.is_nan()).flat_map(|it| [it, -it])
        {
            assert_eq!(with_element(score, from_element).to_bits(), score.to_bits(), "{score}");
            for mark in [false, true] {
                let value = table_value(score, mark);
                assert_eq!(
                    (decode_score(&value).to_bits(), is_marked(&value)),
                    (score.to_bits(), mark)
                );
            }
        }
        let len = |score| with_element(score, |element| element.encoded_len());
        assert_eq!([7.0, 19.99, 1.7e12, 0.123].map(len), [1, 3, 7, 9]);
    }
}
