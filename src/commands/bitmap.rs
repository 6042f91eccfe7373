//! Strings as arrays of bits.

use std::ops::Range;

use super::{prelude::*, string::write_at};
use crate::{
    number::parse_integer,
    value::{
        Value,
        bits::{self, Operation},
    },
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    in_category(Categories::BITMAP, [
        Command::write("setbit", 4, setbit).with(GROWS).key(1, READ_UPDATE)
            .about("<key> <offset> <0|1>", "Set or clear one bit of a string, and return what it was."),
        Command::read("getbit", 3, getbit).with(FAST).key(1, READ)
            .about("<key> <offset>", "Return one bit of a string."),
        Command::read("bitcount", -2, bitcount).key(1, READ)
            .about("<key> [<start> [<end> [BYTE|BIT]]]", "Count the set bits of a string."),
        Command::read("bitpos", -3, bitpos).key(1, READ)
            .about("<key> <0|1> [<start> [<end> [BYTE|BIT]]]", "Find the first set or clear bit of a string."),
        Command::write("bitop", -4, bitop).with(GROWS).key(2, OVERWRITE).keys(3, READ).event(Events::STRING, "set")
            .about("<AND|OR|XOR|NOT> <destination> <key> [<key> ...]", "Combine strings bit by bit, and store the result."),
    ])
}

/// A bit's index, given in steps of `stride` bits. It lies within the longest string allowed.
pub fn bit_offset(text: &[u8], stride: usize, max_bytes: usize) -> Result<usize> {
    parse_integer(text)
        .and_then(|steps| usize::try_from(steps.checked_mul(stride as i64)?).ok())
        .filter(|offset| offset / 8 < max_bytes)
        .ok_or_else(|| Error::other("bit offset is not an integer or out of range"))
}

fn setbit(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let offset = bit_offset(&args[2], 1, cx.max_string_bytes())?;
    let bit = match &args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::other("bit is not an integer or out of range")),
    };
    let entry = cx.db.entry(&args[1]);
    let text = entry.string()?.unwrap_or_default();
    let (former, needed_bytes) = (bits::get(text, offset), offset / 8 + 1);
    if former != bit || text.len() < needed_bytes {
        entry.edit_string(|text| {
            write_at(text, needed_bytes, &[]);
            bits::set(text, offset, bit);
        })?;
    }
    cx.reply.flag(former);
    Ok(())
}

fn getbit(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let offset = bit_offset(&args[2], 1, cx.max_string_bytes())?;
    let entry = cx.db.entry(&args[1]).counted();
    cx.reply.flag(bits::get(entry.string()?.unwrap_or_default(), offset));
    Ok(())
}

/// `[start [end [BYTE|BIT]]]`. A negative index counts back from the end.
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: usize,
}

impl Span {
    fn parse(args: Args<'_>) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::Syntax);
        }
        let start = args.get(0).map_or(Ok(0), options::integer)?;
        let unit_bits = match args.get(2).map(Keyword::new).as_deref() {
            None | Some(b"BYTE") => 8,
            Some(b"BIT") => 1,
            Some(_) => return Err(Error::Syntax),
        };
        Ok(Self { start, end: args.get(1).map(options::integer).transpose()?, unit_bits })
    }

    fn bits_of(&self, text: &[u8]) -> Range<usize> {
        let units = text.len() * 8 / self.unit_bits;
        // As in GETRANGE, an end before the first unit stands for the first unit.
        let end = self.end.unwrap_or(-1).max(-(units as i64));
        let range = options::index_range(self.start, end, units);
        range.start * self.unit_bits..range.end * self.unit_bits
    }
}

fn bitcount(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let span = Span::parse(args.skip(2))?;
    let entry = cx.db.entry(&args[1]).counted();
    let text = entry.string()?.unwrap_or_default();
    let is_backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    cx.reply.count(if is_backwards { 0 } else { bits::count(text, span.bits_of(text)) });
    Ok(())
}

fn bitpos(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let bit = match options::integer(&args[2])? {
        0 => false,
        1 => true,
        _ => return Err(Error::other("The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(args.skip(3))?;
    let found = match cx.db.entry(&args[1]).counted().string()? {
        None => (!bit).then_some(0),
        Some(text) => {
            let range = span.bits_of(text);
            // With no end given, the search runs on into the clear bits that follow the string.
            let runs_on = !bit && span.end.is_none() && !range.is_empty();
            bits::find(text, range.clone(), bit).or(runs_on.then_some(range.end))
        }
    };
    cx.reply.integer(found.map_or(-1, |index| index as i64));
    Ok(())
}

fn bitop(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let keys = args.skip(3);
    let operation = match &*Keyword::new(&args[1]) {
        b"AND" => Operation::And,
        b"OR" => Operation::Or,
        b"XOR" => Operation::Xor,
        b"NOT" if keys.len() == 1 => Operation::Not,
        b"NOT" => return Err(Error::other("BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::Syntax),
    };
    let items = cx.db.get_all(keys.iter());
    let sources = items.iter().flatten().map(|item| Ok(item.value().as_string()?));
    let mut sources = sources.collect::<Result<Vec<_>>>()?;
    sources.resize(keys.len(), &[]);
    let result = operation.apply(&sources);

    cx.reply.count(result.len());
    let destination = cx.db.entry(&args[2]);
    if result.is_empty() {
        destination.remove();
    } else {
        destination.set(Value::String(result.into()), None);
    }
    Ok(())
}
