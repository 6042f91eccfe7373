//! SCAN, SCANDEL, CLUSTERSCAN, SSCAN, HSCAN, ZSCAN and KEYS.

use std::time::Duration;

use super::{cluster, prelude::*};
use crate::{
    cluster::ClusterQuery,
    cursor::Cursor,
    engine::{
        Client, Engine,
        ScanReply::{OneKey, ValuesOnly, WithCursor, WithTaggedCursor},
        Sequel, Source, Walk,
    },
    glob::Glob,
    position::Position,
    scan::{Columns, Detail, Filter, KeyQuery, Lifetime, Part, Query, Scan},
    slot::Slot,
    spec::Needs,
    value::Type,
};

const DEFAULT_COUNT: usize = 10;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::scan("scan", -2, scan, WithCursor).category(Categories::KEYSPACE)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
            .about("<cursor> [MATCH <pattern>] [COUNT <count>] [TYPE <type>] [MINSIZE <bytes>] [MINLEN <length>] [TTL volatile|persistent] [MINIDLE <seconds>] [PART <index> <count>] [WITHMETA] [CLUSTER]",
                "Return the next page of the keys that pass the filters."),
        Command::deleting_scan("scandel", -4, scandel).needs_of(scandel_needs).category(Categories::KEYSPACE | Categories::DANGEROUS)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
            .about("<cursor> MATCH <pattern> [COUNT <count>] [TYPE <type>] [MINSIZE <bytes>] [MINLEN <length>] [TTL volatile|persistent] [MINIDLE <seconds>] [PART <index> <count>] [CLUSTER]",
                "Delete the page of keys that SCAN would return."),
        Command::scan("clusterscan", -2, clusterscan, WithTaggedCursor).category(Categories::KEYSPACE).tips(UNPREDICTABLE)
            .about("<cursor> [MATCH <pattern>] [COUNT <count>] [TYPE <type>] [MINSIZE <bytes>] [MINLEN <length>] [TTL volatile|persistent] [MINIDLE <seconds>] [PART <index> <count>] [WITHMETA] [SLOT <slot>]",
                "Return the next page of the whole cluster's keys."),
        Command::scan("keys", 2, keys, ValuesOnly).category(Categories::KEYSPACE | Categories::DANGEROUS)
            .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
            .about("<pattern>", "List every key that matches a pattern."),
        Command::scan("sscan", -3, |cx, args| scan_members(cx, args, Type::Set), WithCursor)
            .key(1, READ).category(Categories::SET).tips(UNPREDICTABLE)
            .about("<key> <cursor> [MATCH <pattern>] [COUNT <count>]", "Get the next page of a set."),
        Command::scan("hscan", -3, |cx, args| scan_members(cx, args, Type::Hash), WithCursor)
            .key(1, READ).category(Categories::HASH).tips(UNPREDICTABLE)
            .about("<key> <cursor> [MATCH <pattern>] [COUNT <count>] [NOVALUES]", "Get the next page of a hash."),
        Command::scan("zscan", -3, |cx, args| scan_members(cx, args, Type::SortedSet), WithCursor)
            .key(1, READ).category(Categories::SORTEDSET).tips(UNPREDICTABLE)
            .about("<key> <cursor> [MATCH <pattern>] [COUNT <count>] [NOSCORES]", "Get the next page of a sorted set."),
    ]
}

fn scan(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    let mut request = Request::of_keys(args)?;
    request.keys.filter.permitted = cx.reach(args, Rights::empty());
    Ok(if request.goes_across(cx.engine) {
        Walk { source: request.across_cluster(cx), deleting: None }
    } else {
        local(Scan::of_keys(&cx.db, request.keys))
    })
}

fn scandel(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    let mut request = Request::of_keys(args)?;
    request.keys.filter.permitted = cx.reach(args, Rights::WRITE);
    if request.keys.detail == Detail::Meta {
        return Err(Error::Syntax);
    }
    if !request.has_pattern {
        return Err(Error::other("SCANDEL needs MATCH; the pattern * stands for every key"));
    }
    let deleting = Some(request.keys.filter.clone());
    let source = if request.goes_across(cx.engine) {
        request.across_cluster(cx)
    } else {
        Source::Local(Scan::of_keys(&cx.db, request.keys).collecting().into())
    };
    Ok(Walk { source, deleting })
}

/// Any node may lead a walk across the cluster. It is each slot's owner that must be able to write.
fn scandel_needs(engine: &Engine, _: &Client, args: Args<'_>) -> Needs {
    let only_leads = Request::of_keys(args).is_ok_and(|request| request.goes_across(engine));
    Needs::of(if only_leads { Flags::READONLY } else { Flags::WRITE })
}

fn clusterscan(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    cluster::cluster(cx)?;
    let cursor = Cursor::parse_tagged(&args[1]).ok_or_else(|| Error::other("invalid cursor"))?;
    let mut request = Request::parse(cursor, args.skip(2), None)?;
    request.keys.filter.permitted = cx.reach(args, Rights::empty());
    Ok(Walk { source: request.across_cluster(cx), deleting: None })
}

fn keys(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    let filter =
        Filter { permitted: cx.reach(args, Rights::empty()), ..Filter::matching(&args[1]) };
    let query = KeyQuery { cursor: Cursor::ZERO, filter, count: usize::MAX, detail: Detail::Name };
    Ok(local(Scan::of_keys(&cx.db, query)))
}

