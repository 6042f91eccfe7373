//! What can be learned of a script without running it, and without a state that runs scripts.

use mlua::{Lua, LuaOptions, StdLib, chunk::ChunkMode};
use parking_lot::Mutex;

use crate::script::{
    failure::text_of,
    proof::{self, Judge},
    shebang::{self, ScriptFlags, flags_of_script},
};

/// What errors call a script.
pub const CHUNK_NAME: &str = "@user_script";
/// A longer script is open. Compiling one of this size needs no bound on memory.
pub const MAX_PROVED_SOURCE_BYTES: usize = 64 * 1024;
/// A scratch state that has grown beyond this is not used again.
const MAX_SCRATCH_BYTES: usize = 256 * 1024;

/// What decides how a script is admitted, and what it locks.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    /// `None` if it has no shebang.
    pub flags: Option<ScriptFlags>,
    /// Whether the judge has accepted every command that it could call.
    pub is_proved: bool,
}

impl Facts {
    /// Of a script for which no proof is sought, or that does not compile.
    pub fn unproved(source: &[u8]) -> Self {
        Self { flags: flags_of_script(source).unwrap_or_default(), is_proved: false }
    }
}

#[derive(Clone, Copy)]
pub struct Examined {
    pub facts: Facts,
    /// The least that its compiled code takes in a state.
    pub code_bytes: usize,
}

pub struct Examiner {
    judge: Judge,
    /// Bare states that only ever compile. There are as many as have been needed at once.
    scratch: Mutex<Vec<Lua>>,
}

impl Examiner {
    pub fn new(judge: Judge) -> Self {
        Self { judge, scratch: Mutex::default() }
    }

    /// A `memory_limit` of 0 is none.
    pub fn examine(&self, source: &[u8], memory_limit: usize) -> Result<Examined, String> {
        let flags = flags_of_script(source)?;
        let dump = self.dump(shebang::split(source).1, memory_limit);
        let dump = dump.map_err(|error| compile_error(&text_of(&error)))?;
        let is_proved = source.len() <= MAX_PROVED_SOURCE_BYTES
            && proof::calls_of(&dump)
                .is_some_and(|calls| calls.iter().all(|call| (self.judge)(call)));
        Ok(Examined { facts: Facts { flags, is_proved }, code_bytes: dump.len() })
    }

    fn dump(&self, code: &[u8], memory_limit: usize) -> mlua::Result<Vec<u8>> {
        let spare = self.scratch.lock().pop();
        let lua = spare.map_or_else(|| Lua::new_with(StdLib::NONE, LuaOptions::default()), Ok)?;
        lua.set_memory_limit(memory_limit)?;
        let function =
            lua.load(code).set_name(CHUNK_NAME).set_mode(ChunkMode::Text).into_function();
        lua.set_memory_limit(0)?;
        let dump = function.map(|function| function.dump(false));
        if lua.used_memory() <= MAX_SCRATCH_BYTES {
            self.scratch.lock().push(lua);
        }
        dump
    }
}

pub fn compile_error(problem: &str) -> String {
    format!("Error compiling script (new function): {problem}")
}
