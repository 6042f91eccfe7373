//! Handing a large value to a snapshot without copying it.

use bytes::Bytes;

use super::{Hash, List, MemberTable, Set, Stream, Value};

/// A value as it was at one moment. It shares its memory with the live value.
pub enum Frozen {
    String(Bytes),
    List(List),
    Set(MemberTable),
    /// Its values are for [`super::decode_score`].
    SortedSet(MemberTable),
    Hash(MemberTable),
    Stream(Box<Stream>),
}

impl Value {
    /// `None` for a compact collection.
    pub fn freeze(&self) -> Option<Frozen> {
        Some(match self {
            Self::String(text) => Frozen::String(text.clone()),
            Self::List(list) => Frozen::List(List::clone(list)),
            Self::Set(Set::Table(table)) => Frozen::Set(table.share()),
            Self::SortedSet(set) => Frozen::SortedSet(set.table()?.share()),
            Self::Hash(Hash::Table(table)) => Frozen::Hash(table.share()),
            Self::Stream(stream) => Frozen::Stream(stream.clone()),
            Self::Set(_) | Self::Hash(_) => return None,
        })
    }

    /// Does a bounded part of the tidying that is due once a [`Frozen`] has been dropped. Tells
    /// whether more is left.
    pub fn thaw(&mut self) -> bool {
        const FOLDED_AT_ONCE: usize = 64;
        let table = match self {
            Self::Set(Set::Table(table)) | Self::Hash(Hash::Table(table)) => Some(&mut **table),
            Self::SortedSet(set) => set.table_mut(),
            _ => None,
        };
        table.is_some_and(|table| table.fold(FOLDED_AT_ONCE))
    }
}
