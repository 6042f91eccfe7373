//! The crossings that every script makes, on Lua's own stack: its keys and arguments, its commands and
//! their replies, and its result. mlua's safe interface takes a lock, a reference and often a protected
//! call for each value. Through that a short script costs more than on Redis, and this way it takes two
//! thirds of the instructions that it does there.
//!
//! Lua raises an error with `longjmp`, and may do so wherever it allocates. Three rules make that sound.
//!
//! 1. **Nothing is owned where Lua may raise.** Only [`enter`], [`native`] and the `push_` functions call
//!    what can raise. Lua calls the first two under a protected call, and all of them hold nothing but
//!    `Copy` values and references. The safe code that they call has returned before they go on.
//! 2. **Reading never raises.** An [`Item`] comes from calls that neither allocate nor run Lua code, but for
//!    `lua_checkstack`, which in the vendored Lua reports a failure. Whoever is handed an item uses no other
//!    way into the state meanwhile. Each method leaves the stack as it found it.
//! 3. **No panic unwinds through Lua.** It aborts, as any does in the server.

#![allow(unsafe_code)]

use std::{
    ffi::{CStr, c_int},
    marker::PhantomData,
    panic::{self, AssertUnwindSafe},
    process, ptr, slice,
};

use mlua::{
    Function, IntoLua, Lua, RegistryKey,
    ffi::{self, LUA_REGISTRYINDEX, lua_State},
};

use super::{
    Failure,
    from_reply::{Reader, Scalar, Token},
    names::Name,
    run::{self, Run},
};
use crate::resp::Args;

/// A value that is being read.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table(Table<'a>),
    Other,
}

/// Its methods heed no metamethod.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    state: *mut lua_State,
    /// From the bottom of the stack.
    index: c_int,
    stays: PhantomData<&'a ()>,
}

/// # Safety
///
/// The value at `index` stays there for `'a`. `index` is positive, or -1.
#[inline]
unsafe fn item<'a>(state: *mut lua_State, index: c_int) -> Item<'a> {
    // SAFETY: each call fits the value's type, so none converts it.
    unsafe {
        match ffi::lua_type(state, index) {
            ffi::LUA_TNIL => Item::Nil,
            ffi::LUA_TBOOLEAN => Item::Boolean(ffi::lua_toboolean(state, index) != 0),
            ffi::LUA_TNUMBER => Item::Number(ffi::lua_tonumber(state, index)),
            ffi::LUA_TSTRING => {
                let mut len = 0;
                let start = ffi::lua_tolstring(state, index, &mut len);
                Item::String(slice::from_raw_parts(start.cast(), len))
            }
            ffi::LUA_TTABLE => {
                let index = if index > 0 { index } else { ffi::lua_gettop(state) };
                Item::Table(Table { state, index, stays: PhantomData })
            }
            _ => Item::Other,
        }
    }
}

type Read<R> = Result<R, Failure>;

