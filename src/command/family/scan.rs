//! SCAN, CLUSTERSCAN, SSCAN, HSCAN, ZSCAN and KEYS.

use std::time::Duration;

use super::{cluster, prelude::*};
use crate::{
    cluster::ClusterQuery,
    command::row::{
        ScanReply::{ValuesOnly, WithCursor, WithTaggedCursor},
        Walk,
    },
    cursor::Cursor,
    glob::Glob,
    scan::{Columns, Query, Scan},
    slot::Slot,
    value::Type,
};

const DEFAULT_COUNT: usize = 10;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::scan("scan", -2, scan, WithCursor).category(Categories::KEYSPACE)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
            .about("cursor [MATCH pattern] [COUNT count] [TYPE type] [CLUSTER]", "Get the next page of keys."),
        Command::scan("clusterscan", -2, clusterscan, WithTaggedCursor).category(Categories::KEYSPACE).tips(UNPREDICTABLE)
            .about("cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]", "Get the next page of a cluster's keys, from the node that has them."),
        Command::scan("keys", 2, keys, ValuesOnly).category(Categories::KEYSPACE | Categories::DANGEROUS)
            .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
            .about("pattern", "List every key that matches a pattern."),
        Command::scan("sscan", -3, |cx, args| scan_members(cx, args, Type::Set), WithCursor)
            .key(1, READ).category(Categories::SET).tips(UNPREDICTABLE)
            .about("key cursor [MATCH pattern] [COUNT count]", "Get the next page of a set."),
        Command::scan("hscan", -3, |cx, args| scan_members(cx, args, Type::Hash), WithCursor)
            .key(1, READ).category(Categories::HASH).tips(UNPREDICTABLE)
            .about("key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Get the next page of a hash."),
        Command::scan("zscan", -3, |cx, args| scan_members(cx, args, Type::SortedSet), WithCursor)
            .key(1, READ).category(Categories::SORTEDSET).tips(UNPREDICTABLE)
            .about("key cursor [MATCH pattern] [COUNT count] [NOSCORES]", "Get the next page of a sorted set."),
    ]
}

fn scan(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    let request = Request::parse(cursor(&args[1])?, args.skip(2), None)?;
    match request.slot {
        Some(_) => Err(Error::Syntax),
        None if request.spans_cluster && cx.engine.cluster.is_some() => {
            Ok(request.across_cluster(cx))
        }
        None => Ok(Walk::Local(Scan::of_keys(&cx.db, request.query(), request.wanted).into())),
    }
}

fn clusterscan(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    cluster::cluster(cx)?;
    let cursor = Cursor::parse_tagged(&args[1]).ok_or_else(|| Error::other("invalid cursor"))?;
    Ok(Request::parse(cursor, args.skip(2), None)?.across_cluster(cx))
}

fn keys(cx: &mut Context<'_>, args: Args<'_>) -> Result<Walk> {
    let query = Query { cursor: Cursor::ZERO, pattern: Glob::new(&args[1]), count: usize::MAX };
    Ok(Walk::Local(Scan::of_keys(&cx.db, query, None).into()))
}

fn scan_members(cx: &mut Context<'_>, args: Args<'_>, collection: Type) -> Result<Walk> {
    let cursor = cursor(&args[2])?;
    let options = match cx.db.get(&args[1]).map(|item| item.value().type_of()) {
        Some(found) if found == collection => args.skip(3),
        Some(_) => return Err(Error::WrongType),
        // Redis does not look at the options then.
        None => return Ok(Walk::Local(Scan::of_nothing(&cx.db).into())),
    };
    let request = Request::parse(cursor, options, Some(collection))?;
    Ok(Walk::Local(
        Scan::of_members(&cx.db, request.query(), &args[1], collection, request.columns).into(),
    ))
}

fn cursor(text: &[u8]) -> Result<Cursor> {
    Cursor::parse(text).ok_or_else(|| Error::other("invalid cursor"))
}

struct Request<'a> {
    cursor: Cursor,
    pattern: &'a [u8],
    count: usize,
    wanted: Option<Type>,
    columns: Columns,
    spans_cluster: bool,
    slot: Option<Slot>,
}

impl<'a> Request<'a> {
    fn query(&self) -> Query {
        Query { cursor: self.cursor, pattern: Glob::new(self.pattern), count: self.count }
    }

    fn across_cluster(self, cx: &Context<'_>) -> Walk {
        let Self { cursor, pattern, count, wanted, slot, .. } = self;
        let budget = Duration::from_micros(cx.client.config.scan_time_budget_micros);
        Walk::Cluster(ClusterQuery { cursor, pattern: pattern.into(), wanted, count, slot, budget })
    }

    /// `collection` is `None` for a scan of keys.
    fn parse(cursor: Cursor, args: Args<'a>, collection: Option<Type>) -> Result<Self> {
        let (mut pattern, mut count, mut wanted) = (&b"*"[..], DEFAULT_COUNT, None);
        let (mut spans_cluster, mut slot) = (false, None);
        let mut columns =
            if collection == Some(Type::Set) { Columns::Names } else { Columns::NamesAndValues };
        let mut options = Options::new(args);
        while let Some(keyword) = options.keyword() {
            match (&*keyword, collection) {
                (b"MATCH", _) => pattern = options.value()?,
                (b"COUNT", _) => {
                    let value = usize::try_from(options::integer(options.value()?)?).ok();
                    count = value.filter(|&count| count > 0).ok_or(Error::Syntax)?;
                }
                (b"TYPE", None) => {
                    let name = options.value()?;
                    let unknown = || Error::other(format!("unknown type name '{}'", echo(name)));
                    wanted = Some(Type::from_name(name).ok_or_else(unknown)?);
                }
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
                _ => return Err(Error::Syntax),
            }
        }
        Ok(Self { cursor, pattern, count, wanted, columns, spans_cluster, slot })
    }
}
