//! Small values as they are stored: as one run of bytes, which can lie inside a bucket.

use std::sync::Arc;

use super::{
    Hash, HashRef, List, ListRef, Set, SetRef, SortedSet, SortedSetRef, Standing, Value, ValueRef,
    integers::{Integers, IntegersRef},
    pack::{Pack, PackRef},
};
use crate::{
    allocator::Pages,
    boxed::{allocated, fitted},
    dict::{HeapSize, Spill},
};

/// A longer string can be shared, so that a reply or a snapshot need not copy it.
pub const MAX_FLAT_STRING_BYTES: usize = 16 * 1024;

/// How to read the bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    String,
    List,
    Integers,
    Set,
    SortedSet,
    Hash,
}

impl Form {
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Integers, Self::Set, Self::SortedSet, Self::Hash];
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub form: Form,
    pub standing: Standing,
    /// Of a collection's elements.
    pub count: u32,
}

impl Shape {
    pub const STRING: Self = Self { form: Form::String, standing: Standing::Compact, count: 0 };

    #[inline]
    pub fn view(self, bytes: &[u8]) -> ValueRef<'_> {
        let pack = PackRef::from_parts(bytes, self.count as usize);
        match self.form {
            Form::String => ValueRef::String(bytes, self.standing),
            Form::List => ValueRef::List(ListRef::Packed(pack)),
            Form::Integers => {
                ValueRef::Set(SetRef::Integers(IntegersRef::from_parts(bytes, pack.len())))
            }
            Form::Set => ValueRef::Set(SetRef::Packed(pack, self.standing)),
            Form::SortedSet => ValueRef::SortedSet(SortedSetRef::Packed(pack, self.standing)),
            Form::Hash => ValueRef::Hash(HashRef::Packed(pack, self.standing)),
        }
    }

    #[inline]
    pub fn value(self, bytes: Box<[u8]>) -> Value {
        let pack = |bytes| Pack::from_parts(bytes, self.count as usize);
        match self.form {
            Form::String => Value::String(Arc::new(bytes.into())),
            Form::List => Value::List(List::Packed(pack(bytes))),
            Form::Integers => {
                Value::Set(Set::Integers(Integers::from_parts(bytes, self.count as usize)))
            }
            Form::Set => Value::Set(Set::Packed(pack(bytes), self.standing)),
            Form::SortedSet => Value::SortedSet(SortedSet::Packed(pack(bytes), self.standing)),
            Form::Hash => Value::Hash(Hash::Packed(pack(bytes), self.standing)),
        }
    }
}

/// A value that lies outside its bucket.
#[derive(Clone)]
pub enum Handle {
    Flat(Box<[u8]>),
    Large(Box<Value>),
}

const _: () = assert!(size_of::<Handle>() == 2 * size_of::<usize>());

impl Handle {
    /// The shape is for a flat one.
    #[inline]
    pub fn of(value: Value) -> (Shape, Self) {
        let flat = |form, standing, (bytes, count): (Box<[u8]>, usize)| {
            let count = count.try_into().expect("no pack is that long");
            (Shape { form, standing, count }, Self::Flat(bytes))
        };
        match value {
            Value::String(text) if text.len() <= MAX_FLAT_STRING_BYTES => {
                (Shape::STRING, Self::Flat(fitted(Arc::unwrap_or_clone(text))))
            }
            Value::List(List::Packed(pack)) => {
                flat(Form::List, Standing::Compact, pack.into_parts())
            }
            Value::Set(Set::Integers(all)) => {
                flat(Form::Integers, Standing::Compact, all.into_parts())
            }
            Value::Set(Set::Packed(pack, standing)) => flat(Form::Set, standing, pack.into_parts()),
            Value::SortedSet(SortedSet::Packed(pack, standing)) => {
                flat(Form::SortedSet, standing, pack.into_parts())
            }
            Value::Hash(Hash::Packed(pack, standing)) => {
                flat(Form::Hash, standing, pack.into_parts())
            }
            large => (Shape::STRING, Self::Large(Box::new(large))),
        }
    }

    pub fn of_string(text: Vec<u8>) -> Self {
        if text.len() <= MAX_FLAT_STRING_BYTES {
            Self::Flat(fitted(text))
        } else {
            Self::Large(Box::new(Value::String(text.into())))
        }
    }

    #[inline]
    pub fn large_mut(&mut self) -> Option<&mut Value> {
        if let Self::Large(value) = self { Some(value) } else { None }
    }

    /// One block of a few MB is freed sooner than it is handed to another thread.
    #[inline]
    pub fn is_slow_to_free(&self) -> bool {
        const MAX_QUICK_BYTES: usize = 4 << 20;
        let is_quick =
            |it: &Value| matches!(it, Value::String(text) if text.len() <= MAX_QUICK_BYTES);
        matches!(self, Self::Large(value) if !is_quick(value))
    }

    #[inline]
    pub fn into_value(self, shape: Shape) -> Value {
        match self {
            Self::Flat(bytes) => shape.value(bytes),
            Self::Large(value) => *value,
        }
    }
}

impl Default for Handle {
    fn default() -> Self {
        Self::Flat(Box::default())
    }
}

impl HeapSize for Handle {
    #[inline]
    fn heap_size(&self) -> usize {
        match self {
            Self::Flat(bytes) => bytes.heap_size(),
            Self::Large(value) => allocated(size_of::<Value>()) + value.heap_size(),
        }
    }
}

impl Spill for Handle {
    fn of_bytes(bytes: Box<[u8]>) -> Self {
        Self::Flat(bytes)
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        if let Self::Flat(bytes) = self { bytes } else { &[] }
    }

    /// A large value is left to [`Value::defragment`].
    fn defragment(&mut self, pages: &mut Pages) {
        match self {
            Self::Flat(bytes) => pages.visit(bytes),
            Self::Large(_) => pages.note_more(),
        }
    }
}