impl Table<'_> {
    #[inline]
    pub fn at<R>(self, index: c_int, read: impl FnOnce(Item<'_>) -> Read<R>) -> Read<R> {
        self.make_room(1)?;
        // SAFETY: there is room, and a table at `self.index`.
        unsafe {
            ffi::lua_rawgeti_(self.state, self.index, index);
            read_top(self.state, read)
        }
    }

    /// `key` comes from [`Starter::key`].
    #[inline]
    pub fn field<R>(self, key: &RegistryKey, read: impl FnOnce(Item<'_>) -> Read<R>) -> Read<R> {
        self.make_room(1)?;
        // SAFETY: there is room, and a table at `self.index`. Any value can be looked up.
        unsafe {
            ffi::lua_rawgeti_(self.state, LUA_REGISTRYINDEX, key.id());
            ffi::lua_rawget_(self.state, self.index);
            read_top(self.state, read)
        }
    }

    pub fn for_each(self, mut read: impl FnMut(Item<'_>, Item<'_>) -> Read<()>) -> Read<()> {
        self.make_room(2)?;
        // SAFETY: there is room for a key and a value. `lua_next` raises only for a key that is not in
        // the table, and nothing changes either.
        unsafe {
            ffi::lua_pushnil(self.state);
            let (key, mut result) = (ffi::lua_gettop(self.state), Ok(()));
            while result.is_ok() && ffi::lua_next(self.state, self.index) != 0 {
                result = read_top(self.state, |value| read(item(self.state, key), value));
            }
            ffi::lua_settop(self.state, key - 1);
            result
        }
    }

    #[inline]
    fn make_room(self, slots: c_int) -> Read<()> {
        // SAFETY: rule 2.
        let has_room = unsafe { ffi::lua_checkstack(self.state, slots) != 0 };
        if has_room { Ok(()) } else { Err(Failure::out_of_memory()) }
    }
}

/// # Safety
///
/// There is a value on top, which this takes off.
#[inline]
unsafe fn read_top<R>(state: *mut lua_State, read: impl FnOnce(Item<'_>) -> R) -> R {
    // SAFETY: the item cannot outlive `read`, which leaves the stack as it was.
    unsafe {
        let result = read(item(state, -1));
        ffi::lua_pop(state, 1);
        result
    }
}

/// A function that answers a script in RESP.
pub trait Native {
    fn answer<'a, 'b>(
        run: Run<'a>,
        args: impl ExactSizeIterator<Item = Item<'b>>,
    ) -> Answer<&'a [u8]>;
}

#[derive(Clone, Copy)]
pub struct Answer<Bytes> {
    pub reply: Bytes,
    /// Whether its errors are in the statistics already.
    pub is_counted: bool,
    pub is_raised: bool,
}

pub fn function<N: Native>(lua: &Lua) -> mlua::Result<Function> {
    // SAFETY: it keeps to Lua's protocol for C functions, and to the rules above.
    unsafe { lua.create_c_function(native::<N>) }
}

unsafe extern "C-unwind" fn native<N: Native>(state: *mut lua_State) -> c_int {
    let answer = |run: Run<'_>| {
        // SAFETY: the arguments stay on the stack until the answer is there.
        let args = unsafe { (0..ffi::lua_gettop(state)).map(|at| item(state, at + 1)) };
        let Answer { reply, is_counted, is_raised } = N::answer(run, args);
        Ok(Answer { reply: ptr::from_ref(reply), is_counted, is_raised })
    };
    let Answer { reply, is_counted, is_raised } =
        panic::catch_unwind(AssertUnwindSafe(|| run::with(answer).ok()))
            .unwrap_or_else(|_| process::abort())
            .unwrap_or(Answer { reply: b"", is_counted: false, is_raised: true });
    // SAFETY: the reply lies in the run, which outlasts this call. Nothing reaches that meanwhile: a
    // collection may run finalizers, but only mlua's, since a script cannot make one. Rule 1 holds.
    unsafe {
        ffi::lua_settop(state, 0);
        push_reply(state, &mut Reader::new(&*reply), is_counted);
        if is_raised { ffi::lua_error(state) } else { 1 }
    }
}

/// # Safety
///
/// Rule 1, and there is room for [`REPLY_SLOTS`].
unsafe fn push_reply(state: *mut lua_State, reader: &mut Reader<'_>, is_counted: bool) {
    // SAFETY: each arm leaves one value. Room is made above each table before what goes into it.
    unsafe {
        let push_table = |elements, fields| {
            ffi::lua_createtable(state, elements, fields);
            if ffi::lua_checkstack(state, 1 + REPLY_SLOTS) == 0 {
                push_scalar(state, Scalar::String(Failure::OUT_OF_MEMORY.as_bytes()));
                ffi::lua_error(state);
            }
        };
        match reader.token() {
            Some(Token::Scalar(scalar)) => push_scalar(state, scalar),
            Some(Token::Tagged(tag, scalar)) => push_record(state, &[(tag, scalar)]),
            Some(Token::Error(message)) => {
                let message = (Name::Err, Scalar::String(message));
                let fields = [message, (Name::IsCounted, Scalar::Boolean(true))];
                push_record(state, if is_counted { &fields } else { &fields[..1] });
            }
            Some(Token::Verbatim { format, text }) => {
                let (format, text) = (Scalar::String(format), Scalar::String(text));
                push_record(state, &[(Name::String, text), (Name::Format, format)]);
                push_around(state, Name::Verbatim.text());
            }
            Some(Token::Array(len)) => {
                push_table(len, 0);
                for index in 0..len {
                    push_reply(state, reader, is_counted);
                    ffi::lua_rawseti_(state, -2, index + 1);
                }
            }
            Some(Token::Entries(tag, len)) => {
                push_table(0, len);
                for _ in 0..len {
                    push_reply(state, reader, is_counted);
                    match tag {
                        Name::Set => ffi::lua_pushboolean(state, 1),
                        _ => push_reply(state, reader, is_counted),
                    }
                    ffi::lua_rawset(state, -3);
                }
                push_around(state, tag.text());
            }
            None => {
                push_scalar(state, Scalar::String(b"a command's reply cannot be read"));
                ffi::lua_error(state);
            }
        }
    }
}

/// What [`push_reply`] uses before it makes more room. Lua gives a C function 20.
const REPLY_SLOTS: c_int = 3;

/// # Safety
///
/// Rule 1, and there is room for one value.
#[inline]
unsafe fn push_scalar(state: *mut lua_State, scalar: Scalar<'_>) {
    // SAFETY: Lua copies the string. It wants a real address even for an empty one.
    unsafe {
        match scalar {
            Scalar::Nil => ffi::lua_pushnil(state),
            Scalar::Boolean(truth) => ffi::lua_pushboolean(state, truth.into()),
            Scalar::Number(number) => ffi::lua_pushnumber(state, number),
            Scalar::String([]) => ffi::lua_pushlstring_(state, c"".as_ptr(), 0),
            Scalar::String(text) => ffi::lua_pushlstring_(state, text.as_ptr().cast(), text.len()),
        }
    }
}

/// # Safety
///
/// Rule 1, and there is room for three values.
unsafe fn push_record(state: *mut lua_State, fields: &[(Name, Scalar<'_>)]) {
    // SAFETY: the table is right below each value.
    unsafe {
        ffi::lua_createtable(state, 0, fields.len() as c_int);
        for &(name, scalar) in fields {
            push_scalar(state, scalar);
            ffi::lua_setfield(state, -2, name.text().as_ptr());
        }
    }
}

/// Puts the value on top into a new table, which takes its place.
///
/// # Safety
///
/// Rule 1, and there is room for two more values.
unsafe fn push_around(state: *mut lua_State, tag: &CStr) {
    // SAFETY: the table is moved below the value.
    unsafe {
        ffi::lua_createtable(state, 0, 1);
        ffi::lua_insert(state, -2);
        ffi::lua_setfield(state, -2, tag.as_ptr());
    }
}

/// # Safety
///
/// Rule 1, and there is room for two values.
unsafe fn push_strings(state: *mut lua_State, strings: Args<'_>) {
    let len = c_int::try_from(strings.len()).unwrap_or(c_int::MAX);
    // SAFETY: the table is right below each string.
    unsafe {
        ffi::lua_createtable(state, len, 0);
        for (index, string) in (0..len).zip(strings.iter()) {
            push_scalar(state, Scalar::String(string));
            ffi::lua_rawseti_(state, -2, index + 1);
        }
    }
}

/// How code gets its keys and arguments.
#[derive(Clone, Copy)]
pub enum Inputs<'a> {
    None,
    Globals(Args<'a>, Args<'a>),
    Parameters(Args<'a>, Args<'a>),
}

/// Starts code in one state.
pub struct Starter {
    lua: Lua,
    enter: RegistryKey,
    on_error: RegistryKey,
    /// The table that gets `KEYS` and `ARGV`.
    env: RegistryKey,
    /// By [`Name`]. To make a string may raise, so they are made beforehand.
    keys: Vec<RegistryKey>,
}

/// What [`enter`] is given.
type Start<'a> = (&'a Starter, &'a RegistryKey, Inputs<'a>);

pub enum Outcome<'a> {
    Returned(Item<'a>),
    /// The handler has seen the error.
    Raised,
    /// Memory ran out, which calls no handler, or the handler itself failed.
    Broken(Item<'a>),
}

impl Starter {
    /// `on_error` is called for an error that nothing catches, while the stack is still there.
    pub fn new(lua: &Lua, env: &mlua::Table, on_error: Function) -> mlua::Result<Self> {
        // SAFETY: only `start` calls it, since no script reaches the registry or a caller.
        let enter = unsafe { lua.create_c_function(enter)? };
        let key = |name: &Name| lua.create_registry_value(name.text().into_lua(lua)?);
        Ok(Self {
            lua: lua.clone(),
            enter: lua.create_registry_value(enter)?,
            on_error: lua.create_registry_value(on_error)?,
            env: lua.create_registry_value(env)?,
            keys: Name::ALL.iter().map(key).collect::<mlua::Result<_>>()?,
        })
    }

    pub fn key(&self, name: Name) -> &RegistryKey {
        &self.keys[name as usize]
    }

    pub fn start<R>(
        &self,
        code: &RegistryKey,
        inputs: Inputs<'_>,
        read: impl FnOnce(Outcome<'_>) -> Read<R>,
    ) -> Read<R> {
        let start: Start<'_> = (self, code, inputs);
        // SAFETY: mlua's lock is held, as its callbacks expect. Nothing outside the protected call
        // allocates, and the stack is left as it was.
        self.lua.exec_raw_lua(|lua| unsafe {
            let state = lua.state();
            if ffi::lua_checkstack(state, 3) == 0 {
                return Err(Failure::out_of_memory());
            }
            ffi::lua_rawgeti_(state, LUA_REGISTRYINDEX, self.on_error.id());
            ffi::lua_rawgeti_(state, LUA_REGISTRYINDEX, self.enter.id());
            ffi::lua_pushlightuserdata(state, ptr::from_ref(&start).cast_mut().cast());
            let status = ffi::lua_pcall(state, 1, 1, -3);
            let result = read(match (status, item(state, -1)) {
                (ffi::LUA_OK, result) => Outcome::Returned(result),
                (ffi::LUA_ERRRUN, _) => Outcome::Raised,
                (_, error) => Outcome::Broken(error),
            });
            ffi::lua_pop(state, 2);
            result
        })
    }
}

unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: the argument is the `Start` of the call around this one. Lua gives a C function room for
    // 20 values, `env` is a table, and rule 1 holds.
    unsafe {
        let (starter, code, inputs) = *ffi::lua_touserdata(state, 1).cast::<Start<'_>>();
        let push = |key: &RegistryKey| ffi::lua_rawgeti_(state, LUA_REGISTRYINDEX, key.id());
        if let Inputs::Globals(keys, args) = inputs {
            push(&starter.env);
            for &(name, strings) in &[(Name::Keys, keys), (Name::Argv, args)] {
                push(starter.key(name));
                push_strings(state, strings);
                ffi::lua_rawset(state, -3);
            }
        }
        push(code);
        if let Inputs::Parameters(keys, args) = inputs {
            push_strings(state, keys);
            push_strings(state, args);
            ffi::lua_call(state, 2, 1);
        } else {
            ffi::lua_call(state, 0, 1);
        }
        1
    }
}
