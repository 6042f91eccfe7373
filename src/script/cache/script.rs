//! One cached script.

use std::sync::{Arc, OnceLock};

use super::{
    examiner::{CHUNK_NAME, Examined, Facts, compile_error},
    seats::{Seat, Seats},
};
use crate::{
    resp::Args,
    script::{failure::Failure, host::Host, sha::Sha, shebang, text::lossy, vm::Code},
};

/// A run writes nothing here, once the script has been compiled for that seat.
pub struct Script {
    pub(super) sha: Sha,
    /// The same, as text.
    name: Box<str>,
    pub source: Arc<[u8]>,
    pub facts: Facts,
    pub(super) code_bytes: usize,
    /// One that is run after a flush has forgotten it still runs on the states from before.
    seats: Arc<Seats>,
    /// By seat.
    copies: Box<[OnceLock<Code>]>,
}

impl Script {
    pub(super) fn new(sha: Sha, source: Arc<[u8]>, examined: Examined, seats: Arc<Seats>) -> Self {
        let Examined { facts, code_bytes } = examined;
        let copies = (0..seats.count()).map(|_| OnceLock::new()).collect();
        Self { sha, name: lossy(&sha).into(), source, facts, code_bytes, seats, copies }
    }

    pub fn sha(&self) -> &str {
        &self.name
    }

    /// As [`super::ScriptCache::free_seat`], with no lock.
    pub fn free_seat(&self, at: usize) -> Option<Seat> {
        self.seats.free(at)
    }

    /// Writes the result to the host's reply. After a failure, what was written is to be taken back.
    /// While another script has the seat, it waits and polls the host. A `memory_limit` of 0 is none.
    pub fn run(
        &self,
        seat: Seat,
        keys_and_args: (Args<'_>, Args<'_>),
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        let mut turn = self.seats.vm(seat).map_err(Failure::generic)?.take_for(host)?;
        let copy = &self.copies[seat.index()];
        let code = match copy.get() {
            Some(code) => code,
            None => {
                let code = turn.compile(CHUNK_NAME, shebang::split(&self.source).1, memory_limit);
                let code = code.map_err(|problem| Failure::generic(compile_error(&problem)))?;
                copy.get_or_init(|| code)
            }
        };
        turn.run((self.sha(), code), keys_and_args, host, memory_limit)
    }
}
