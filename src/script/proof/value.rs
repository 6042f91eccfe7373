//! What the proof knows of a value.

/// What is known of one argument of a command, or of all that remain.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Argument {
    /// These very bytes. A small integer counts, as its digits.
    Literal(Vec<u8>),
    /// An element of the untouched table `KEYS`.
    Key,
    /// Any number of those, even none. It only comes last.
    Keys,
    /// One unknown value.
    Other,
    /// Any number of unknown values, even none. It only comes last.
    Others,
}

/// Each of them may also be nil, which cannot be called or indexed, and which no command is sent with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Value<'a> {
    Nil,
    Literal(&'a [u8]),
    Key,
    /// A read-only table of harmless functions, by its name.
    Library(&'a [u8]),
    Builtin(Builtin),
    /// Anything that is not tracked.
    Other,

    // The rest are tracked: `Other` never stands for one of them.
    KeyTable,
    /// The table `redis`.
    Api,
    /// `redis.call` or `redis.pcall`.
    Caller,
    /// A function of the script, by its prototype. It is tracked until its parameters count as unknown.
    Closure(usize),
    /// It may be a tracked value, but which is not known. Any use of it ends the proof.
    Lost,
}

/// A function that the proof knows more of than that it is harmless.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Builtin {
    /// It returns exactly one value. It neither changes, keeps nor returns a table that it is given.
    Scalar,
    Unpack,
    /// `ipairs` or `pairs`.
    Iterate,
    /// `next`, or the function that one of those returns.
    Step,
    /// Lua's own `pcall`.
    Protect,
}

impl Value<'_> {
    pub fn is_tracked(self) -> bool {
        matches!(self, Self::KeyTable | Self::Api | Self::Caller | Self::Closure(_) | Self::Lost)
    }

    /// What is known of a value that is one or the other.
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nil, only) | (only, Self::Nil) => only,
            _ if self == other => self,
            _ if self.is_tracked() || other.is_tracked() => Self::Lost,
            _ => Self::Other,
        }
    }

    /// Makes it cover `other` too, and tells whether that has changed it.
    pub fn widen(&mut self, other: Self) -> bool {
        let before = *self;
        *self = before.or(other);
        *self != before
    }
}

/// Values in a row, such as the arguments of a call.
pub struct Values<'a> {
    pub fixed: Vec<Value<'a>>,
    /// Any number of these follow. It is `Key` or `Other`.
    pub rest: Option<Value<'a>>,
}

/// What a call returns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Results<'a> {
    One(Value<'a>),
    /// Any number of elements of `KEYS`.
    Keys,
    /// Any number of values that are not tracked.
    Others,
    /// What `ipairs(KEYS)` returns.
    KeyIterator,
    /// An index and an element of `KEYS`, or fewer values at the end.
    KeyEntry,
}

impl<'a> Results<'a> {
    pub fn nth(self, index: usize) -> Value<'a> {
        match (self, index) {
            (Self::One(value), 0) => value,
            (Self::One(_), _) => Value::Nil,
            (Self::Keys, _) | (Self::KeyEntry, 1) => Value::Key,
            (Self::KeyIterator, 0) => Value::Builtin(Builtin::Step),
            (Self::KeyIterator, 1) => Value::KeyTable,
            _ => Value::Other,
        }
    }

    /// All of them, at the end of a row.
    pub fn after(self, mut fixed: Vec<Value<'a>>) -> Option<Values<'a>> {
        let rest = match self {
            Self::One(value) => {
                fixed.push(value);
                None
            }
            Self::Keys => Some(Value::Key),
            Self::Others | Self::KeyEntry => Some(Value::Other),
            Self::KeyIterator => return None,
        };
        Some(Values { fixed, rest })
    }
}
