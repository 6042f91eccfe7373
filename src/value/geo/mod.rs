//! Places on Earth, as the scores of a sorted set.
//!
//! Scores and distances are to match Redis's to the last digit, so the order of the floating-point
//! operations in here matters.

mod cell;
mod region;

use std::ops::RangeInclusive;

use cell::Cell;
pub use region::{Found, Region, Shape};

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const LONGITUDES: RangeInclusive<f64> = -180.0..=180.0;
/// Those of the Web Mercator projection.
const LATITUDES: RangeInclusive<f64> = -85.051_128_78..=85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// Whether it can be stored.
    pub fn is_valid(self) -> bool {
        LONGITUDES.contains(&self.longitude) && LATITUDES.contains(&self.latitude)
    }

    pub fn score(self) -> u64 {
        Cell::around(self, Cell::MAX_DEPTH).bits()
    }

    /// The middle of the cell that the score names. Any score gives a valid point.
    pub fn from_score(score: f64) -> Self {
        Cell::from_bits(score as u64).middle()
    }

    /// The standard form, whose latitudes reach the poles. A score fills ten of its characters.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = Cell::on_grid(self, Cell::MAX_DEPTH, &(-90.0..=90.0)).bits();
        std::array::from_fn(|place| {
            let shift = (2 * Cell::MAX_DEPTH).checked_sub(5 * (place as u32 + 1));
            ALPHABET[shift.map_or(0, |shift| (bits >> shift) as usize % ALPHABET.len())]
        })
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_along_meridian(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        // Rounding can take it past 1 for opposite points, and the distance would be NaN.
        let haversine = (along * along + narrowing * across * across).min(1.0);
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().asin()
    }

    fn meters_along_meridian(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_point_moves_by_less_than_half_a_meter() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..1000 {
            let point =
                Point { longitude: rng.f64() * 360.0 - 180.0, latitude: rng.f64() * 170.0 - 85.0 };
            assert!(point.meters_to(Point::from_score(point.score() as f64)) < 0.5, "{point:?}");
        }
    }

    #[test]
    fn any_score_is_a_valid_point() {
        for score in [f64::NEG_INFINITY, -1.0, 0.5, 1e17, f64::MAX, f64::INFINITY] {
            assert!(Point::from_score(score).is_valid(), "{score}");
        }
    }
}