/// RANDOMKEY for a user who is limited to some keys: the first of them from a random position on.
pub fn draw_key(cx: &mut Context<'_>, permitted: Vec<Vec<u8>>) {
    let filter = Filter { permitted: Some(permitted), ..Filter::matching(b"*") };
    let start = Position::new(Slot::from_low_bits(cx.client.rng.u64(..)), cx.client.rng.u32(..));
    let scans = [Cursor::at_key(start), Cursor::ZERO].map(|cursor| {
        let query = KeyQuery { cursor, filter: filter.clone(), count: 1, detail: Detail::Name };
        Scan::of_keys(&cx.db, query).collecting()
    });
    let walk = Walk { source: Source::FirstOf(scans.into()), deleting: None };
    cx.leave_to(Sequel::Scan(walk, OneKey));
}

fn scan_members(cx: &mut Context<'_>, args: Args<'_>, collection: Type) -> Result<Walk> {
    let cursor = cursor(&args[2])?;
    let options = match cx.db.get(&args[1]).map(|item| item.value().type_of()) {
        Some(found) if found == collection => args.skip(3),
        Some(_) => return Err(Error::WrongType),
        // Redis does not look at the options then.
        None => return Ok(local(Scan::of_nothing(&cx.db))),
    };
    let Request { keys, columns, .. } = Request::parse(cursor, options, Some(collection))?;
    let query = Query { cursor, pattern: Glob::new(&keys.filter.pattern), count: keys.count };
    Ok(local(Scan::of_members(&cx.db, query, &args[1], collection, columns)))
}

fn local(scan: Scan) -> Walk {
    Walk { source: Source::Local(scan.into()), deleting: None }
}

fn cursor(text: &[u8]) -> Result<Cursor> {
    Cursor::parse(text).ok_or_else(|| Error::other("invalid cursor"))
}

struct Request {
    /// A scan of a collection has only a cursor, a pattern and a count.
    keys: KeyQuery,
    has_pattern: bool,
    columns: Columns,
    spans_cluster: bool,
    slot: Option<Slot>,
}

impl Request {
    fn goes_across(&self, engine: &Engine) -> bool {
        self.spans_cluster && engine.cluster.is_some()
    }

    fn across_cluster(self, cx: &Context<'_>) -> Source {
        let budget = Duration::from_micros(cx.client.config.scan_time_budget_micros);
        Source::Cluster(ClusterQuery { keys: self.keys, slot: self.slot, budget })
    }

    /// For SCAN and SCANDEL.
    fn of_keys(args: Args<'_>) -> Result<Self> {
        let request = Self::parse(cursor(&args[1])?, args.skip(2), None)?;
        if request.slot.is_some() { Err(Error::Syntax) } else { Ok(request) }
    }

    /// `collection` is `None` for a scan of keys.
    fn parse(cursor: Cursor, args: Args<'_>, collection: Option<Type>) -> Result<Self> {
        let (mut filter, mut count, mut detail) =
            (Filter::matching(b"*"), DEFAULT_COUNT, Detail::Name);
        let (mut has_pattern, mut spans_cluster, mut slot) = (false, false, None);
        let mut columns =
            if collection == Some(Type::Set) { Columns::Names } else { Columns::NamesAndValues };
        let mut options = Options::new(args);
        while let Some(keyword) = options.keyword() {
            match (&*keyword, collection) {
                (b"MATCH", _) => (filter.pattern, has_pattern) = (options.value()?.into(), true),
                (b"COUNT", _) => {
                    let value = usize::try_from(options::integer(options.value()?)?).ok();
                    count = value.filter(|&count| count > 0).ok_or(Error::Syntax)?;
                }
                (b"WITHMETA", None) => detail = Detail::Meta,
                (b"CLUSTER", None) => spans_cluster = true,
                (b"SLOT", None) => slot = Some(cluster::slot(options.value()?)?),
                (b"NOVALUES", Some(Type::Hash)) | (b"NOSCORES", Some(Type::SortedSet)) => {
                    columns = Columns::Names
                }
                (b"NOVALUES", _) => {
                    return Err(Error::other("NOVALUES option can only be used in HSCAN"));
                }
                (b"NOSCORES", _) => {
                    return Err(Error::other("NOSCORES option can only be used in ZSCAN"));
                }
                (keyword, None) => narrow(&mut filter, keyword, &mut options)?,
                _ => return Err(Error::Syntax),
            }
        }
        let keys = KeyQuery { cursor, filter, count, detail };
        Ok(Self { keys, has_pattern, columns, spans_cluster, slot })
    }
}

/// Reads an option that only keys can be filtered by.
fn narrow(filter: &mut Filter, keyword: &[u8], options: &mut Options<'_>) -> Result {
    let mut minimum = || {
        let value = options::integer(options.value()?)?;
        usize::try_from(value).map_err(|_| Error::other("value is out of range, must be positive"))
    };
    match keyword {
        b"MINSIZE" => filter.min_bytes = minimum()?,
        b"MINLEN" => filter.min_length = minimum()?,
        b"MINIDLE" => filter.min_idle_seconds = minimum()?,
        b"TYPE" => {
            let name = options.value()?;
            let unknown = || Error::other(format!("unknown type name '{}'", echo(name)));
            filter.wanted = Some(Type::from_name(name).ok_or_else(unknown)?);
        }
        b"TTL" => {
            filter.lifetime = Some(match options.keyword().as_deref() {
                Some(b"VOLATILE") => Lifetime::Volatile,
                Some(b"PERSISTENT") => Lifetime::Persistent,
                _ => return Err(Error::Syntax),
            });
        }
        b"PART" => {
            let values = options.values(2)?;
            let count = options::integer_within(&values[1], 1..=u32::MAX.into())?;
            let index = options::integer_within(&values[0], 0..=count - 1)?;
            filter.part = Part::new(index as u32, count as u32).ok_or(Error::Syntax)?;
        }
        _ => return Err(Error::Syntax),
    }
    Ok(())
}
