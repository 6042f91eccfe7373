//! Dividing a rectangle into near squares: the squarified layout of Bruls, Huizing and van Wijk.

#[derive(Clone, Copy, Debug)]
pub struct Rect {
    pub left: f64,
    pub top: f64,
    pub width: f64,
    pub height: f64,
}

impl Rect {
    /// Cuts off the top, and returns it.
    pub fn take_top(&mut self, height: f64) -> Self {
        let taken = Self { height: height.min(self.height), ..*self };
        (self.top, self.height) = (self.top + taken.height, self.height - taken.height);
        taken
    }

    fn take_left(&mut self, width: f64) -> Self {
        let taken = Self { width: width.min(self.width), ..*self };
        (self.left, self.width) = (self.left + taken.width, self.width - taken.width);
        taken
    }
}

/// A rectangle for each weight, with an area in proportion. They are squarest if heavy ones come first.
pub fn divide(mut free: Rect, weights: impl Iterator<Item = u64>) -> Vec<Rect> {
    let mut areas: Vec<f64> = weights.map(|weight| weight.max(1) as f64).collect();
    let scale = free.width * free.height / areas.iter().sum::<f64>();
    areas.iter_mut().for_each(|area| *area *= scale);
    let (mut rects, mut rest) = (Vec::new(), &areas[..]);
    while !rest.is_empty() {
        // A strip lies along the shorter side, and takes tiles for as long as that makes them squarer.
        let side = free.width.min(free.height).max(f64::MIN_POSITIVE);
        let is_best =
            |&len: &usize| worst_ratio(&rest[..=len], side) > worst_ratio(&rest[..len], side);
        let (strip_areas, after) =
            rest.split_at((1..rest.len()).find(is_best).unwrap_or(rest.len()));
        let thickness = strip_areas.iter().sum::<f64>() / side;
        if free.width >= free.height {
            let mut strip = free.take_left(thickness);
            rects.extend(strip_areas.iter().map(|area| strip.take_top(area / thickness)));
        } else {
            let mut strip = free.take_top(thickness);
            rects.extend(strip_areas.iter().map(|area| strip.take_left(area / thickness)));
        }
        rest = after;
    }
    rects
}

/// The long side over the short one, of the least square tile in a strip.
fn worst_ratio(areas: &[f64], side: f64) -> f64 {
    let square = (areas.iter().sum::<f64>() / side).powi(2);
    areas.iter().map(|area| (area / square).max(square / area)).fold(1.0, f64::max)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn tiles_are_in_proportion_and_do_not_overlap(weights in prop::collection::vec(1..1_000_000_u64, 0..40)) {
            let tiles = divide(Rect { left: 0.0, top: 0.0, width: 200.0, height: 100.0 }, weights.iter().copied());
            prop_assert_eq!(tiles.len(), weights.len());
            let total = weights.iter().sum::<u64>() as f64;
            for (index, tile) in tiles.iter().enumerate() {
                prop_assert!((tile.width * tile.height / 20_000.0 - weights[index] as f64 / total).abs() < 1e-9);
                prop_assert!(tile.left + tile.width < 200.001 && tile.top + tile.height < 100.001);
                let is_past = |it: &Rect| tile.left > it.left + it.width - 0.001 || tile.top > it.top + it.height - 0.001;
                prop_assert!(tiles[..index].iter().all(is_past));
            }
        }
    }
}
