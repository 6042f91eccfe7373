//! A Lua state with its sandbox, and running code in it.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use mlua::{
    Function, HookTriggers, IntoLuaMulti, Lua, LuaOptions, RegistryKey, StdLib, Table, Value,
    VmState, chunk::ChunkMode,
};
use parking_lot::Mutex;

use super::{
    Failure, Host,
    failure::{self, SANDBOX, text_of},
    libraries, register,
    run::{self, Run, State},
    to_reply,
};
use crate::resp::Args;

/// The stack that a thread needs to run scripts. Lua nests 200 calls through C, and `string.gsub`
/// takes 9 KiB for each. On top of those may come a pattern, or the walk of a deep table.
pub const STACK_BYTES: usize = 16 << 20;
/// Between two polls of the host. They take some 50 µs.
const INSTRUCTIONS_PER_POLL: u32 = 10_000;
/// The bound on a reply or an encoding where Lua's memory has none.
const DEFAULT_MAX_OUTPUT_BYTES: usize = 4 << 30;

/// Lua's own collector keeps up with a state below this.
const SMALL_STATE_BYTES: usize = 1 << 20;

/// What a state is for. Scripts and functions do not share one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Scripts,
    Functions,
}

pub struct Vm {
    lua: Lua,
    globals: Table,
    /// They return whether the code ran to its end, and then its result or its error.
    start_program: Function,
    start_library: Function,
    state: Mutex<State>,
    /// What the last full collection left.
    alive_bytes: AtomicUsize,
}

/// A script or a function, ready to run.
pub struct Program {
    vm: Arc<Vm>,
    /// A `Function` would take one of mlua's 8,000 references.
    function: RegistryKey,
}

impl Vm {
    /// Makes a state only when it is first needed.
    pub fn get_or_start(
        slot: &mut Option<Arc<Self>>,
        purpose: Purpose,
    ) -> Result<Arc<Self>, String> {
        match slot {
            Some(vm) => Ok(vm.clone()),
            None => {
                let vm = Self::new(purpose).map_err(|error| text_of(&error))?;
                Ok(slot.insert(Arc::new(vm)).clone())
            }
        }
    }

    fn new(purpose: Purpose) -> mlua::Result<Self> {
        let standard = StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::OS;
        let lua = Lua::new_with(standard, LuaOptions::default())?;
        // A script that is being stopped catches no error.
        let caught = |lua: &Lua, error| {
            run::check_not_stopped().and_then(|()| failure::as_lua_value(lua, error))
        };
        let native = lua.create_table_from([
            ("caught", lua.create_function(caught)?),
            ("uncaught", lua.create_function(failure::as_failure)?),
            ("is_stopped", lua.create_function(|_, ()| Ok(run::check_not_stopped().is_err()))?),
            ("poll", lua.create_function(|_, ()| run::poll())?),
        ])?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name(format!("={SANDBOX}"));
        let (globals, starters): (Table, Table) =
            sandbox.call((native, libraries::all(&lua)?, register::api(&lua)?))?;
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL);
        lua.set_global_hook(triggers, |_, _| run::poll().map(|()| VmState::Continue))?;
        let starter = if purpose == Purpose::Scripts { "script" } else { "callback" };
        let (start_program, start_library) = (starters.get(starter)?, starters.get("library")?);
        let (state, alive_bytes) = Default::default();
        Ok(Self { lua, globals, start_program, start_library, state, alive_bytes })
    }

    pub fn used_memory(&self) -> usize {
        self.lua.used_memory()
    }

    /// Here and below, a `memory_limit` of 0 is none.
    pub fn compile(
        self: &Arc<Self>,
        name: &str,
        code: &[u8],
        memory_limit: usize,
    ) -> Result<Program, String> {
        self.lua.expire_registry_values();
        let chunk = self.lua.load(code).set_name(name).set_mode(ChunkMode::Text);
        let function = self.within(memory_limit, || {
            let function = chunk.set_environment(self.globals.clone()).into_function()?;
            self.lua.create_registry_value(function)
        });
        function.map(|function| self.program(function)).map_err(|error| text_of(&error))
    }

    pub fn program(self: &Arc<Self>, function: RegistryKey) -> Program {
        Program { vm: self.clone(), function }
    }

    /// Lua collects only while it runs, and fails an allocation without collecting first. So garbage
    /// is cleared after the work, once it is half of what was alive or of the room that was left.
    fn within<R>(&self, limit: usize, work: impl FnOnce() -> mlua::Result<R>) -> mlua::Result<R> {
        self.lua.set_memory_limit(limit)?;
        let result = work();
        let alive = self.alive_bytes.load(Ordering::Relaxed);
        let room = if limit == 0 { usize::MAX } else { limit.saturating_sub(alive) };
        if self.lua.used_memory() > alive + alive.max(SMALL_STATE_BYTES).min(room) / 2 {
            self.lua.set_memory_limit(0)?;
            self.lua.gc_collect()?;
            self.alive_bytes.store(self.lua.used_memory(), Ordering::Relaxed);
        }
        result
    }

    fn start(
        &self,
        starter: &Function,
        args: impl IntoLuaMulti,
        run: Run<'_>,
    ) -> mlua::Result<Value> {
        match run.enter(|| starter.call(args))? {
            (true, result) => Ok(result),
            (false, Value::Error(error)) => Err(*error),
            // Lua calls no handler when it is out of memory.
            (false, other) => Err(mlua::Error::runtime(other.to_string()?)),
        }
    }

    fn strings(&self, args: Args<'_>) -> mlua::Result<Table> {
        self.lua.create_sequence_from(args.iter().map(mlua::LuaString::wrap))
    }
}

impl Program {
    /// Writes the result to the host's reply. After a failure, what was written is to be taken back.
    pub fn run(
        &self,
        name: &str,
        (keys, args): (Args<'_>, Args<'_>),
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        let vm = &*self.vm;
        let state = &mut *vm.state.lock();
        state.max_output_bytes =
            if memory_limit == 0 { DEFAULT_MAX_OUTPUT_BYTES } else { memory_limit };
        let outcome = vm.within(memory_limit, || {
            let args = (&self.function, vm.strings(keys)?, vm.strings(args)?);
            let result = vm.start(&vm.start_program, args, Run { host, state })?;
            to_reply::write(&result, host, state)
        });
        outcome.map_err(Failure::from).map_err(|mut failure| {
            if let Some(place) = failure.place.take() {
                failure.message += &format!(" script: {name}, on {place}.");
            }
            failure
        })
    }

    /// Runs the code of a library, which registers its functions.
    pub(super) fn run_as_library(
        &self,
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        let vm = &*self.vm;
        let run = Run { host, state: &mut vm.state.lock() };
        vm.within(memory_limit, || vm.start(&vm.start_library, &self.function, run))?;
        Ok(())
    }
}
