//! Functions in Rust that take their arguments as Lua's own do.

use std::fmt::Display;

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use super::failure::complaint;

/// A function returns no more values than this. mlua can refer to 8,000 at a time, and needs some
/// for the tables that are being filled.
pub const MAX_RESULTS: usize = 7000;

/// A table that is being filled with functions.
pub struct Module<'a> {
    lua: &'a Lua,
    pub table: Table,
}

impl<'a> Module<'a> {
    pub fn new(lua: &'a Lua) -> Result<Self> {
        Ok(Self { lua, table: lua.create_table()? })
    }

    pub fn define<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Arguments<'_>) -> Result<R> + Send + 'static,
    ) -> Result<()> {
        let call = move |lua: &Lua, values| body(&Arguments { lua, name, values });
        self.table.raw_set(name, self.lua.create_function(call)?)
    }
}

/// They are counted from 1, as in Lua's messages.
pub struct Arguments<'a> {
    pub lua: &'a Lua,
    name: &'static str,
    pub values: MultiValue,
}

impl Arguments<'_> {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// `None` for nil too.
    pub fn get(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    /// A string that reads as a number is one.
    pub fn as_number(&self, position: usize) -> Option<f64> {
        match self.get(position)? {
            text @ Value::String(_) => self.lua.coerce_number(text.clone()).ok()?,
            other => number_of(other),
        }
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        self.as_number(position).ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(|number| number as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        self.get(position).map_or(Ok(default), |_| self.integer(position))
    }

    /// A number is one too.
    pub fn as_string(&self, position: usize) -> Result<Option<LuaString>> {
        self.get(position).map_or(Ok(None), |value| self.lua.coerce_string(value.clone()))
    }

    pub fn string(&self, position: usize) -> Result<LuaString> {
        self.as_string(position)?.ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn bad(&self, position: usize, problem: impl Display) -> Error {
        self.error(format_args!("bad argument #{position} to '{}' ({problem})", self.name))
    }

    pub fn error(&self, text: impl Display) -> Error {
        complaint(self.lua, text)
    }

    fn wrong_type(&self, position: usize, wanted: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{wanted} expected, got {found}"))
    }
}

/// Lua 5.1 has one type of number, which mlua gives as two.
pub fn number_of(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}
