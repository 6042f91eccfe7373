//! Running a script or a function. It holds every shard, and runs on its connection's thread.

mod host;
mod supervisor;

use std::sync::atomic::AtomicBool;

use host::ScriptHost;
pub use supervisor::Supervisor;

use super::{
    admit::{Memory, Needs},
    context::Context,
    error::{Error, Result},
    row::Flags,
};
use crate::{
    keyspace::Conditions,
    resp::Args,
    script::{Program, ScriptCache, ScriptFlags},
};

#[derive(Default)]
pub struct Scripting {
    pub cache: ScriptCache,
    pub supervisor: Supervisor,
    /// For DEBUG: scripts may call most of the commands that are marked `noscript`.
    pub allows_any_command: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Script,
    Function,
}

/// A call of EVAL, FCALL or their like.
pub struct Invocation<'a> {
    pub kind: Kind,
    pub name: &'a str,
    /// `None` for a script with no shebang.
    pub flags: Option<ScriptFlags>,
    pub program: &'a Program,
    /// The whole request.
    pub args: Args<'a>,
    pub key_count: usize,
}

/// Checks the number in `args[2]`.
pub fn key_count(count: i64, args: Args<'_>) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= args.skip(3).len() => Ok(count),
        Ok(_) => Err(Error::other("Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::other("Number of keys can't be negative")),
    }
}

/// What a script with these flags asks of the server before it starts.
pub fn needs(flags: Option<ScriptFlags>, args: Args<'_>) -> Needs {
    let read = Needs::of(Flags::empty());
    let possible_write = Needs { obstacles: Conditions::HOLDING_WRITES, memory: Memory::Wanted };
    let Some(flags) = flags else {
        let is_read_only = args[0][args[0].len() - 3..].eq_ignore_ascii_case(b"_ro");
        return if is_read_only { read } else { read.and(possible_write) };
    };
    let mut needs = match flags {
        _ if flags.contains(ScriptFlags::NO_WRITES) => read,
        _ if flags.contains(ScriptFlags::ALLOW_OOM) => Needs::of(Flags::WRITE).and(possible_write),
        _ => Needs::of(Flags::WRITE | Flags::DENYOOM),
    };
    needs.obstacles.set(Conditions::STALE, !flags.contains(ScriptFlags::ALLOW_STALE));
    needs
}

impl Invocation<'_> {
    pub fn run(&self, cx: &mut Context<'_>) -> Result {
        self.check_flags(cx)?;
        let (rest, memory_limit) = (self.args.skip(3), cx.client.config.scripts.memory_limit);
        let arguments = (rest.take(self.key_count), rest.skip(self.key_count));
        let mut host = ScriptHost::new(cx, self);
        let result = self.program.run(self.name, arguments, &mut host, memory_limit);
        host.finish();
        result.map_err(|failure| Error::Script(Box::new(failure)))
    }

    fn check_flags(&self, cx: &Context<'_>) -> Result {
        let Some(flags) = self.flags else { return Ok(()) };
        if flags.contains(ScriptFlags::NO_CLUSTER) && cx.engine.cluster.is_some() {
            return Err(Error::other("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        if cx.command.flags.contains(Flags::READONLY) && !flags.contains(ScriptFlags::NO_WRITES) {
            return Err(Error::other(
                "Can not execute a script with write flag using *_ro command.",
            ));
        }
        Ok(())
    }
}
