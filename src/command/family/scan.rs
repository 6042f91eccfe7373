//! SCAN, SSCAN, HSCAN, ZSCAN and KEYS.

use super::prelude::*;
use crate::{
    command::row::ScanReply::{ValuesOnly, WithCursor},
    cursor::Cursor,
    glob::Glob,
    scan::{Columns, Query, Scan},
    value::Type,
};

const DEFAULT_COUNT: usize = 10;

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::scan("scan", -2, scan, WithCursor).category(Categories::KEYSPACE)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"]),
        Command::scan("keys", 2, keys, ValuesOnly).category(Categories::KEYSPACE | Categories::DANGEROUS)
            .tips(&["request_policy:all_shards", "nondeterministic_output_order"]),
        Command::scan("sscan", -3, |cx, args| scan_members(cx, args, Type::Set), WithCursor)
            .key(1, READ).category(Categories::SET).tips(UNPREDICTABLE),
        Command::scan("hscan", -3, |cx, args| scan_members(cx, args, Type::Hash), WithCursor)
            .key(1, READ).category(Categories::HASH).tips(UNPREDICTABLE),
        Command::scan("zscan", -3, |cx, args| scan_members(cx, args, Type::SortedSet), WithCursor)
            .key(1, READ).category(Categories::SORTEDSET).tips(UNPREDICTABLE),
    ]
}

fn scan(cx: &mut Context<'_>, args: Args<'_>) -> Result<Scan> {
    let request = Request::parse(cursor(&args[1])?, args.skip(2), None)?;
    Ok(Scan::of_keys(&cx.db, request.query, request.wanted))
}

fn keys(cx: &mut Context<'_>, args: Args<'_>) -> Result<Scan> {
    let query = Query { cursor: Cursor::ZERO, pattern: Glob::new(&args[1]), count: usize::MAX };
    Ok(Scan::of_keys(&cx.db, query, None))
}

fn scan_members(cx: &mut Context<'_>, args: Args<'_>, collection: Type) -> Result<Scan> {
    let cursor = cursor(&args[2])?;
    let options = match cx.db.get(&args[1]).map(|item| item.value().type_of()) {
        Some(found) if found == collection => args.skip(3),
        Some(_) => return Err(Error::WrongType),
        // Redis does not look at the options then.
        None => return Ok(Scan::of_nothing(&cx.db)),
    };
    let request = Request::parse(cursor, options, Some(collection))?;
    Ok(Scan::of_members(&cx.db, request.query, &args[1], collection, request.columns))
}

fn cursor(text: &[u8]) -> Result<Cursor> {
    Cursor::parse(text).ok_or_else(|| Error::other("invalid cursor"))
}

struct Request {
    query: Query,
    wanted: Option<Type>,
    columns: Columns,
}

impl Request {
    /// `collection` is `None` for a scan of keys.
    fn parse(cursor: Cursor, args: Args<'_>, collection: Option<Type>) -> Result<Self> {
        let (mut pattern, mut count, mut wanted) = (&b"*"[..], DEFAULT_COUNT, None);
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
        Ok(Self { query: Query { cursor, pattern: Glob::new(pattern), count }, wanted, columns })
    }
}
