//! Places in a sorted set: the rows, and the commands on single members.

mod query;
mod search;

use query::{Form, stored_distances, stored_scores};
use search::search;

use super::{prelude::*, sorted_set};
use crate::{
    resp::OwnedArgs,
    value::{SortedSet, SortedSetRef, geo::Point},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let keyword = |word, from| Search::Keyword { word, from, last: 0, limit: 0 };
    in_category(Categories::GEO, [
        Command::write("geoadd", -5, geoadd).with(GROWS).key(1, UPDATE).event(Events::SORTED_SET, "zadd")
            .about("<key> [NX|XX] [CH] <longitude> <latitude> <member> ...", "Add places to a sorted set, or move them."),
        Command::read("geodist", -4, geodist).key(1, READ)
            .about("<key> <member> <member> [M|KM|FT|MI]", "Return the distance between two places."),
        Command::read("geohash", -2, geohash).key(1, READ)
            .about("<key> [<member> ...]", "Return the standard geohashes of places."),
        Command::read("geopos", -2, geopos).key(1, READ)
            .about("<key> [<member> ...]", "Return the longitudes and latitudes of places."),

        Command::read("geosearch", -7, |cx, args| search(cx, args, Form::Search)).key(1, READ)
            .about(
                "<key> <FROMMEMBER <member> | FROMLONLAT <longitude> <latitude>> <BYRADIUS <radius> | BYBOX <width> <height>> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
                "Return the places in a circle or a box.",
            ),
        Command::write("geosearchstore", -8, |cx, args| search(cx, args, Form::SearchStore)).with(GROWS)
            .key(1, OVERWRITE).key(2, READ).event(Events::SORTED_SET, "geosearchstore")
            .about(
                "<destination> <key> <FROMMEMBER <member> | FROMLONLAT <longitude> <latitude>> <BYRADIUS <radius> | BYBOX <width> <height>> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [STOREDIST]",
                "Store the places in a circle or a box.",
            ),
        Command::write("georadius", -6, |cx, args| search(cx, args, Form::AroundPoint)).with(GROWS).key(1, READ)
            .found_keys(keyword("STORE", 6), |args| stored_scores(args.skip(6)), OVERWRITE)
            .found_keys(keyword("STOREDIST", 6), |args| stored_distances(args.skip(6)), OVERWRITE)
            .event(Events::SORTED_SET, "georadiusstore")
            .about(
                "<key> <longitude> <latitude> <radius> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE <destination> | STOREDIST <destination>]",
                "Return or store the places near a point.",
            ),
        Command::read("georadius_ro", -6, |cx, args| search(cx, args, Form::AroundPoint)).key(1, READ)
            .about(
                "<key> <longitude> <latitude> <radius> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
                "Return the places near a point.",
            ),
        Command::write("georadiusbymember", -5, |cx, args| search(cx, args, Form::AroundMember)).with(GROWS).key(1, READ)
            .found_keys(keyword("STORE", 5), |args| stored_scores(args.skip(5)), OVERWRITE)
            .found_keys(keyword("STOREDIST", 5), |args| stored_distances(args.skip(5)), OVERWRITE)
            .event(Events::SORTED_SET, "georadiusstore")
            .about(
                "<key> <member> <radius> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE <destination> | STOREDIST <destination>]",
                "Return or store the places near another.",
            ),
        Command::read("georadiusbymember_ro", -5, |cx, args| search(cx, args, Form::AroundMember)).key(1, READ)
            .about(
                "<key> <member> <radius> <M|KM|FT|MI> [ASC|DESC] [COUNT <count> [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
                "Return the places near another.",
            ),
    ])
}

/// From the first two of `args`.
fn parse_point(args: Args<'_>) -> Result<Point> {
    let (longitude, latitude) = (options::double(&args[0])?, options::double(&args[1])?);
    Some(Point { longitude, latitude }).filter(|point| point.is_valid()).ok_or_else(|| {
        Error::other(format!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// Its length in meters.
fn parse_unit(text: &[u8]) -> Result<f64> {
    match &*Keyword::new(text) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::other("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn locate(set: Option<SortedSetRef<'_>>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_distance(reply: &mut Reply, distance: f64) {
    const SCALE: u64 = 10_000;
    let scaled = (distance * SCALE as f64).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / SCALE, scaled % SCALE));
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

/// It is ZADD, with each place turned into a score.
fn geoadd(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let is_option = |arg: &&[u8]| matches!(&*Keyword::new(arg), b"NX" | b"XX" | b"CH");
    let head = args.take(2 + args.skip(2).iter().take_while(is_option).count());
    let places = args.skip(head.len());
    let has = |option: &[u8]| head.skip(2).iter().any(|arg| arg.eq_ignore_ascii_case(option));
    if !places.len().is_multiple_of(3) || (has(b"NX") && has(b"XX")) {
        return Err(Error::Syntax);
    }
    let starts = (0..places.len()).step_by(3);
    let scores = starts.map(|start| Ok(parse_point(places.skip(start))?.score().to_string()));
    let scores = scores.collect::<Result<Vec<_>>>()?;
    let members = places.skip(2).iter().step_by(3);
    let pairs = scores.iter().zip(members).flat_map(|(score, member)| [score.as_bytes(), member]);
    sorted_set::zadd(cx, head.iter().chain(pairs).collect::<OwnedArgs>().as_args())
}

fn geodist(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 5 {
        return Err(Error::Syntax);
    }
    let unit = args.get(4).map_or(Ok(1.0), parse_unit)?;
    let set = cx.db.read::<SortedSet>(&args[1])?;
    match locate(set, &args[2]).zip(locate(set, &args[3])) {
        Some((from, to)) => write_distance(cx.reply, from.meters_to(to) / unit),
        None => cx.reply.null(),
    }
    Ok(())
}

fn geohash(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (set, members) = (cx.db.read::<SortedSet>(&args[1])?, args.skip(2));
    cx.reply.array(members.len());
    members.iter().for_each(|it| cx.reply.bulk_or_null(locate(set, it).map(Point::geohash)));
    Ok(())
}

fn geopos(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (set, members) = (cx.db.read::<SortedSet>(&args[1])?, args.skip(2));
    cx.reply.array(members.len());
    for member in members.iter() {
        match locate(set, member) {
            Some(point) => write_point(cx.reply, point),
            None => cx.reply.null_array(),
        }
    }
    Ok(())
}
