//! Handing a large value to a snapshot without copying it.

use std::sync::Arc;

use super::{Hash, List, MemberTable, Set, SortedSet, Stream, Value};

/// A value as it was at one moment. It shares its memory with the live value.
pub enum Frozen {
    String(Arc<Vec<u8>>),
    List(List),
    Set(MemberTable),
    /// Its values are for [`super::decode_score`].
    SortedSet(MemberTable),
    Hash(MemberTable),
    Stream(Box<Stream>),
}

impl Value {
    /// `None` for a packed set, hash or sorted set.
    pub fn freeze(&self) -> Option<Frozen> {
        Some(match self {
            Self::String(text) => Frozen::String(text.clone()),
            Self::List(list) => Frozen::List(list.clone()),
            Self::Set(Set::Table(table)) => Frozen::Set(table.share()),
            Self::SortedSet(SortedSet::Large(set)) => Frozen::SortedSet(set.scores.share()),
            Self::Hash(Hash::Table(table)) => Frozen::Hash(table.share()),
            Self::Stream(stream) => Frozen::Stream(stream.clone()),
            Self::Set(_) | Self::SortedSet(_) | Self::Hash(_) => return None,
        })
    }

    /// Does a bounded part of the tidying that is due once a [`Frozen`] has been dropped. Tells
    /// whether more is left.
    pub fn thaw(&mut self) -> bool {
        const FOLDED_AT_ONCE: usize = 64;
        match self {
            Self::Set(Set::Table(table)) | Self::Hash(Hash::Table(table)) => {
                table.fold(FOLDED_AT_ONCE)
            }
            Self::SortedSet(SortedSet::Large(set)) => set.scores.fold(FOLDED_AT_ONCE),
            _ => false,
        }
    }
}
