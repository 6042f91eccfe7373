//! What a key can hold. Nothing here knows of keys, time or replies.

pub mod bits;
mod frozen;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod list;
mod member_table;
mod pack;
mod sample;
mod set;
mod sorted_set;
pub mod stream;
#[cfg(test)]
mod tests;

use bytes::Bytes;

pub use frozen::Frozen;
pub use hash::Hash;
pub use list::{End, List};
pub use member_table::MemberTable;
pub use sample::Sample;
pub use set::{Name, Set};
pub use sorted_set::{Order, SortedSet, decode_score};
pub use stream::Stream;

use crate::{
    boxed::allocated, config::CompactLimits, dict::HeapSize, number::parse_integer, position::Seed,
};

/// A string or a hash's value up to this long is kept inside its bucket.
pub const MAX_INLINE_BYTES: usize = 128;

/// What a collection needs to know in order to grow.
pub struct Rules {
    pub seed: Seed,
    pub limits: CompactLimits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Type {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        let all = [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];
        all.into_iter().find(|known| name.eq_ignore_ascii_case(known.name().as_bytes()))
    }
}

#[derive(Debug)]
pub struct WrongType;

#[derive(Clone)]
pub enum Value {
    String(Bytes),
    List(Box<List>),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Box<Stream>),
}

impl HeapSize for Value {
    fn heap_size(&self) -> usize {
        match self {
            Self::String(bytes) => allocated(bytes.len()),
            Self::List(list) => size_of::<List>() + list.heap_size(),
            Self::Set(set) => set.heap_size(),
            Self::SortedSet(sorted_set) => sorted_set.heap_size(),
            Self::Hash(hash) => hash.heap_size(),
            Self::Stream(stream) => size_of::<Stream>() + stream.heap_size(),
        }
    }
}

/// A value as it is stored.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    /// A short string, inside its bucket.
    Inline(&'a [u8]),
    Held(&'a Value),
}

impl<'a> ValueRef<'a> {
    pub fn type_of(self) -> Type {
        match self {
            Self::Inline(_) | Self::Held(Value::String(_)) => Type::String,
            Self::Held(Value::List(_)) => Type::List,
            Self::Held(Value::Set(_)) => Type::Set,
            Self::Held(Value::SortedSet(_)) => Type::SortedSet,
            Self::Held(Value::Hash(_)) => Type::Hash,
            Self::Held(Value::Stream(_)) => Type::Stream,
        }
    }

    /// The name of the encoding that Redis would be using.
    pub fn encoding(self, limits: &CompactLimits) -> &'static str {
        const MAX_EMBSTR_BYTES: usize = 44;
        match self {
            Self::Inline(text) if parse_integer(text).is_some() => "int",
            Self::Inline(text) if text.len() <= MAX_EMBSTR_BYTES => "embstr",
            Self::Inline(_) | Self::Held(Value::String(_)) => "raw",
            Self::Held(Value::List(list)) if list.is_small(limits) => "listpack",
            Self::Held(Value::List(_)) => "quicklist",
            Self::Held(Value::Set(Set::Integers(_))) => "intset",
            Self::Held(Value::Set(Set::Table(_)) | Value::Hash(Hash::Table(_))) => "hashtable",
            Self::Held(Value::SortedSet(sorted_set)) if sorted_set.table().is_some() => "skiplist",
            Self::Held(Value::Set(_) | Value::Hash(_) | Value::SortedSet(_)) => "listpack",
            Self::Held(Value::Stream(_)) => "stream",
        }
    }

    pub fn as_string(self) -> Result<&'a [u8], WrongType> {
        match self {
            Self::Inline(text) => Ok(text),
            Self::Held(Value::String(bytes)) => Ok(bytes),
            Self::Held(_) => Err(WrongType),
        }
    }

    pub fn as_collection<C: Collection>(self) -> Result<&'a C, WrongType> {
        match self {
            Self::Inline(_) => Err(WrongType),
            Self::Held(value) => C::within(value).ok_or(WrongType),
        }
    }

    pub fn to_value(self) -> Value {
        match self {
            Self::Inline(text) => Value::String(Bytes::copy_from_slice(text)),
            Self::Held(value) => value.clone(),
        }
    }
}

/// A value that has entries.
pub trait Collection: Default {
    fn within(value: &Value) -> Option<&Self>;
    fn within_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
    fn entry_count(&self) -> usize;
    /// Whether its key is to go. Only a stream outlives its last entry.
    fn is_spent(&self) -> bool;
}

macro_rules! collection {
    ($($name:ident),*) => {$(
        impl Collection for $name {
            fn within(value: &Value) -> Option<&Self> {
                if let Value::$name(collection) = value { Some(collection) } else { None }
            }

            fn within_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$name(collection) = value { Some(collection) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$name(self.into())
            }

            fn entry_count(&self) -> usize {
                self.len()
            }

            fn is_spent(&self) -> bool {
                self.len() == 0 && Type::$name != Type::Stream
            }
        }
    )*};
}

collection!(List, Set, SortedSet, Hash, Stream);
