//! One library, and running its code to learn its functions.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use super::{
    Failure, Host, STACK_BYTES, ScriptFlags,
    register::{Registered, Registry},
    vm::{Code, Vm},
};
use crate::{
    journal::Targets,
    resp::{Args, Reply},
};

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Arc<Function>>,
}

pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub program: Program,
}

/// A function, ready to run.
pub struct Program {
    vm: Arc<Vm>,
    code: Code,
}

impl Program {
    /// Writes the result to the host's reply. After a failure, what was written is to be taken back.
    pub fn run(
        &self,
        name: &str,
        keys_and_args: (Args<'_>, Args<'_>),
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        self.vm.take_for(host)?.run((name, &self.code), keys_and_args, host, memory_limit)
    }
}

/// The default is none, for a library that was accepted before under limits that we do not know.
#[derive(Clone, Copy, Default)]
pub struct LoadLimits {
    pub time: Option<Duration>,
    pub memory_bytes: usize,
}

/// It runs on a thread of its own, since those that read files and primaries have small stacks.
pub fn functions_of(
    vm: &Arc<Vm>,
    code: &[u8],
    limits: LoadLimits,
) -> Result<Vec<Function>, String> {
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
        program: Program { vm: vm.clone(), code: callback },
    };
    Ok(registry.functions.into_iter().map(finish).collect())
}

fn run(vm: &Vm, code: &[u8], limits: LoadLimits) -> Result<Registry, String> {
    let mut turn = vm.take();
    let code = turn
        .compile("@user_function", code, limits.memory_bytes)
        .map_err(|problem| format!("Error compiling function: {problem}"))?;
    let deadline = limits.time.map(|time| Instant::now() + time);
    let (mut host, mut registry) =
        (Timer { deadline, reply: Reply::default() }, Registry::default());
    registry
        .fill(|| turn.run_as_library(&code, &mut host, limits.memory_bytes))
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

    fn poll(&mut self) -> Result<(), &'static str> {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Err("FUNCTION LOAD timeout") } else { Ok(()) }
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }
}
