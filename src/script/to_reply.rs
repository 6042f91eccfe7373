//! A script's result as a reply. No metamethod is heeded, so no Lua code runs.

use mlua::{LuaString, Result, Table, Value};

use super::{
    Failure, Host,
    failure::refusal,
    native::number_of,
    run::{State, Steps},
};
use crate::resp::Protocol;

/// A table that lies deeper than this is replaced by an error.
const MAX_DEPTH: usize = 1000;

/// A result that is an error is not written, but returned. After an error, what was written is to be
/// taken back.
pub fn write(result: &Value, host: &mut dyn Host, state: &State) -> Result<()> {
    let max_len = host.reply().len().saturating_add(state.max_output_bytes);
    Writer { host, protocol: state.reply.protocol, max_len, steps: Steps::default() }
        .value(result, 0)
}

struct Writer<'a> {
    host: &'a mut dyn Host,
    /// The script's, which may not be the client's.
    protocol: Protocol,
    max_len: usize,
    steps: Steps,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        if self.steps.is_poll_due() {
            self.host.poll().map_err(refusal)?;
        }
        let reply = self.host.reply();
        if reply.len() > self.max_len || reply.has_overflowed() {
            return Err(refusal("The script's reply is too large"));
        }
        match *value {
            Value::String(ref text) => reply.bulk(&*text.as_bytes()),
            Value::Integer(integer) => reply.integer(integer),
            Value::Number(number) => reply.integer(number as i64),
            Value::Boolean(truth) if self.protocol == Protocol::Resp3 => reply.boolean(truth),
            Value::Boolean(true) => reply.integer(1),
            Value::Table(_) if depth == MAX_DEPTH => reply.error("ERR reached lua stack limit"),
            Value::Table(ref table) => return self.table(table, depth),
            _ => reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Some(failure) = Failure::of_table(table)? {
            if depth == 0 {
                return Err(failure.into());
            }
            self.host.reply().error(failure);
        } else if self.scalar(table)? {
        } else if let Value::Table(map) = table.raw_get("map")? {
            self.host.reply().map(count_entries(&map)?);
            map.for_each(|key, value| {
                self.value(&key, depth + 1).and_then(|()| self.value(&value, depth + 1))
            })?;
        } else if let Value::Table(set) = table.raw_get("set")? {
            self.host.reply().set(count_entries(&set)?);
            set.for_each(|member, _: Value| self.value(&member, depth + 1))?;
        } else {
            let len = count_until_nil(table)?;
            self.host.reply().array(len);
            (1..=len).try_for_each(|index| self.value(&table.raw_get(index)?, depth + 1))?;
        }
        Ok(())
    }

    /// Writes a table that stands for a single value, and tells whether it is one.
    fn scalar(&mut self, table: &Table) -> Result<bool> {
        let reply = self.host.reply();
        if let Value::String(status) = table.raw_get("ok")? {
            reply.status(one_line(&status));
        } else if let Some(number) = number_of(&table.raw_get("double")?) {
            reply.double(number);
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            reply.big_number(&one_line(&digits));
        } else if let Value::Table(fields) = table.raw_get("verbatim_string")?
            && let Value::String(format) = fields.raw_get("format")?
            && let Value::String(text) = fields.raw_get("string")?
        {
            let mut padded = *b"   ";
            padded.iter_mut().zip(&*format.as_bytes()).for_each(|(to, from)| *to = *from);
            reply.verbatim_as(padded, &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}

fn one_line(text: &LuaString) -> Vec<u8> {
    text.as_bytes().iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect()
}

fn count_entries(table: &Table) -> Result<usize> {
    let mut count = 0;
    table.for_each(|_: Value, _: Value| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}

fn count_until_nil(table: &Table) -> Result<usize> {
    let mut len = 0;
    while !table.raw_get::<Value>(len + 1)?.is_nil() {
        len += 1;
    }
    Ok(len)
}
