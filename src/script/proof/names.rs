//! What the names in the sandbox stand for. A global or a field of `redis` that is not listed here
//! ends the proof. `_G`, `load` and `loadstring` must never be listed, since they lead to all the rest.

use super::value::{Builtin, Value};

const SCALAR: Value<'_> = Value::Builtin(Builtin::Scalar);

pub fn global(name: &[u8]) -> Option<Value<'_>> {
    Some(match str::from_utf8(name).ok()? {
        "KEYS" => Value::KeyTable,
        "redis" | "server" => Value::Api,
        "tonumber" | "tostring" | "type" => SCALAR,
        "unpack" => Value::Builtin(Builtin::Unpack),
        "ipairs" | "pairs" => Value::Builtin(Builtin::Iterate),
        "next" => Value::Builtin(Builtin::Step),
        "pcall" => Value::Builtin(Builtin::Protect),
        "bit" | "cjson" | "cmsgpack" | "math" | "string" | "struct" | "table" => {
            Value::Library(name)
        }
        "ARGV" | "_VERSION" | "assert" | "collectgarbage" | "coroutine" | "error" | "gcinfo"
        | "getmetatable" | "os" | "rawequal" | "rawget" | "rawset" | "select" | "setmetatable"
        | "xpcall" => Value::Other,
        _ => return None,
    })
}

pub fn api_field(name: &[u8]) -> Option<Value<'static>> {
    Some(match str::from_utf8(name).ok()? {
        "call" | "pcall" => Value::Caller,
        "error_reply" | "sha1hex" | "status_reply" => SCALAR,
        "acl_check_cmd" | "breakpoint" | "debug" | "log" | "replicate_commands" | "set_repl"
        | "setresp" | "LOG_DEBUG" | "LOG_NOTICE" | "LOG_VERBOSE" | "LOG_WARNING"
        | "REDIS_VERSION" | "REDIS_VERSION_NUM" | "REPL_ALL" | "REPL_AOF" | "REPL_NONE"
        | "REPL_REPLICA" | "REPL_SLAVE" | "SERVER_NAME" => Value::Other,
        _ => return None,
    })
}

pub fn library_field(library: &[u8], name: &[u8]) -> Value<'static> {
    let scalars: &[&str] = match library {
        b"bit" => &["band", "bnot", "bor", "bxor", "lshift", "rshift", "tobit", "tohex"],
        b"cjson" => &["decode", "encode"],
        b"cmsgpack" | b"struct" => &["pack"],
        b"math" => {
            &["abs", "ceil", "exp", "floor", "fmod", "log", "max", "min", "pow", "random", "sqrt"]
        }
        b"string" => &["char", "format", "len", "lower", "rep", "reverse", "sub", "upper"],
        b"table" => &["concat", "getn", "maxn"],
        _ => &[],
    };
    if scalars.iter().any(|scalar| scalar.as_bytes() == name) { SCALAR } else { Value::Other }
}
