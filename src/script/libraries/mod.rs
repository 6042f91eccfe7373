//! The libraries that Redis adds to Lua's own.

mod api;
mod bit;
mod calls;
mod json;
mod msgpack;
mod random;
mod structs;

pub use api::basic as basic_api;
pub use json::{LocalSettings, SharedSettings};
use mlua::{Lua, Result, Table};

/// By name. What `math` has is laid over Lua's own.
pub fn all(lua: &Lua, json_settings: &LocalSettings) -> Result<Table> {
    lua.create_table_from([
        ("redis", api::full(lua)?),
        ("bit", bit::module(lua)?),
        ("cjson", json::module(lua, json_settings)?),
        ("cmsgpack", msgpack::module(lua)?),
        ("math", random::module(lua)?),
        ("struct", structs::module(lua)?),
    ])
}
