//! Whether the server is fit to serve, for those who cannot log in to ask.

use super::{admit::check_obstacles, state::Engine};
use crate::{
    resp::OwnedArgs,
    spec::{Error, Result},
};

/// What keeps the PING of an authenticated client from getting PONG at once, if anything does.
pub fn why_ping_fails(engine: &Engine) -> Option<String> {
    check_ping(engine).err().map(|error| error.to_string())
}

/// It reads PING's own row, so a condition that is added there counts here too.
fn check_ping(engine: &Engine) -> Result {
    let request: OwnedArgs = ["PING"].iter().collect();
    let ping = engine.catalog.resolve(request.as_args())?;
    let obstacles = engine.keyspace.conditions.get() & ping.needs.obstacles;
    check_obstacles(engine, obstacles)?;
    if obstacles.is_empty() {
        return Ok(());
    }
    Err(Error::other("Every command waits, for CLIENT PAUSE or DEBUG RELOAD"))
}
