//! `cmsgpack`.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use rmp::{Marker, encode};

use crate::script::{
    memory,
    native::{Arguments, MAX_RESULTS, Module},
    run::Output,
};

/// A table that lies this deep is packed as nil, which also ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 400;

pub fn module(lua: &Lua) -> Result<Table> {
    let module = Module::new(lua)?;
    module.define("pack", pack)?;
    module.define("unpack", |args| unpack(args, 0, 0))?;
    module.define("unpack_one", |args| unpack(args, 1, args.integer_or(2, 0)?))?;
    module.define("unpack_limit", |args| unpack(args, args.integer(2)?, args.integer_or(3, 0)?))?;
    module.table.raw_set("_NAME", "cmsgpack")?;
    Ok(module.table)
}

fn pack(args: &Arguments<'_>) -> Result<LuaString> {
    if args.len() == 0 {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut out = Output::new()?;
    args.values.iter().try_for_each(|value| put_value(&mut out, value, 0))?;
    memory::string(args.lua, &out.bytes)
}

fn written<T, E: Into<std::io::Error>>(result: std::result::Result<T, E>) -> Result<()> {
    result.map(drop).map_err(|error| Error::external(error.into()))
}

fn length(len: usize) -> Result<u32> {
    len.try_into().map_err(|_| Error::runtime("a value is too long for MessagePack"))
}

fn put_value(out: &mut Output, value: &Value, depth: usize) -> Result<()> {
    out.admit(value.as_string().map_or(0, |text| text.as_bytes().len()))?;
    let bytes = &mut out.bytes;
    match *value {
        Value::Boolean(truth) => written(encode::write_bool(bytes, truth)),
        Value::Integer(integer) => written(encode::write_sint(bytes, integer)),
        Value::Number(0.0) => written(encode::write_sint(bytes, 0)),
        Value::Number(number) if f64::from(number as f32) == number => {
            written(encode::write_f32(bytes, number as f32))
        }
        Value::Number(number) => written(encode::write_f64(bytes, number)),
        Value::String(ref text) => {
            let text = text.as_bytes();
            written(encode::write_str_len(bytes, length(text.len())?)).map(|()| out.put(&text))
        }
        Value::Table(ref table) if depth < MAX_PACKED_DEPTH => put_table(out, table, depth + 1),
        _ => written(encode::write_nil(bytes)),
    }
}

/// A table is an array if its keys are 1 to n.
fn put_table(out: &mut Output, table: &Table, depth: usize) -> Result<()> {
    let (mut len, mut highest) = (0, 0);
    table.for_each(|key: Value, _: Value| {
        let index = key.as_usize().filter(|&index| index > 0);
        (len, highest) = (len + 1, highest.max(index.unwrap_or(usize::MAX)));
        Ok(())
    })?;
    if highest == len {
        written(encode::write_array_len(&mut out.bytes, length(len)?))?;
        return (1..=len).try_for_each(|index| put_value(out, &table.raw_get(index)?, depth));
    }
    written(encode::write_map_len(&mut out.bytes, length(len)?))?;
    table.for_each(|key, value| {
        put_value(out, &key, depth).and_then(|()| put_value(out, &value, depth))
    })
}

/// Unless both numbers are 0, the first result is the offset to go on from, or -1 at the end.
fn unpack(args: &Arguments<'_>, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = args.string(1)?.as_bytes();
    let (Ok(limit), Ok(offset)) = (usize::try_from(limit), usize::try_from(offset)) else {
        let problem =
            format!("Invalid request to unpack with offset of {offset} and limit of {limit}.");
        return Err(args.error(problem));
    };
    let rest = input.get(offset..).ok_or_else(|| {
        args.error(format!("Start offset {offset} greater than input length {}.", input.len()))
    })?;
    let (mut reader, mut values) = (Reader { args, rest }, MultiValue::new());
    let takes_all = limit == 0 && offset == 0;
    while !reader.rest.is_empty() && (takes_all || values.len() < limit) {
        if values.len() == MAX_RESULTS {
            return Err(args.error(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        values.push_back(memory::decoded(args.lua, reader.rest, || reader.value(0))?);
    }
    if !takes_all {
        let next =
            if reader.rest.is_empty() { -1 } else { (input.len() - reader.rest.len()) as i64 };
        values.push_front(Value::Integer(next));
    }
    Ok(values)
}

struct Reader<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_UNPACKED_DEPTH {
            return Err(self.args.error("Too many nested data structures in input."));
        }
        let number = |number: f64| Ok(Value::Number(number));
        match Marker::from_u8(self.unsigned(1)? as u8) {
            Marker::Null => Ok(Value::Nil),
            Marker::True => Ok(Value::Boolean(true)),
            Marker::False => Ok(Value::Boolean(false)),
            Marker::FixPos(small) => number(small.into()),
            Marker::FixNeg(small) => number(small.into()),
            Marker::U8 => number(self.unsigned(1)? as f64),
            Marker::U16 => number(self.unsigned(2)? as f64),
            Marker::U32 => number(self.unsigned(4)? as f64),
            Marker::U64 => number(self.unsigned(8)? as f64),
            Marker::I8 => number((self.unsigned(1)? as i8).into()),
            Marker::I16 => number((self.unsigned(2)? as i16).into()),
            Marker::I32 => number((self.unsigned(4)? as i32).into()),
            Marker::I64 => number(self.unsigned(8)? as i64 as f64),
            Marker::F32 => number(f32::from_bits(self.unsigned(4)? as u32).into()),
            Marker::F64 => number(f64::from_bits(self.unsigned(8)?)),
            Marker::FixStr(len) => self.string(len.into()),
            Marker::Str8 => self.unsigned(1).and_then(|len| self.string(len)),
            Marker::Str16 => self.unsigned(2).and_then(|len| self.string(len)),
            Marker::Str32 => self.unsigned(4).and_then(|len| self.string(len)),
            Marker::FixArray(len) => self.array(len.into(), depth),
            Marker::Array16 => self.unsigned(2).and_then(|len| self.array(len, depth)),
            Marker::Array32 => self.unsigned(4).and_then(|len| self.array(len, depth)),
            Marker::FixMap(len) => self.map(len.into(), depth),
            Marker::Map16 => self.unsigned(2).and_then(|len| self.map(len, depth)),
            Marker::Map32 => self.unsigned(4).and_then(|len| self.map(len, depth)),
            _ => Err(self.args.error("Bad data format in input.")),
        }
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| self.args.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn string(&mut self, len: u64) -> Result<Value> {
        self.args.lua.create_string(self.take(len as usize)?).map(Value::String)
    }

    fn array(&mut self, len: u64, depth: usize) -> Result<Value> {
        let array = self.args.lua.create_table()?;
        (1..=len).try_for_each(|index| array.raw_set(index, self.value(depth + 1)?))?;
        Ok(Value::Table(array))
    }

    fn map(&mut self, len: u64, depth: usize) -> Result<Value> {
        let map = self.args.lua.create_table()?;
        (0..len).try_for_each(|_| map.raw_set(self.value(depth + 1)?, self.value(depth + 1)?))?;
        Ok(Value::Table(map))
    }
}
