//! A command's reply as a Lua value.

use mlua::{Error, IntoLua, Lua, Result, Value};

use super::{Failure, memory, text::lossy};

/// The most bytes of Lua values that one byte of a reply becomes. An empty error is the worst case.
const MAX_GROWTH: usize = 128;

/// `reply` is one whole reply of our own making, so it is well formed and not deep.
pub fn value_of(lua: &Lua, reply: &[u8]) -> Result<Value> {
    let parse = || Parser { lua, rest: reply }.value();
    match reply {
        [b':', ..] | b"$-1\r\n" => parse(),
        _ => memory::make_values(lua, reply.len().saturating_mul(MAX_GROWTH), parse),
    }
}

struct Parser<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

fn malformed() -> Error {
    Error::runtime("a command's reply cannot be read")
}

fn parse<T: std::str::FromStr>(text: &[u8]) -> Result<T> {
    lossy(text).parse().map_err(|_| malformed())
}

impl<'a> Parser<'a> {
    fn value(&mut self) -> Result<Value> {
        let lua = self.lua;
        let line = self.take(memchr::memchr(b'\r', self.rest).ok_or_else(malformed)?)?;
        match line.split_first().ok_or_else(malformed)? {
            (b'$' | b'*', b"-1") => Ok(Value::Boolean(false)),
            (b'$', len) => lua.create_string(self.take(parse(len)?)?).map(Value::String),
            (b':', integer) => parse(integer).map(Value::Integer),
            (b'+', status) => self.tagged("ok", lua.create_string(status)?),
            (b'-', message) => Failure::of_command(message).to_table(lua).map(Value::Table),
            (b'*' | b'>', len) => self.array(parse(len)?),
            (b'_', _) => Ok(Value::Nil),
            (b'#', truth) => Ok(Value::Boolean(truth == b"t")),
            (b',', number) => self.tagged("double", parse::<f64>(number)?),
            (b'(', digits) => self.tagged("big_number", lua.create_string(digits)?),
            (b'=', len) => self.verbatim(parse(len)?),
            (b'%', len) => self.entries("map", parse(len)?, Self::value),
            (b'~', len) => self.entries("set", parse(len)?, |_| Ok(Value::Boolean(true))),
            // Scripts are not shown attributes.
            (b'|', len) => self.entries("map", parse(len)?, Self::value).and_then(|_| self.value()),
            _ => Err(malformed()),
        }
    }

    /// Also passes the line break that follows.
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len).ok_or_else(malformed)?;
        self.rest = rest.get(2..).ok_or_else(malformed)?;
        Ok(taken)
    }

    fn tagged(&self, tag: &str, value: impl IntoLua) -> Result<Value> {
        self.lua.create_table_from([(tag, value)]).map(Value::Table)
    }

    fn array(&mut self, len: usize) -> Result<Value> {
        let array = self.lua.create_table_with_capacity(len, 0)?;
        (1..=len).try_for_each(|index| array.raw_set(index, self.value()?))?;
        Ok(Value::Table(array))
    }

    fn entries(
        &mut self,
        tag: &str,
        len: usize,
        value: fn(&mut Self) -> Result<Value>,
    ) -> Result<Value> {
        let entries = self.lua.create_table_with_capacity(0, len)?;
        (0..len).try_for_each(|_| entries.raw_set(self.value()?, value(self)?))?;
        self.tagged(tag, entries)
    }

    fn verbatim(&mut self, len: usize) -> Result<Value> {
        let (format, text) = self.take(len)?.split_at_checked(4).ok_or_else(malformed)?;
        let (format, text) = (self.lua.create_string(&format[..3])?, self.lua.create_string(text)?);
        let fields = self.lua.create_table_from([("string", text), ("format", format)])?;
        self.tagged("verbatim_string", fields)
    }
}
