//! Running a library's code, which calls `redis.register_function`.

use std::{collections::BTreeMap, sync::Arc, thread, time::Instant};

use mlua::{Lua, RegistryKey, Result, Table, Value};
use scoped_tls_hkt::scoped_thread_local;

use super::{
    Function, Host, LoadLimits, STACK_BYTES, ScriptFlags, failure::refusal, libraries,
    native::Arguments, shebang::valid_name, vm::Vm,
};
use crate::{
    journal::Targets,
    resp::{Args, Reply},
};

/// The names and descriptions of one library, which Lua's limit does not cover.
const MAX_REGISTERED_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Registry {
    functions: BTreeMap<String, Registered>,
    bytes: usize,
}

struct Registered {
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
    callback: RegistryKey,
}

scoped_thread_local!(static mut REGISTRY: Registry);

/// `redis`, as a library sees it while it loads.
pub fn api(lua: &Lua) -> Result<Table> {
    let api = libraries::basic_api(lua)?;
    api.define("register_function", register_function)?;
    Ok(api.table)
}

/// It runs on a thread of its own, since those that read files and primaries have small stacks.
pub fn functions_of(
    vm: &Arc<Vm>,
    code: &[u8],
    limits: LoadLimits,
) -> std::result::Result<Vec<Function>, String> {
    let builder = thread::Builder::new().name("library".to_owned()).stack_size(STACK_BYTES);
    let registry = thread::scope(|scope| {
        let thread = builder.spawn_scoped(scope, || run(vm, code, limits));
        let joined = thread.map_err(|error| error.to_string())?.join();
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    if registry.functions.is_empty() {
        return Err("No functions registered".to_owned());
    }
    let finish = |(name, Registered { description, flags, callback })| Function {
        name,
        description,
        flags,
        program: vm.program(callback),
    };
    Ok(registry.functions.into_iter().map(finish).collect())
}

fn run(vm: &Arc<Vm>, code: &[u8], limits: LoadLimits) -> std::result::Result<Registry, String> {
    let program = vm
        .compile("@user_function", code, limits.memory_bytes)
        .map_err(|problem| format!("Error compiling function: {problem}"))?;
    let deadline = limits.time.map(|time| Instant::now() + time);
    let (mut host, mut registry) =
        (Timer { deadline, reply: Reply::default() }, Registry::default());
    REGISTRY
        .set(&mut registry, || program.run_as_library(&mut host, limits.memory_bytes))
        .map_err(|failure| format!("Error registering functions: {failure}"))?;
    Ok(registry)
}

/// The host of a library that loads. It offers no commands.
struct Timer {
    deadline: Option<Instant>,
    reply: Reply,
}

impl Host for Timer {
    fn call(&mut self, _: Args<'_>, reply: &mut Reply) {
        reply.error("ERR Commands cannot be called while a library loads");
    }

    fn may_call(&self, _: Args<'_>) -> Option<bool> {
        Some(false)
    }

    fn send_writes_to(&mut self, _: Targets) {}

    fn poll(&mut self) -> std::result::Result<(), &'static str> {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Err("FUNCTION LOAD timeout") } else { Ok(()) }
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }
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
