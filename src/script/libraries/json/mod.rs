//! `cjson`. Its strings are bytes and its errors are part of its interface, so no crate fits.

mod decode;
mod encode;
mod settings;

use std::{ops::RangeInclusive, sync::Arc};

use mlua::{IntoLuaMulti, Lua, Result, Table, Value};
use parking_lot::Mutex;
use settings::{DEFAULTS, MAX_DEPTH, NonFinite, Settings};
pub use settings::{LocalSettings, SharedSettings};

use crate::script::{
    memory,
    native::{Arguments, Module},
    text::lossy,
};

const MAX_SETTING: usize = i32::MAX as usize;

struct Instance<'a> {
    module: Module<'a>,
    settings: Arc<Mutex<Settings>>,
}

impl Instance<'_> {
    fn define<R: IntoLuaMulti + 'static>(
        &self,
        name: &'static str,
        body: fn(&Arguments<'_>, &mut Settings) -> Result<R>,
    ) -> Result<()> {
        let settings = self.settings.clone();
        self.module.define(name, move |args| body(args, &mut settings.lock()))
    }
}

pub fn module(lua: &Lua, settings: &LocalSettings) -> Result<Table> {
    instance(lua, settings.own.clone())
}

fn instance(lua: &Lua, settings: Arc<Mutex<Settings>>) -> Result<Table> {
    let json = Instance { module: Module::new(lua)?, settings };
    json.define("encode", |args, it| encode::encode(args, only_argument(args)?, it))?;
    json.define("decode", |args, it| {
        only_argument(args)?;
        let text = args.string(1)?.as_bytes();
        memory::decoded(args.lua, &text, || decode::decode(args, &text, it))
    })?;
    json.define("encode_sparse_array", |args, it| {
        Ok((
            switch(args, &mut it.converts_sparse)?,
            integer(args, 2, &mut it.sparse_ratio, 0..=MAX_SETTING)?,
            integer(args, 3, &mut it.sparse_safe, 0..=MAX_SETTING)?,
        ))
    })?;
    json.define("encode_max_depth", |args, it| {
        integer(args, 1, &mut it.encode_depth, 1..=MAX_SETTING)
    })?;
    json.define("decode_max_depth", |args, it| {
        integer(args, 1, &mut it.decode_depth, 1..=MAX_SETTING)
    })?;
    json.define("encode_number_precision", |args, it| integer(args, 1, &mut it.precision, 1..=14))?;
    json.define("encode_keep_buffer", |args, it| switch(args, &mut it.keeps_buffer))?;
    json.define("decode_invalid_numbers", |args, it| {
        switch(args, &mut it.decodes_invalid_numbers)
    })?;
    json.define("encode_invalid_numbers", encode_invalid_numbers)?;
    json.module.define("new", |args| instance(args.lua, Arc::new(Mutex::new(DEFAULTS))))?;
    let table = json.module.table;
    table.raw_set("null", Value::NULL)?;
    table.raw_set("_NAME", "cjson")?;
    table.raw_set("_VERSION", "2.1.0")?;
    Ok(table)
}

fn only_argument<'a>(args: &'a Arguments<'_>) -> Result<&'a Value> {
    args.values
        .front()
        .filter(|_| args.len() == 1)
        .ok_or_else(|| args.bad(1, "expected 1 argument"))
}

/// Like the others, it changes the setting if it is given a value, and returns it.
fn integer(
    args: &Arguments<'_>,
    position: usize,
    setting: &mut usize,
    range: RangeInclusive<usize>,
) -> Result<usize> {
    let value = usize::try_from(args.integer_or(position, *setting as i64)?).ok();
    *setting = value.filter(|value| range.contains(value)).ok_or_else(|| {
        args.bad(1, format!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    Ok(*setting)
}

fn switch(args: &Arguments<'_>, setting: &mut bool) -> Result<bool> {
    *setting = match args.get(1) {
        None => *setting,
        Some(&Value::Boolean(is_on)) => is_on,
        Some(_) => match &*args.string(1)?.as_bytes() {
            b"on" => true,
            b"off" => false,
            other => return Err(args.bad(1, format!("invalid option '{}'", lossy(other)))),
        },
    };
    Ok(*setting)
}

fn encode_invalid_numbers(args: &Arguments<'_>, settings: &mut Settings) -> Result<Value> {
    settings.non_finite = match args.get(1) {
        None => settings.non_finite,
        Some(Value::String(word)) if word == "null" => NonFinite::Null,
        Some(_) if switch(args, &mut false)? => NonFinite::Written,
        Some(_) => NonFinite::Refused,
    };
    match settings.non_finite {
        NonFinite::Null => args.lua.create_string("null").map(Value::String),
        other => Ok(Value::Boolean(other == NonFinite::Written)),
    }
}
