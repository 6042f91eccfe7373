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
    HookTriggers, Lua, LuaOptions, RegistryKey, StdLib, Table, Value, VmState, chunk::ChunkMode,
};
use parking_lot::{Mutex, MutexGuard};

use super::{
    Failure, Host,
    failure::{self, SANDBOX, text_of},
    libraries::{self, LocalSettings, SharedSettings},
    names::Name,
    register,
    run::{self, Run, State},
    stack::{Inputs, Item, Outcome, Starter},
    text::lossy,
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
    /// What Lua was last told.
    memory_limit: usize,
}

struct Interpreter {
    lua: Lua,
    purpose: Purpose,
    globals: Table,
    /// The tables behind `globals`, by name.
    hidden: Table,
    starter: Starter,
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
        let machine = Machine {
            interpreter,
            state: State::default(),
            json_settings,
            alive_bytes: 0,
            memory_limit: 0,
        };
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
            let inputs = match interpreter.purpose {
                Purpose::Scripts => Inputs::Globals(keys, args),
                Purpose::Functions => Inputs::Parameters(keys, args),
            };
            interpreter.start(code, inputs, Run { host, state }, |result, run| {
                to_reply::write(result, &interpreter.starter, run)
            })
        });
        self.machine.json_settings.publish();
        outcome.map_err(|mut failure| {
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
        self.machine.show("loading_env")?;
        let outcome = self.within(memory_limit, |interpreter, state| {
            interpreter.start(code, Inputs::None, Run { host, state }, |_, _| Ok(()))
        });
        self.machine.show("env")?;
        outcome
    }

    /// Lua collects only while it runs, and fails an allocation without collecting first. So garbage
    /// is cleared after the work, once it is half of what was alive or of the room that was left.
    fn within<R, E: From<mlua::Error>>(
        &mut self,
        limit: usize,
        work: impl FnOnce(&Interpreter, &mut State) -> Result<R, E>,
    ) -> Result<R, E> {
        let machine = &mut *self.machine;
        machine.limit_memory(limit)?;
        let result = work(&machine.interpreter, &mut machine.state);
        let (alive, mut used) = (machine.alive_bytes, machine.interpreter.lua.used_memory());
        let room = if limit == 0 { usize::MAX } else { limit.saturating_sub(alive) };
        if used > alive + room.min(SMALL_STATE_BYTES.max(alive)) / 2 {
            used = machine.collect()?;
        }
        self.used_bytes.store(used, Ordering::Relaxed);
        result
    }
}

impl Machine {
    fn limit_memory(&mut self, limit: usize) -> mlua::Result<()> {
        if limit != self.memory_limit {
            self.interpreter.lua.set_memory_limit(limit)?;
            self.memory_limit = limit;
        }
        Ok(())
    }

    /// Returns the bytes that are left.
    #[cold]
    fn collect(&mut self) -> mlua::Result<usize> {
        self.limit_memory(0)?;
        let Interpreter { lua, hidden, .. } = &self.interpreter;
        // The last script's inputs would stay until the next one's replace them.
        let env: Table = hidden.raw_get("env")?;
        env.raw_remove(Name::Keys.text())?;
        env.raw_remove(Name::Argv.text())?;
        lua.gc_collect()?;
        self.alive_bytes = lua.used_memory();
        Ok(self.alive_bytes)
    }

    /// Chooses the table that code sees as its globals. No lack of memory can leave that half done.
    fn show(&mut self, name: &str) -> mlua::Result<()> {
        self.limit_memory(0)?;
        let Interpreter { globals, hidden, .. } = &self.interpreter;
        let table = |name| hidden.raw_get::<Table>(name);
        table("metatable")?.raw_set("__index", table(name)?)?;
        table("behind")?.raw_set(globals, table(name)?)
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
            ("is_stopped", lua.create_function(|_, ()| Ok(run::check_not_stopped().is_err()))?),
            ("poll", lua.create_function(|_, ()| run::poll())?),
        ])?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name(format!("={SANDBOX}"));
        let (globals, hidden): (Table, Table) =
            sandbox.call((native, libraries::all(&lua, json_settings)?, register::api(&lua)?))?;
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL);
        lua.set_global_hook(triggers, |_, _| run::poll().map(|()| VmState::Continue))?;
        // It leaves the error as it is, since `loadstring` calls it too, and then returns that.
        let uncaught = lua.create_function(|lua, error: Value| {
            let failure = failure::as_failure(lua, &error)?;
            run::with(|run| {
                run.state.uncaught = Some(failure);
                Ok(error)
            })
        })?;
        let starter = Starter::new(&lua, &hidden.raw_get("env")?, uncaught)?;
        Ok(Self { lua, purpose, globals, hidden, starter })
    }

    fn start(
        &self,
        code: &Code,
        inputs: Inputs<'_>,
        run: Run<'_>,
        read: impl FnOnce(Item<'_>, Run<'_>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let finish = |outcome: Outcome<'_>, run: Run<'_>| match outcome {
            Outcome::Returned(result) => read(result, run),
            Outcome::Raised if let Some(failure) = run.state.uncaught.take() => Err(failure),
            Outcome::Broken(Item::String(message)) => Err(Failure::generic(lossy(message))),
            _ => Err(Failure::generic("unknown error")),
        };
        run.enter(|| {
            self.starter.start(code, inputs, |outcome| run::with(|run| Ok(finish(outcome, run)))?)
        })
    }
}
