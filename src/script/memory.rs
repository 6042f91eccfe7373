//! Making Lua values without the cost of the memory limit.

use mlua::{Lua, LuaString, Result};

/// The most bytes of Lua values that one byte of JSON or MessagePack becomes. The worst is an array
/// of one element, where one byte makes a table.
const MAX_GROWTH: usize = 128;

/// `decode` runs no Lua code, and makes values of nothing but `input`.
pub fn decoded<R>(lua: &Lua, input: &[u8], decode: impl FnOnce() -> Result<R>) -> Result<R> {
    make_values(lua, input.len().saturating_mul(MAX_GROWTH), decode)
}

pub fn string(lua: &Lua, text: &[u8]) -> Result<LuaString> {
    const MAX_HEADER_BYTES: usize = 32;
    make_values(lua, text.len() + MAX_HEADER_BYTES, || lua.create_string(text))
}

/// Under a limit, mlua makes each value inside a protected call, which costs several times as much as
/// the value. So the limit is lifted for work that cannot reach it. `work` runs no Lua code, and
/// makes values of no more than `max_bytes`. Lua's table of strings may grow besides.
fn make_values<R>(lua: &Lua, max_bytes: usize, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let limit = lua.set_memory_limit(0)?;
    if lua.used_memory().saturating_add(max_bytes) > limit {
        lua.set_memory_limit(limit)?;
    }
    let result = work();
    lua.set_memory_limit(limit)?;
    result
}
