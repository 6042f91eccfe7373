//! What a handler works with.

use super::{Client, Engine, row::Command};
use crate::{keyspace::Access, resp::Reply, value::Rules};

pub struct Context<'a> {
    pub engine: &'a Engine,
    pub command: &'static Command,
    pub client: &'a mut Client,
    /// Whatever a handler has written is taken back if it fails.
    pub reply: &'a mut Reply,
    pub db: Access<'a>,
}

impl Context<'_> {
    #[inline]
    pub fn rules(&self) -> Rules {
        Rules { seed: self.db.seed(), limits: self.client.config.compact }
    }
}
