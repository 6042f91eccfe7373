//! GEOSEARCH, GEORADIUS and their variants.

use super::{
    super::prelude::*,
    query::{Form, Query},
    write_distance, write_point,
};
use crate::value::{
    Order, SortedSet,
    geo::{Found, Point},
};

pub fn search(cx: &mut Context<'_>, args: Args<'_>, form: Form) -> Result {
    let rules = cx.rules();
    let set = cx.db.read::<SortedSet>(&args[if form == Form::SearchStore { 2 } else { 1 }])?;
    let query = Query::parse(cx.command, args, form, set)?;
    let places = set.zip(query.region()).map(|(set, region)| select(region.search(set), &query));
    let places = places.unwrap_or_default();

    let Some(destination) = query.destination else {
        cx.reply.array(places.len());
        places.iter().for_each(|place| write_place(cx.reply, place, &query));
        return Ok(());
    };
    let scored = places.iter().map(|place| {
        (place.member, if query.stores_distances { place.meters / query.unit } else { place.score })
    });
    let result = SortedSet::from_distinct(scored, &rules);
    cx.reply.count(result.len());
    cx.db.entry(destination).set_collection(result);
    Ok(())
}

/// Those that are equally far stay in the order in which they were found.
fn select<'a>(found: impl Iterator<Item = Found<'a>>, query: &Query<'_>) -> Vec<Found<'a>> {
    let count = query.count.unwrap_or(usize::MAX);
    let found = found.take(if query.takes_any { count } else { usize::MAX });
    let wants_nearest = query.count.is_some() && !query.takes_any;
    let Some(order) = query.order.or(wants_nearest.then_some(Order::Ascending)) else {
        return found.collect();
    };
    let sign = if order == Order::Ascending { 1.0 } else { -1.0 };
    let compare = |a: &(usize, Found<'_>), b: &(usize, Found<'_>)| {
        (sign * a.1.meters).total_cmp(&(sign * b.1.meters)).then(a.0.cmp(&b.0))
    };
    let mut places: Vec<_> = found.enumerate().collect();
    if count < places.len() {
        places.select_nth_unstable_by(count, compare);
        places.truncate(count);
    }
    places.sort_unstable_by(compare);
    places.into_iter().map(|(_, place)| place).collect()
}

fn write_place(reply: &mut Reply, place: &Found<'_>, query: &Query<'_>) {
    let details = query.details;
    if details.count() > 0 {
        reply.array(1 + details.count());
    }
    reply.bulk(place.member);
    if details.distance {
        write_distance(reply, place.meters / query.unit);
    }
    if details.score {
        reply.integer(place.score as i64);
    }
    if details.point {
        write_point(reply, Point::from_score(place.score));
    }
}
