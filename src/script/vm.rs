//! A Lua state with its sandbox, and running code in it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use crossbeam::utils::CachePadded;
use mlua::{
    Function, HookTriggers, IntoLuaMulti, Lua, LuaOptions, RegistryKey, StdLib, Table, Value,
    VmState, chunk::ChunkMode,
};
use parking_lot::{Mutex, MutexGuard};

use super::{
    Failure, Host,
    failure::{self, SANDBOX, text_of},
    libraries::{self, LocalSettings, SharedSettings},
    memory, register,
    run::{self, Run, State},
    to_reply,
};
use crate::resp::Args;

/// The stack that a thread needs to run scripts. Lua nests 200 calls through C, and `string.gsub`
/// takes 9 KiB for each. On top of those may come a pattern, or the walk of a deep table.
pub const STACK_BYTES: usize = 16 << 20;
/// Between two polls of the host. They take some 50 µs.
const INSTRUCTIONS_PER_POLL: u32 = 10_000;
/// Between two polls of the host, while another script has the state.
const WAIT_PER_POLL: Duration = Duration::from_micros(500);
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
    machine: CachePadded<Mutex<Machine>>,
    /// What the state held when it was last used.
    used_bytes: AtomicUsize,
}

struct Machine {
    interpreter: Interpreter,
    state: State,
    json_settings: LocalSettings,
    /// What the last full collection left.
    alive_bytes: usize,
}

struct Interpreter {
    lua: Lua,
    globals: Table,
    /// They return whether the code ran to its end, and then its result or its error.
    start_program: Function,
    start_library: Function,
}

/// The sole use of a state. Wherever it takes a `memory_limit`, 0 is none.
pub struct Turn<'a> {
    machine: MutexGuard<'a, Machine>,
    used_bytes: &'a AtomicUsize,
}

/// Compiled code, which only the state that made it can run. A `Function` would take one of mlua's
/// 8,000 references.
pub type Code = RegistryKey;

impl Vm {
    pub fn new(purpose: Purpose, json_settings: Arc<SharedSettings>) -> Result<Self, String> {
        let json_settings = LocalSettings::new(json_settings);
        let interpreter =
            Interpreter::new(purpose, &json_settings).map_err(|error| text_of(&error))?;
        let used_bytes = AtomicUsize::new(interpreter.lua.used_memory());
        let machine =
            Machine { interpreter, state: State::default(), json_settings, alive_bytes: 0 };
        Ok(Self { machine: Mutex::new(machine).into(), used_bytes })
    }

    /// It never waits.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Ordering::Relaxed)
    }

    pub fn is_taken(&self) -> bool {
        self.machine.is_locked()
    }

    pub fn take(&self) -> Turn<'_> {
        Turn { machine: self.machine.lock(), used_bytes: &self.used_bytes }
    }

    /// Polls the host while it waits, and fails if that ends the script.
    pub fn take_for(&self, host: &mut dyn Host) -> Result<Turn<'_>, Failure> {
        loop {
            if let Some(machine) = self.machine.try_lock_for(WAIT_PER_POLL) {
                return Ok(Turn { machine, used_bytes: &self.used_bytes });
            }
            host.poll().map_err(Failure::generic)?;
        }
    }
}

impl Turn<'_> {
    pub fn compile(
        &mut self,
        name: &str,
        code: &[u8],
        memory_limit: usize,
    ) -> Result<Code, String> {
        let compiled = self.within(memory_limit, |Interpreter { lua, globals, .. }, _| {
            lua.expire_registry_values();
            let chunk = lua.load(code).set_name(name).set_mode(ChunkMode::Text);
            lua.create_registry_value(chunk.set_environment(globals.clone()).into_function()?)
        });
        compiled.map_err(|error| text_of(&error))
    }

    /// Writes the result to the host's reply. After a failure, what was written is to be taken back.
    pub fn run(
        &mut self,
        (name, code): (&str, &Code),
        (keys, args): (Args<'_>, Args<'_>),
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        self.machine.json_settings.fetch();
        let outcome = self.within(memory_limit, |interpreter, state| {
            state.max_output_bytes =
                if memory_limit == 0 { DEFAULT_MAX_OUTPUT_BYTES } else { memory_limit };
            let (keys, args) = interpreter.tables(keys, args)?;
            let result =
                start(&interpreter.start_program, (code, keys, args), Run { host, state })?;
            to_reply::write(&result, host, state)
        });
        self.machine.json_settings.publish();
        outcome.map_err(Failure::from).map_err(|mut failure| {
            if let Some(place) = failure.place.take() {
                failure.message += &format!(" script: {name}, on {place}.");
            }
            failure
        })
    }

    /// Runs the code of a library, which registers its functions.
    pub fn run_as_library(
        &mut self,
        code: &Code,
        host: &mut dyn Host,
        memory_limit: usize,
    ) -> Result<(), Failure> {
        self.within(memory_limit, |interpreter, state| {
            start(&interpreter.start_library, code, Run { host, state }).map(drop)
        })?;
        Ok(())
    }

    /// Lua collects only while it runs, and fails an allocation without collecting first. So garbage
    /// is cleared after the work, once it is half of what was alive or of the room that was left.
    fn within<R>(
        &mut self,
        limit: usize,
        work: impl FnOnce(&Interpreter, &mut State) -> mlua::Result<R>,
    ) -> mlua::Result<R> {
        let Machine { interpreter, state, alive_bytes: alive, .. } = &mut *self.machine;
        let lua = &interpreter.lua;
        lua.set_memory_limit(limit)?;
        let result = work(interpreter, state);
        let room = if limit == 0 { usize::MAX } else { limit.saturating_sub(*alive) };
        let mut used = lua.used_memory();
        if used > *alive + room.min(SMALL_STATE_BYTES.max(*alive)) / 2 {
            lua.set_memory_limit(0)?;
            lua.gc_collect()?;
            used = lua.used_memory();
            *alive = used;
        }
        self.used_bytes.store(used, Ordering::Relaxed);
        result
    }
}

impl Interpreter {
    fn new(purpose: Purpose, json_settings: &LocalSettings) -> mlua::Result<Self> {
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
            sandbox.call((native, libraries::all(&lua, json_settings)?, register::api(&lua)?))?;
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL);
        lua.set_global_hook(triggers, |_, _| run::poll().map(|()| VmState::Continue))?;
        let starter = if purpose == Purpose::Scripts { "script" } else { "callback" };
        let (start_program, start_library) = (starters.get(starter)?, starters.get("library")?);
        Ok(Self { lua, globals, start_program, start_library })
    }

    fn tables(&self, keys: Args<'_>, args: Args<'_>) -> mlua::Result<(Table, Table)> {
        /// A string's header and its place in the table, or the table's own header.
        const MAX_OVERHEAD_BYTES: usize = 64;

        let max_bytes = |args: Args<'_>| args.total_bytes() + (args.len() + 1) * MAX_OVERHEAD_BYTES;
        let table =
            |args: Args<'_>| self.lua.create_sequence_from(args.iter().map(mlua::LuaString::wrap));
        memory::make_values(&self.lua, max_bytes(keys) + max_bytes(args), || {
            Ok((table(keys)?, table(args)?))
        })
    }
}

fn start(starter: &Function, args: impl IntoLuaMulti, run: Run<'_>) -> mlua::Result<Value> {
    match run.enter(|| starter.call(args))? {
        (true, result) => Ok(result),
        (false, Value::Error(error)) => Err(*error),
        // Lua calls no handler when it is out of memory.
        (false, other) => Err(mlua::Error::runtime(other.to_string()?)),
    }
}
