//! Finding the keys of a table that have deadlines, by way of its [tree of floors](super::deadlines).

use fastrand::Rng;

use super::{
    deadlines::{LEAF_KEYS, Span, Spot},
    item::Item,
    table::Table,
};
use crate::clock::Timestamp;

/// A leaf that proves to cover more keys is split, and not read to its end.
const MAX_READ_KEYS: usize = 2 * LEAF_KEYS;
const MIN_SAMPLED_LEAVES: usize = 32;

/// Looks at the leaf with the lowest floor, and returns its soonest deadline if that is at most `limit`.
/// Otherwise it makes the floors more exact. Some key of the table has a deadline.
pub fn soonest(table: &mut Table, limit: Timestamp) -> Option<(Timestamp, Spot)> {
    let leaf = table.deadlines.lowest();
    let found = read(table, leaf, |_, _| ())?;
    let is_due = found.is_some_and(|(deadline, _)| deadline <= limit);
    if !is_due {
        table.deadlines.raise(leaf, found.map(|it| it.0));
    }
    found.filter(|_| is_due)
}

/// Shows about `count` keys that have deadlines. Some may come twice. Where very few have one it may find none,
/// but then it has raised floors, so that a later call will.
pub fn sample(
    table: &mut Table,
    count: usize,
    rng: &mut Rng,
    mut show: impl FnMut(Spot, &Item<'_>),
) {
    let (mut shown, mut leaves) = (0, 0);
    while table.deadlines.len() > 0 && shown < count && leaves < count.max(MIN_SAMPLED_LEAVES) {
        let leaf = table.deadlines.any(rng);
        let found = read(table, leaf, |spot, item| {
            shown += 1;
            show(spot, item);
        });
        found.inspect(|soonest| table.deadlines.raise(leaf, soonest.map(|it| it.0)));
        leaves += 1;
    }
}

/// Shows the leaf's keys that have deadlines, and returns the soonest. `None` means that it was split instead.
fn read(
    table: &mut Table,
    leaf: Span,
    mut show: impl FnMut(Spot, &Item<'_>),
) -> Option<Option<(Timestamp, Spot)>> {
    let max_keys = if leaf.can_split() { MAX_READ_KEYS } else { usize::MAX };
    let (mut soonest, mut keys) = (None::<(Timestamp, Spot)>, 0);
    for (spot, item) in table.items_within(leaf.spots()).take(max_keys) {
        keys += 1;
        if let Some(deadline) = item.deadline() {
            show(spot, &item);
            soonest = soonest.filter(|it| it.0 <= deadline).or(Some((deadline, spot)));
        }
    }
    if keys == max_keys {
        table.deadlines.split(leaf);
    }
    (keys < max_keys).then_some(soonest)
}
