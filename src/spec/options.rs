//! Reading a command's arguments.

use std::{
    ops::{Deref, Range, RangeInclusive},
    time::Duration,
};

use super::error::{Error, Result};
use crate::{
    keyspace::{DbIndex, Layout},
    number::{parse_double, parse_integer},
    resp::Args,
};

pub fn integer(text: &[u8]) -> Result<i64> {
    parse_integer(text).ok_or(Error::NotInteger)
}

pub fn integer_within(text: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    let (min, max) = (range.start(), range.end());
    let out_of_range =
        || Error::other(format!("value is out of range, value must between {min} and {max}"));
    Some(integer(text)?).filter(|value| range.contains(value)).ok_or_else(out_of_range)
}

/// An integer of at least `min`. Anything else gets `message`.
pub fn at_least(min: usize, text: &[u8], message: &'static str) -> Result<usize> {
    let value = parse_integer(text).and_then(|value| usize::try_from(value).ok());
    value.filter(|&value| value >= min).ok_or_else(|| Error::other(message))
}

/// How many entries to pop.
pub fn pop_count(text: &[u8]) -> Result<usize> {
    at_least(0, text, "value is out of range, must be positive")
}

pub fn double(text: &[u8]) -> Result<f64> {
    parse_double(text).ok_or(Error::NotFloat)
}

/// 0 is no timeout, which is `Duration::MAX`.
pub fn timeout_in_millis(text: &[u8]) -> Result<Duration> {
    timeout(
        parse_integer(text)
            .ok_or_else(|| Error::other("timeout is not an integer or out of range"))?,
    )
}

/// The same, with fractions.
pub fn timeout_in_seconds(text: &[u8]) -> Result<Duration> {
    let seconds =
        parse_double(text).ok_or_else(|| Error::other("timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64)
}

fn timeout(millis: i64) -> Result<Duration> {
    /// Redis adds the time of day, and refuses a sum that overflows. This much leaves it room.
    const MAX_MILLIS: i64 = i64::MAX - (1 << 42);
    match millis {
        ..0 => Err(Error::other("timeout is negative")),
        0 => Ok(Duration::MAX),
        1..=MAX_MILLIS => Ok(Duration::from_millis(millis as u64)),
        _ => Err(Error::other("timeout is out of range")),
    }
}

pub fn database(text: &[u8], layout: Layout) -> Result<DbIndex> {
    let index = integer_within(text, i32::MIN.into()..=i32::MAX.into())?;
    layout.database(index).ok_or_else(|| Error::other("DB index is out of range"))
}

/// The indexes from `start` to `stop` inclusive that lie below `len`. A negative one counts back
/// from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let absolute = |index: i64| if index < 0 { index + len } else { index };
    let start = absolute(start).clamp(0, len);
    start as usize..absolute(stop).saturating_add(1).clamp(start, len) as usize
}

/// An argument in upper case, to be matched against option names. A long one matches none.
pub struct Keyword {
    bytes: [u8; Self::MAX_BYTES],
    len: usize,
}

impl Keyword {
    const MAX_BYTES: usize = 32;

    #[inline]
    pub fn new(text: &[u8]) -> Self {
        let text = if text.len() <= Self::MAX_BYTES { text } else { &[] };
        let mut bytes = [0; Self::MAX_BYTES];
        bytes.iter_mut().zip(text).for_each(|(upper, byte)| *upper = byte.to_ascii_uppercase());
        Self { bytes, len: text.len() }
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Options in any order and letter case, some of them followed by values.
pub struct Options<'a> {
    rest: Args<'a>,
}

impl<'a> Options<'a> {
    pub fn new(rest: Args<'a>) -> Self {
        Self { rest }
    }

    pub fn keyword(&mut self) -> Option<Keyword> {
        self.value().ok().map(Keyword::new)
    }

    pub fn value(&mut self) -> Result<&'a [u8]> {
        let value = self.rest.get(0).ok_or(Error::Syntax);
        self.rest = self.rest.skip(1);
        value
    }

    pub fn rest(&mut self) -> Args<'a> {
        let rest = self.rest;
        self.rest = rest.skip(rest.len());
        rest
    }

    pub fn values(&mut self, count: usize) -> Result<Args<'a>> {
        let values = Some(self.rest.take(count)).filter(|values| values.len() == count);
        self.rest = self.rest.skip(count);
        values.ok_or(Error::Syntax)
    }

    /// The rest of SINTERCARD and ZINTERCARD: `[LIMIT limit]`, in which 0 is no limit.
    pub fn cardinality_limit(mut self) -> Result<usize> {
        let mut limit = 0;
        while let Some(keyword) = self.keyword() {
            if &*keyword != b"LIMIT" {
                return Err(Error::Syntax);
            }
            limit = at_least(0, self.value()?, "LIMIT can't be negative")?;
        }
        Ok(if limit == 0 { usize::MAX } else { limit })
    }
}

/// The arguments of LMPOP and ZMPOP: `numkeys key… end [COUNT count]`.
pub struct MultiPop<'a, End> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub fn parse(args: Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let mut options = Options::new(args.skip(2));
        let keys = options.values(at_least(1, &args[1], "numkeys should be greater than 0")?)?;
        let end = parse_end(options.value()?)?;
        let mut count = None;
        while let Some(keyword) = options.keyword() {
            if &*keyword != b"COUNT" || count.is_some() {
                return Err(Error::Syntax);
            }
            count = Some(at_least(1, options.value()?, "count should be greater than 0")?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }
}
