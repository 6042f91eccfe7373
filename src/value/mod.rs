//! What a key can hold. Nothing here knows of keys, time or replies.

pub mod bits;
mod element;
mod flat;
mod frozen;
pub mod geo;
mod hash;
pub mod hyperloglog;
mod integers;
mod list;
mod member_table;
mod pack;
mod rules;
mod sample;
mod set;
mod sorted_set;
pub mod stream;
#[cfg(test)]
mod tests;
mod text;

use std::sync::Arc;

pub use flat::{Form, Handle, MAX_FLAT_STRING_BYTES, Shape};
pub use frozen::Frozen;
pub use hash::{Hash, HashRef};
pub use list::{End, List, ListRef};
pub use member_table::MemberTable;
pub use rules::{Rules, Standing};
pub use sample::Sample;
pub use set::{Set, SetRef};
pub use sorted_set::{Order, SortedSet, SortedSetRef, decode_score};
pub use stream::Stream;
pub use text::Text;

use crate::{
    allocator::Pages, boxed::allocated, config::CompactLimits, dict::HeapSize,
    number::parse_integer,
};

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

/// A value that is being changed or moved, or that is too large to be [flat](Handle).
#[derive(Clone)]
pub enum Value {
    String(Arc<Vec<u8>>),
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Box<Stream>),
}

impl HeapSize for Value {
    fn heap_size(&self) -> usize {
        match self {
            Self::String(text) => {
                allocated(size_of::<Vec<u8>>() + 2 * size_of::<usize>())
                    + allocated(text.capacity())
            }
            Self::List(list) => list.heap_size(),
            Self::Set(set) => set.heap_size(),
            Self::SortedSet(sorted_set) => sorted_set.heap_size(),
            Self::Hash(hash) => hash.heap_size(),
            Self::Stream(stream) => allocated(size_of::<Stream>()) + stream.heap_size(),
        }
    }
}

impl Value {
    #[inline]
    pub fn view(&self) -> ValueRef<'_> {
        match self {
            Self::String(text) => ValueRef::String(text, Standing::Outgrown),
            Self::List(list) => ValueRef::List(list.view()),
            Self::Set(set) => ValueRef::Set(set.view()),
            Self::SortedSet(set) => ValueRef::SortedSet(set.view()),
            Self::Hash(hash) => ValueRef::Hash(hash.view()),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }

    /// Shows its blocks to `pages` until the step is over, and returns where to go on. The first step is
    /// from 0. If the value changes between two steps, some blocks are missed or shown twice.
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        match self {
            Self::String(text) => pages.visit_shared(text, |text, pages| pages.visit_vec(text)),
            Self::List(list) => return list.defragment(from, pages),
            Self::Set(Set::Table(table)) | Self::Hash(Hash::Table(table)) => {
                return table.defragment(from, pages);
            }
            Self::SortedSet(SortedSet::Large(set)) => return set.defragment(from, pages),
            Self::Stream(stream) => return stream.entries.defragment(from, pages),
            Self::Set(_) | Self::SortedSet(_) | Self::Hash(_) => {}
        }
        None
    }
}

/// A value wherever it lies.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    /// One that has been changed in place is outgrown.
    String(&'a [u8], Standing),
    List(ListRef<'a>),
    Set(SetRef<'a>),
    SortedSet(SortedSetRef<'a>),
    Hash(HashRef<'a>),
    Stream(&'a Stream),
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub fn type_of(self) -> Type {
        match self {
            Self::String(..) => Type::String,
            Self::List(_) => Type::List,
            Self::Set(_) => Type::Set,
            Self::SortedSet(_) => Type::SortedSet,
            Self::Hash(_) => Type::Hash,
            Self::Stream(_) => Type::Stream,
        }
    }

    /// The bytes of a string, or the entries of a collection.
    pub fn length(self) -> usize {
        match self {
            Self::String(text, _) => text.len(),
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::Hash(hash) => hash.len(),
            Self::Stream(stream) => stream.len(),
        }
    }

    /// Whether it is a set, a hash or a sorted set that Redis would be keeping in one block.
    pub fn is_compact(self) -> bool {
        matches!(
            self,
            Self::Set(SetRef::Integers(_) | SetRef::Packed(_, Standing::Compact))
                | Self::Hash(HashRef::Packed(_, Standing::Compact))
                | Self::SortedSet(SortedSetRef::Packed(_, Standing::Compact))
        )
    }

    /// That of a set, a hash or a sorted set that is not packed.
    pub fn table(self) -> Option<&'a MemberTable> {
        match self {
            Self::Set(SetRef::Table(table)) | Self::Hash(HashRef::Table(table)) => Some(table),
            Self::SortedSet(SortedSetRef::Large(set)) => Some(&set.scores),
            _ => None,
        }
    }

    /// The name of the encoding that Redis would be using.
    pub fn encoding(self, limits: &CompactLimits) -> &'static str {
        const MAX_EMBSTR_BYTES: usize = 44;
        match self {
            Self::String(text, Standing::Compact) if parse_integer(text).is_some() => "int",
            Self::String(text, Standing::Compact) if text.len() <= MAX_EMBSTR_BYTES => "embstr",
            Self::String(..) => "raw",
            Self::List(list) if list.is_small(limits) => "listpack",
            Self::List(_) => "quicklist",
            Self::Set(SetRef::Integers(_)) => "intset",
            _ if self.is_compact() => "listpack",
            Self::Set(_) | Self::Hash(_) => "hashtable",
            Self::SortedSet(_) => "skiplist",
            Self::Stream(_) => "stream",
        }
    }

    #[inline]
    pub fn as_string(self) -> Result<&'a [u8], WrongType> {
        if let Self::String(text, _) = self { Ok(text) } else { Err(WrongType) }
    }

    #[inline]
    pub fn as_collection<C: Collection>(self) -> Result<C::Ref<'a>, WrongType> {
        C::within(self).ok_or(WrongType)
    }

    pub fn to_value(self) -> Value {
        match self {
            Self::String(text, _) => Value::String(text.to_vec().into()),
            Self::List(list) => Value::List(list.to_list()),
            Self::Set(set) => Value::Set(set.to_set()),
            Self::SortedSet(set) => Value::SortedSet(set.to_sorted_set()),
            Self::Hash(hash) => Value::Hash(hash.to_hash()),
            Self::Stream(stream) => Value::Stream(Box::new(stream.clone())),
        }
    }
}

/// A value that has entries.
pub trait Collection: Default {
    const TYPE: Type;
    /// What it is read through.
    type Ref<'a>: Copy;

    fn within(value: ValueRef<'_>) -> Option<Self::Ref<'_>>;
    fn within_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
    fn entry_count(&self) -> usize;

    /// Whether its key is to go. Only a stream outlives its last entry.
    fn is_spent(&self) -> bool {
        self.entry_count() == 0 && Self::TYPE != Type::Stream
    }
}

macro_rules! collection {
    ($($name:ident: $view:ty),*) => {$(
        impl Collection for $name {
            const TYPE: Type = Type::$name;
            type Ref<'a> = $view;

            #[inline]
            fn within(value: ValueRef<'_>) -> Option<Self::Ref<'_>> {
                if let ValueRef::$name(collection) = value { Some(collection) } else { None }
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
        }
    )*};
}

collection!(List: ListRef<'a>, Set: SetRef<'a>, SortedSet: SortedSetRef<'a>, Hash: HashRef<'a>, Stream: &'a Stream);
