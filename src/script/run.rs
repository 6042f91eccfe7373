//! The script that is running on this thread, as the functions that it calls reach it.

use std::borrow::Cow;

use mlua::Result;
use scoped_tls_hkt::{ReborrowMut, scoped_thread_local};

use super::{Failure, Host, failure::refusal};
use crate::resp::{OwnedArgs, Protocol, Reply};

/// It is kept from one run to the next, for its buffers.
#[derive(Default)]
pub struct State {
    /// Of the command that is being called.
    pub args: OwnedArgs,
    /// Its protocol is the one that the script has chosen.
    pub reply: Reply,
    /// The reply, if it came in several pieces.
    long_reply: Vec<u8>,
    /// The most that an encoder may make of a table, which can hold itself, or another many times.
    pub max_output_bytes: usize,
    /// Why the script must end. Once this is set, no command runs and no error can be caught.
    stop: Option<&'static str>,
    /// What the handler has made of the last error that reached it.
    pub uncaught: Option<Failure>,
}

impl State {
    /// It stays until [`Self::forget_command`].
    #[inline]
    pub fn whole_reply(&mut self) -> &[u8] {
        if self.reply.buffers().chunks > 0 {
            self.long_reply = self.reply.contiguous().into_owned();
            self.reply.consume(self.reply.len());
        }
        match self.reply.contiguous() {
            Cow::Borrowed(reply) if !reply.is_empty() => reply,
            _ => &self.long_reply,
        }
    }

    /// It comes before each command and after the last, since an error may cut a call short.
    #[inline]
    pub fn forget_command(&mut self) {
        self.args.clear();
        self.reply.consume(self.reply.len());
        self.long_reply = Vec::new();
    }
}

pub struct Run<'a> {
    pub host: &'a mut (dyn Host + 'a),
    pub state: &'a mut State,
}

impl<'a> ReborrowMut<'a> for Run<'_> {
    type Result = Run<'a>;

    fn reborrow_mut(&'a mut self) -> Run<'a> {
        Run { host: self.host, state: self.state }
    }
}

scoped_thread_local!(static mut RUN: for<'a> Run<'a>);

impl Run<'_> {
    /// Makes this the running script for as long as `script` takes.
    pub fn enter<R>(self, script: impl FnOnce() -> R) -> R {
        (self.state.stop, self.state.reply.protocol) = (None, Protocol::Resp2);
        let result = RUN.set(Run { host: self.host, state: self.state }, script);
        self.state.forget_command();
        self.state.uncaught = None;
        result
    }

    /// Polls the host.
    #[inline]
    pub fn reason_to_stop(&mut self) -> Option<&'static str> {
        self.state.stop = self.state.stop.or_else(|| self.host.poll().err());
        self.state.stop
    }
}

/// `work` runs no Lua code, and does not come back here.
pub fn with<R>(work: impl FnOnce(Run<'_>) -> Result<R>) -> Result<R> {
    if RUN.is_set() { RUN.with(work) } else { Err(refusal("no script is running")) }
}

pub fn poll() -> Result<()> {
    with(|mut run| run.reason_to_stop().map_or(Ok(()), |reason| Err(refusal(reason))))
}

pub fn check_not_stopped() -> Result<()> {
    with(|run| run.state.stop.map_or(Ok(()), |reason| Err(refusal(reason))))
}

/// Counts the steps of a walk over Lua's values, during which no hook fires.
#[derive(Default)]
pub struct Steps(u32);

impl Steps {
    const BETWEEN_POLLS: u32 = 1024;

    pub fn is_poll_due(&mut self) -> bool {
        self.0 = (self.0 + 1) % Self::BETWEEN_POLLS;
        self.0 == 0
    }
}

/// What an encoder has written.
pub struct Output {
    pub bytes: Vec<u8>,
    max_bytes: usize,
    steps: Steps,
}

impl Output {
    pub fn new() -> Result<Self> {
        let max_bytes = with(|run| Ok(run.state.max_output_bytes))?;
        Ok(Self { bytes: Vec::new(), max_bytes, steps: Steps::default() })
    }

    /// Comes before each value. `bytes` is what it takes, give or take a few.
    pub fn admit(&mut self, bytes: usize) -> Result<()> {
        if self.bytes.len().saturating_add(bytes) > self.max_bytes {
            return Err(mlua::Error::MemoryError(String::new()));
        }
        if self.steps.is_poll_due() { poll() } else { Ok(()) }
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }
}
