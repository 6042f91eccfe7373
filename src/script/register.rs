//! `redis.register_function`, which a library's code calls.

use std::collections::BTreeMap;

use mlua::{Lua, RegistryKey, Result, Table, Value};
use scoped_tls_hkt::scoped_thread_local;

use super::{ScriptFlags, failure::refusal, libraries, native::Arguments, shebang::valid_name};

/// The names and descriptions of one library, which Lua's limit does not cover.
const MAX_REGISTERED_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Registry {
    pub functions: BTreeMap<String, Registered>,
    bytes: usize,
}

pub struct Registered {
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub callback: RegistryKey,
}

scoped_thread_local!(static mut REGISTRY: Registry);

impl Registry {
    /// Takes in what `library` registers on this thread.
    pub fn fill<R>(&mut self, library: impl FnOnce() -> R) -> R {
        REGISTRY.set(self, library)
    }
}

/// `redis`, as a library sees it while it loads.
pub fn api(lua: &Lua) -> Result<Table> {
    let api = libraries::basic_api(lua)?;
    api.define("register_function", register_function)?;
    Ok(api.table)
}

#[derive(Default)]
struct Request {
    name: Option<Vec<u8>>,
    callback: Option<mlua::Function>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

fn register_function(args: &Arguments<'_>) -> Result<()> {
    if !REGISTRY.is_set() {
        return Err(refusal(
            "server.register_function can only be called on FUNCTION LOAD command",
        ));
    }
    let Request { name, callback, description, flags } = parse_request(args)?;
    let missing = |what| refusal(&format!("server.register_function must get a {what} argument"));
    let name = name.ok_or_else(|| missing("function name"))?;
    let callback = args.lua.create_registry_value(callback.ok_or_else(|| missing("callback"))?)?;
    let name = valid_name(&name).map_err(refusal)?;
    REGISTRY.with(|registry| {
        registry.bytes += name.len() + description.as_ref().map_or(0, Vec::len);
        if registry.bytes > MAX_REGISTERED_BYTES {
            return Err(refusal("The names and descriptions of the functions are too long"));
        }
        if registry.functions.contains_key(&name) {
            return Err(refusal("Function already exists in the library"));
        }
        registry.functions.insert(name, Registered { description, flags, callback });
        Ok(())
    })
}

fn parse_request(args: &Arguments<'_>) -> Result<Request> {
    let (lua, mut request) = (args.lua, Request::default());
    match (args.len(), args.get(1)) {
        (1, Some(Value::Table(named))) => {
            named.for_each(|key, value| request.set_named(lua, key, value))?;
        }
        (1, _) => {
            return Err(refusal(
                "calling server.register_function with a single argument is only applicable to \
                 Lua table (representing named arguments).",
            ));
        }
        (2, _) => {
            request.name = Some(string(lua, args.values[0].clone(), "first argument")?);
            request.callback = Some(function(args.values[1].clone(), "second argument")?);
        }
        _ => return Err(refusal("wrong number of arguments to server.register_function")),
    }
    Ok(request)
}

impl Request {
    fn set_named(&mut self, lua: &Lua, key: Value, value: Value) -> Result<()> {
        let key = lua.coerce_string(key)?.ok_or_else(|| {
            refusal("named argument key given to server.register_function is not a string")
        })?;
        match &*key.as_bytes().to_ascii_lowercase() {
            b"function_name" => {
                self.name = Some(string(lua, value, "function_name argument given")?)
            }
            b"description" => {
                self.description = Some(string(lua, value, "description argument given")?)
            }
            b"callback" => self.callback = Some(function(value, "callback argument given")?),
            b"flags" => self.flags = flags(&value)?,
            _ => return Err(refusal("unknown argument given to server.register_function")),
        }
        Ok(())
    }
}

fn must_be(argument: &str, kind: &str) -> mlua::Error {
    refusal(&format!("{argument} to server.register_function must be a {kind}"))
}

fn string(lua: &Lua, value: Value, argument: &str) -> Result<Vec<u8>> {
    Ok(lua.coerce_string(value)?.ok_or_else(|| must_be(argument, "string"))?.as_bytes().to_vec())
}

fn function(value: Value, argument: &str) -> Result<mlua::Function> {
    value.as_function().cloned().ok_or_else(|| must_be(argument, "function"))
}

fn flags(value: &Value) -> Result<ScriptFlags> {
    let wrong_type = || must_be("flags argument", "table representing function flags");
    let (names, mut flags) = (value.as_table().ok_or_else(wrong_type)?, ScriptFlags::empty());
    for index in 1.. {
        let flag = match names.raw_get(index)? {
            Value::Nil => break,
            Value::String(name) => ScriptFlags::named(&name.as_bytes().to_ascii_lowercase()),
            _ => None,
        };
        flags |= flag.ok_or_else(|| refusal("unknown flag given"))?;
    }
    Ok(flags)
}
