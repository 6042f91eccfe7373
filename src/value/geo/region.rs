//! Finding the members that lie in a circle or a box.
//!
//! A search reads the cell of its centre and up to eight around it. Their size and order are
//! Redis's, since they decide the order of unsorted results and what COUNT ANY picks.

use std::{
    f64::consts::PI,
    ops::{Bound, Range},
};

use super::{Cell, EARTH_RADIUS_METERS, Point};
use crate::value::{Order, SortedSetRef, Text};

/// Half the width of the Mercator map.
const HALF_MAP_METERS: f64 = 20_037_726.37;
/// Past each of these, cells have become so narrow that the next larger size is taken.
const POLAR_LATITUDES: [f64; 2] = [66.0, 80.0];
/// Steps to the east and to the north.
const VISITS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In meters.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub struct Region {
    /// A valid one.
    pub centre: Point,
    pub shape: Shape,
}

pub struct Found<'a> {
    pub member: Text<'a>,
    pub score: f64,
    /// From the centre.
    pub meters: f64,
}

impl Region {
    pub fn search(self, set: SortedSetRef<'_>) -> impl Iterator<Item = Found<'_>> {
        let candidates = self.cells().into_iter().flat_map(move |cell| {
            let Range { start, end } = cell.scores();
            let (min, max) = (Bound::Included(start as f64), Bound::Excluded(end as f64));
            set.range(set.ranks_by_score(min, max), Order::Ascending)
        });
        candidates.filter_map(move |(member, score)| {
            Some(Found { member, score, meters: self.meters_within(Point::from_score(score))? })
        })
    }

    /// How far a point is from the centre, unless it is outside.
    fn meters_within(self, point: Point) -> Option<f64> {
        let meters = || self.centre.meters_to(point);
        match self.shape {
            Shape::Circle { radius } => Some(meters()).filter(|&meters| meters <= radius),
            Shape::Box { width, height } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                let is_inside = point.meters_along_meridian(self.centre) <= height / 2.0
                    && point.meters_to(abreast) <= width / 2.0;
                is_inside.then(meters)
            }
        }
    }

    /// No cell comes twice.
    fn cells(self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.bounds();
        let mut depth = self.likely_depth();
        let likely = Cell::around(self.centre, depth);
        let falls_short = likely.neighbour(-1, 0).longitudes().start > longitudes.start
            || likely.neighbour(1, 0).longitudes().end < longitudes.end
            || likely.neighbour(0, -1).latitudes().start > latitudes.start
            || likely.neighbour(0, 1).latitudes().end < latitudes.end;
        if falls_short && depth > 1 {
            depth -= 1;
        }

        let home = Cell::around(self.centre, depth);
        let is_covered = |step: i32, own: Range<f64>, wanted: &Range<f64>| {
            depth > 1
                && ((step < 0 && own.start < wanted.start) || (step > 0 && own.end > wanted.end))
        };
        let needed = VISITS.into_iter().filter(|&(east, north)| {
            !is_covered(east, home.longitudes(), &longitudes)
                && !is_covered(north, home.latitudes(), &latitudes)
        });
        let mut cells: Vec<_> = needed.map(|(east, north)| home.neighbour(east, north)).collect();
        // On the coarsest grid, opposite steps lead to the same cell.
        cells.dedup();
        cells
    }

    /// The longitudes and latitudes that the region reaches.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let Point { longitude, latitude } = self.centre;
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let degrees = |radians: f64| radians / (PI / 180.0);
        let along = degrees(half_height / EARTH_RADIUS_METERS);
        let nearest_pole = if latitude < 0.0 { latitude - along } else { latitude + along };
        let across = degrees(half_width / EARTH_RADIUS_METERS / nearest_pole.to_radians().cos());
        (longitude - across..longitude + across, latitude - along..latitude + along)
    }

    /// One at which nine cells usually cover the region.
    fn likely_depth(self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
        };
        let doublings = (0..u32::BITS)
            .take_while(|&doublings| reach * f64::from(1u32 << doublings) < HALF_MAP_METERS);
        let polar = POLAR_LATITUDES.iter().filter(|&&limit| self.centre.latitude.abs() > limit);
        (doublings.count().saturating_sub(1 + polar.count()) as u32).clamp(1, Cell::MAX_DEPTH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cells_of_a_search_hold_each_point_of_its_region_once() {
        let (mut rng, mut inside) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..2000 {
            let mut signed = |limit: f64| (rng.f64() * 2.0 - 1.0) * limit;
            let centre = Point { longitude: signed(180.0), latitude: signed(70.0) };
            let size = 10f64.powf(3.0 + signed(3.0));
            let shapes =
                [Shape::Circle { radius: size }, Shape::Box { width: size, height: size * 2.0 }];
            let point = Point {
                longitude: (centre.longitude + signed(size / 1e5) + 540.0) % 360.0 - 180.0,
                latitude: centre.latitude + signed(size / 1e5),
            };
            let regions = shapes.map(|shape| Region { centre, shape });
            for region in regions.into_iter().filter(|it| it.meters_within(point).is_some()) {
                let mut cells = region.cells();
                cells.retain(|cell| cell.scores().contains(&point.score()));
                assert_eq!(cells.len(), 1, "{point:?} from {centre:?} within {size}");
                inside += 1;
            }
        }
        assert!(inside > 2000, "{inside}");
    }
}
