//! The grid. A cell's bits are those of its column and row in turn, so the finest cells within any
//! other have consecutive scores.

use std::ops::{Range, RangeInclusive};

use super::{LATITUDES, LONGITUDES, Point};

/// One of 2^depth by 2^depth. As in Redis, a point on the very east or north edge of the map lies in
/// a further column or row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    /// That of a score.
    pub const MAX_DEPTH: u32 = 26;

    pub fn around(point: Point, depth: u32) -> Self {
        Self::on_grid(point, depth, &LATITUDES)
    }

    pub fn on_grid(point: Point, depth: u32, latitudes: &RangeInclusive<f64>) -> Self {
        let index = |degrees: f64, axis: &RangeInclusive<f64>| {
            ((degrees - axis.start()) / (axis.end() - axis.start()) * f64::from(1 << depth)) as u32
        };
        let (column, row) = (index(point.longitude, &LONGITUDES), index(point.latitude, latitudes));
        Self { column, row, depth }
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { column: even_bits(bits >> 1), row: even_bits(bits), depth: Self::MAX_DEPTH }
    }

    pub fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn scores(self) -> Range<u64> {
        let shift = 2 * (Self::MAX_DEPTH - self.depth);
        self.bits() << shift..(self.bits() + 1) << shift
    }

    /// The grid wraps around in both directions.
    pub fn neighbour(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by: i32| {
            if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.depth) }
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        self.edges(self.column, &LONGITUDES)
    }

    pub fn latitudes(self) -> Range<f64> {
        self.edges(self.row, &LATITUDES)
    }

    pub fn middle(self) -> Point {
        let middle = |edges: Range<f64>, axis: RangeInclusive<f64>| {
            ((edges.start + edges.end) / 2.0).clamp(*axis.start(), *axis.end())
        };
        Point {
            longitude: middle(self.longitudes(), LONGITUDES),
            latitude: middle(self.latitudes(), LATITUDES),
        }
    }

    fn edges(self, index: u32, axis: &RangeInclusive<f64>) -> Range<f64> {
        let edge = |index: f64| {
            axis.start() + index / f64::from(1 << self.depth) * (axis.end() - axis.start())
        };
        edge(index.into())..edge(f64::from(index) + 1.0)
    }
}

/// Alternate runs of `width` set and clear bits, from the lowest up.
const fn stripes(width: u32) -> u64 {
    u64::MAX / ((1 << width) + 1)
}

/// Moves bit `n` to bit `2n`.
fn spread(index: u32) -> u64 {
    let step = |bits: u64, width: u32| (bits | bits << width) & stripes(width);
    [16, 8, 4, 2, 1].into_iter().fold(index.into(), step)
}

/// The inverse of [`spread`].
fn even_bits(bits: u64) -> u32 {
    let step = |bits: u64, width: u32| (bits | bits >> width) & stripes(2 * width);
    [1, 2, 4, 8, 16].into_iter().fold(bits & stripes(1), step) as u32
}
