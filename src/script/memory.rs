//! Making Lua values without the cost of the memory limit.

use mlua::{Lua, Result};

/// Under a limit, mlua makes each value inside a protected call, which costs several times as much as
/// the value. So the limit is lifted for work that cannot reach it. `work` runs no Lua code, and
/// makes values of no more than `max_bytes`. Lua's table of strings may grow besides.
pub fn make_values<R>(lua: &Lua, max_bytes: usize, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let limit = lua.set_memory_limit(0)?;
    if lua.used_memory().saturating_add(max_bytes) > limit {
        lua.set_memory_limit(limit)?;
    }
    let result = work();
    lua.set_memory_limit(limit)?;
    result
}
