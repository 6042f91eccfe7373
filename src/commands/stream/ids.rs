//! Ids as commands spell them.

use std::ops::RangeInclusive;

use crate::{commands::prelude::*, value::stream::Id};

const MAX_ID_BYTES: usize = 127;

/// Unlike other integers, the parts of an id may have leading zeros, blanks and a plus sign.
pub fn part(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

pub fn invalid() -> Error {
    Error::other("Invalid stream ID specified as stream command argument")
}

/// `millis-sequence`, or `millis` alone with `default_sequence`.
fn parse(text: &[u8], default_sequence: u64) -> Result<Id> {
    let mut parts = text.splitn(2, |&byte| byte == b'-').map(part);
    match (parts.next().flatten(), parts.next().unwrap_or(Some(default_sequence))) {
        (Some(millis), Some(sequence)) if text.len() <= MAX_ID_BYTES => {
            Ok(Id::new(millis, sequence))
        }
        _ => Err(invalid()),
    }
}

pub fn exact(text: &[u8]) -> Result<Id> {
    parse(text, 0)
}

pub fn each_exact(args: Args<'_>) -> Result<Vec<Id>> {
    args.iter().map(exact).collect()
}

/// It may also be `-` for the least id, or `+` for the greatest.
pub fn or_extreme(text: &[u8], default_sequence: u64) -> Result<Id> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => parse(text, default_sequence),
    }
}

/// The first id of a range. After `(`, the id given is left out.
pub fn start(text: &[u8]) -> Result<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return or_extreme(text, 0) };
    exact(excluded)?.next().ok_or_else(|| Error::other("invalid start ID for the interval"))
}

fn end(text: &[u8]) -> Result<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return or_extreme(text, u64::MAX) };
    let end = parse(excluded, u64::MAX)?.previous();
    end.ok_or_else(|| Error::other("invalid end ID for the interval"))
}

pub fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<Id>> {
    Ok(start(first)?..=end(last)?)
}
