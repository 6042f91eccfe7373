//! A check of both encodings and of the estimator, short enough to run on a live server.

use super::{Encoding, HyperLogLog, Invalid, REGISTER_COUNT, dense};

const PACKING_ROUNDS: usize = 8;
const CHECKED_COUNTS: [i64; 6] = [1, 10, 100, 1000, 10_000, 100_000];
const MAX_SPARSE_BYTES: usize = 3000;
/// Six standard errors, each of which is 1.04 over the root of the number of registers.
const MAX_RELATIVE_ERROR: f64 = 6.0 * 1.04 / REGISTER_COUNT.isqrt() as f64;

/// The error says what is wrong.
pub fn self_test() -> Result<(), &'static str> {
    if !registers_keep_their_values() {
        return Err("a dense register lost its value");
    }
    first_bad_count().unwrap_or(Some("adding corrupted a string")).map_or(Ok(()), Err)
}

fn registers_keep_their_values() -> bool {
    let (mut rng, mut body) = (fastrand::Rng::with_seed(0), vec![0; dense::BYTES]);
    (0..PACKING_ROUNDS).all(|_| {
        let values: Vec<u8> = (0..REGISTER_COUNT).map(|_| rng.u8(..=dense::MAX_VALUE)).collect();
        (0..).zip(&values).for_each(|(index, &value)| dense::set(&mut body, index, value));
        dense::values(&body).eq(values)
    })
}

fn first_bad_count() -> Result<Option<&'static str>, Invalid> {
    let (mut sparse, mut dense, mut added) = (HyperLogLog::default(), HyperLogLog::default(), 0);
    dense.make_dense()?;
    for count in CHECKED_COUNTS {
        for element in (added..count).map(i64::to_le_bytes) {
            sparse.add(&element, MAX_SPARSE_BYTES)?;
            dense.add(&element, MAX_SPARSE_BYTES)?;
        }
        added = count;
        let error = dense.count()?.abs_diff(count) as f64;
        if sparse.encoding() == Encoding::Dense && count < MAX_SPARSE_BYTES as i64 / 2 {
            return Ok(Some("a small string became dense"));
        } else if sparse.count()? != dense.count()? {
            return Ok(Some("the encodings give different counts"));
        } else if error > (count as f64 * MAX_RELATIVE_ERROR).ceil() {
            return Ok(Some("a count is too far off"));
        }
    }
    Ok(None)
}
