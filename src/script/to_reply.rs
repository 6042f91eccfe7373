//! A script's result as a reply. No metamethod is heeded, so no Lua code runs.

use std::borrow::Cow;

use super::{
    Failure, Host,
    names::Name,
    run::{Run, Steps},
    stack::{Item, Starter, Table},
    text::lossy,
};
use crate::resp::Protocol;

/// A table that lies deeper than this is replaced by an error.
const MAX_DEPTH: usize = 1000;
/// The first of these that a table has, with a value of the right type, says what it stands for.
const TAGS: [Name; 7] =
    [Name::Err, Name::Ok, Name::Double, Name::BigNumber, Name::Verbatim, Name::Map, Name::Set];

type Result<T = ()> = std::result::Result<T, Failure>;

/// A result that is an error is not written, but returned. After an error, what was written is to be
/// taken back.
pub fn write(result: Item<'_>, starter: &Starter, Run { host, state }: Run<'_>) -> Result {
    let max_len = host.reply().len().saturating_add(state.max_output_bytes);
    Writer { host, starter, protocol: state.reply.protocol, max_len, steps: Steps::default() }
        .value(result, 0)
}

struct Writer<'a> {
    host: &'a mut dyn Host,
    starter: &'a Starter,
    /// The script's, which may not be the client's.
    protocol: Protocol,
    max_len: usize,
    steps: Steps,
}

impl Writer<'_> {
    fn value(&mut self, value: Item<'_>, depth: usize) -> Result {
        if self.steps.is_poll_due() {
            self.host.poll().map_err(Failure::generic)?;
        }
        let reply = self.host.reply();
        if reply.len() > self.max_len || reply.has_overflowed() {
            return Err(Failure::generic("The script's reply is too large"));
        }
        match value {
            Item::String(text) => reply.bulk(text),
            Item::Number(number) => reply.integer(number as i64),
            Item::Boolean(truth) if self.protocol == Protocol::Resp3 => reply.boolean(truth),
            Item::Boolean(true) => reply.integer(1),
            Item::Table(_) if depth == MAX_DEPTH => reply.error("ERR reached lua stack limit"),
            Item::Table(table) => return self.table(table, depth),
            _ => reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: Table<'_>, depth: usize) -> Result {
        for tag in TAGS {
            let is_written = table.field(self.starter.key(tag), |value| match value {
                Item::Nil => Ok(false),
                value => self.tagged(table, (tag, value), depth),
            });
            if is_written? {
                return Ok(());
            }
        }
        let mut len = 0;
        while table.at(len + 1, |value| Ok(!matches!(value, Item::Nil)))? {
            len += 1;
        }
        self.host.reply().array(len as usize);
        (0..len).try_for_each(|index| table.at(index + 1, |value| self.value(value, depth + 1)))
    }

    /// Writes what a table stands for by one of its fields, and tells whether that is anything.
    fn tagged(&mut self, table: Table<'_>, field: (Name, Item<'_>), depth: usize) -> Result<bool> {
        let reply = self.host.reply();
        match field {
            (Name::Err, Item::String(message)) if depth == 0 => {
                let is_true = |value: Item<'_>| Ok(matches!(value, Item::Boolean(true)));
                let is_counted = table.field(self.starter.key(Name::IsCounted), is_true)?;
                return Err(Failure { is_counted, ..Failure::new(lossy(message)) });
            }
            (Name::Err, Item::String(message)) => reply.error(lossy(message)),
            (Name::Ok, Item::String(status)) => reply.status(one_line(status)),
            (Name::Double, Item::Number(number)) => reply.double(number),
            (Name::BigNumber, Item::String(digits)) => reply.big_number(&one_line(digits)),
            (Name::Verbatim, Item::Table(fields)) => return self.verbatim(fields),
            (Name::Map, Item::Table(map)) => {
                reply.map(count_entries(map)?);
                map.for_each(|key, value| {
                    self.value(key, depth + 1).and_then(|()| self.value(value, depth + 1))
                })?;
            }
            (Name::Set, Item::Table(set)) => {
                reply.set(count_entries(set)?);
                set.for_each(|member, _| self.value(member, depth + 1))?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn verbatim(&mut self, fields: Table<'_>) -> Result<bool> {
        fields.field(self.starter.key(Name::Format), |format| {
            fields.field(self.starter.key(Name::String), |text| {
                let (Item::String(format), Item::String(text)) = (format, text) else {
                    return Ok(false);
                };
                let mut padded = *b"   ";
                padded.iter_mut().zip(format).for_each(|(to, from)| *to = *from);
                self.host.reply().verbatim_as(padded, text);
                Ok(true)
            })
        })
    }
}

fn one_line(text: &[u8]) -> Cow<'_, [u8]> {
    let is_break = |byte: &u8| matches!(byte, b'\r' | b'\n');
    if !text.iter().any(is_break) {
        return text.into();
    }
    text.iter().map(|byte| if is_break(byte) { b' ' } else { *byte }).collect()
}

fn count_entries(table: Table<'_>) -> Result<usize> {
    let mut count = 0;
    table.for_each(|_, _| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}
