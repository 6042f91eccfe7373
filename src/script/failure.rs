//! Errors on their way between Rust and Lua.
//!
//! Scripts know two kinds: a string, which Lua and its libraries raise, and a table with the field
//! `err`, which `redis.*` raises. mlua raises whatever one of its functions fails with as a userdata. So
//! the sandbox hands each error that is caught to [`as_lua_value`], and no script sees one of those.

use mlua::{Error, Lua, Result, Table, Value};

use super::names::Name;

/// The name of the chunk that has the sandbox's wrappers. Errors never point into it.
pub const SANDBOX: &str = "sandbox";
/// The script's own frame is sought this far up the stack.
const MAX_FRAMES_SEARCHED: usize = 16;

/// An error reply.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// It starts with its code.
    pub message: String,
    /// It comes from a command, so the statistics have it already.
    pub is_counted: bool,
    /// The chunk and the line that raised it.
    pub(super) place: Option<String>,
}

impl Failure {
    /// As Lua words it.
    pub(super) const OUT_OF_MEMORY: &str = "not enough memory";

    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), is_counted: false, place: None }
    }

    pub(super) fn generic(text: impl std::fmt::Display) -> Self {
        Self::new(format!("ERR {text}"))
    }

    #[cold]
    pub(super) fn out_of_memory() -> Self {
        Self::generic(Self::OUT_OF_MEMORY)
    }

    fn of_table(table: &Table) -> Result<Option<Self>> {
        let Value::String(message) = table.raw_get(Name::Err.text())? else { return Ok(None) };
        let is_counted = table.raw_get::<Value>(Name::IsCounted.text())? == Value::Boolean(true);
        Ok(Some(Self { is_counted, ..Self::new(message.to_string_lossy()) }))
    }

    pub(super) fn to_table(&self, lua: &Lua) -> Result<Table> {
        let table = lua.create_table_from([(Name::Err.text(), &*self.message)])?;
        if self.is_counted {
            table.raw_set(Name::IsCounted.text(), true)?;
        }
        Ok(table)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::external(failure)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        error.downcast_ref().cloned().unwrap_or_else(|| Self::generic(text_of(&error)))
    }
}

/// An error as `redis.*` raises it.
pub fn refusal(text: &str) -> Error {
    Failure::generic(text).into()
}

/// An error as a library raises it: a string that starts with where it was called from.
pub fn complaint(lua: &Lua, text: impl std::fmt::Display) -> Error {
    let prefix = frame(lua, 1).map(|frame| frame.prefix()).unwrap_or_default();
    Error::runtime(format!("{prefix}{text}"))
}

/// Without mlua's wrapping and traceback.
pub fn text_of(error: &Error) -> String {
    match error {
        Error::CallbackError { cause, .. } | Error::BadArgument { cause, .. } => text_of(cause),
        Error::RuntimeError(text) | Error::SyntaxError { message: text, .. } => {
            text.split("\nstack traceback:").next().unwrap_or_default().to_owned()
        }
        Error::MemoryError(_) => Failure::OUT_OF_MEMORY.to_owned(),
        Error::StackError => "stack overflow".to_owned(),
        other => other.to_string(),
    }
}

/// What a script gets to see of an error that it has caught.
pub fn as_lua_value(lua: &Lua, error: Value) -> Result<Value> {
    let text = match &error {
        Value::Error(error) => match error.downcast_ref::<Failure>() {
            Some(failure) => return failure.to_table(lua).map(Value::Table),
            None => text_of(error),
        },
        Value::String(text) if text.as_bytes().starts_with(SANDBOX.as_bytes()) => {
            text.to_string_lossy()
        }
        _ => return Ok(error),
    };
    lua.create_string(relocate(&text, script_frame(lua).as_ref())).map(Value::String)
}

/// Of an error that a script does not catch, while the stack is still there.
pub fn as_failure(lua: &Lua, error: &Value) -> Result<Failure> {
    let frame = script_frame(lua);
    let failure = match error {
        Value::Table(table) => {
            Failure::of_table(table)?.unwrap_or_else(|| Failure::generic("unknown error"))
        }
        Value::Error(error) => Failure::from((**error).clone()),
        Value::String(text) => Failure::generic(relocate(&text.to_string_lossy(), frame.as_ref())),
        other => Failure::generic(other.to_string()?),
    };
    let place = frame.map(|frame| format!("{}:{}", frame.source, frame.line));
    Ok(Failure { place, ..failure })
}

/// Lua blames a wrapper for the bad arguments that it passes on. This blames its caller.
fn relocate(text: &str, caller: Option<&Frame>) -> String {
    let rest = text.strip_prefix(SANDBOX).and_then(|rest| rest.strip_prefix(':')?.split_once(": "));
    match rest {
        Some((_, rest)) => caller.map(Frame::prefix).unwrap_or_default() + rest,
        None => text.to_owned(),
    }
}

struct Frame {
    source: String,
    short_source: String,
    line: usize,
}

impl Frame {
    fn prefix(&self) -> String {
        format!("{}:{}: ", self.short_source, self.line)
    }
}

fn script_frame(lua: &Lua) -> Option<Frame> {
    (1..MAX_FRAMES_SEARCHED).find_map(|level| frame(lua, level))
}

/// `None` unless the script's own code runs at that level.
fn frame(lua: &Lua, level: usize) -> Option<Frame> {
    lua.inspect_stack(level, |debug| {
        let (line, source) = (debug.current_line()?, debug.source());
        let short_source = source.short_src.filter(|name| name != SANDBOX)?.into_owned();
        Some(Frame { source: source.source?.into_owned(), short_source, line })
    })?
}
