//! A few names in ascending order, each stored as what it adds to the one before it.
//!
//! ```text
//! entry:  | bytes shared with the name before | length of the rest | the rest |
//! ```
//!
//! The two numbers take seven bits to a byte.

use std::ops::Range;

use smallvec::SmallVec;

use crate::boxed::{allocated, splice_bytes};

pub type Name = SmallVec<[u8; 64]>;

#[derive(Default)]
pub struct Leaf {
    bytes: Box<[u8]>,
    len: usize,
}

struct Entry {
    shared: usize,
    rest: Range<usize>,
}

/// Where a name is, or belongs.
struct Spot {
    offset: usize,
    /// How much it shares with the name before.
    shared: usize,
    /// The entry at `offset`, and how much the name shares with that one.
    next: Option<(Entry, usize)>,
    is_there: bool,
}

impl Leaf {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn size(&self) -> usize {
        allocated(self.bytes.len())
    }

    /// Does nothing to a name that is there.
    pub fn insert(&mut self, name: &[u8]) {
        let Spot { offset, shared, next, is_there: false } = self.find(name) else { return };
        let mut heads = [head(shared, name.len() - shared), Head::new()];
        let mut replaced = offset..offset;
        if let Some((next, common)) = next {
            replaced.end = next.rest.start + common - next.shared;
            heads[1] = head(common, next.rest.end - replaced.end);
        }
        splice_bytes(&mut self.bytes, replaced, &[&heads[0], &name[shared..], &heads[1]]);
        self.len += 1;
    }

    pub fn remove(&mut self, name: &[u8]) {
        let Spot { offset, next: Some((own, _)), is_there: true, .. } = self.find(name) else {
            return;
        };
        match self.entry(own.rest.end).filter(|next| next.shared > own.shared) {
            None => splice_bytes(&mut self.bytes, offset..own.rest.end, &[]),
            Some(next) => {
                let inherited = &name[own.shared..next.shared];
                let head = head(own.shared, inherited.len() + next.rest.len());
                splice_bytes(&mut self.bytes, offset..next.rest.start, &[&head, inherited]);
            }
        }
        self.len -= 1;
    }

    /// Gives up its later half, with the shortest name that parts the halves.
    pub fn split(&mut self) -> (Name, Self) {
        let (mut name, mut offset, kept) = (Name::new(), 0, self.len / 2);
        (0..kept)
            .for_each(|_| offset = self.follow(offset, &mut name).map_or(offset, |it| it.rest.end));
        let first = self.follow(offset, &mut name).expect("a leaf that splits has several names");
        let bytes =
            [&head(0, name.len())[..], &name, &self.bytes[first.rest.end..]].concat().into();
        let later = Self { bytes, len: self.len - kept };
        *self = Self { bytes: self.bytes[..offset].into(), len: kept };
        name.truncate(first.shared + 1);
        (name, later)
    }

    /// Shows each name in turn, until `visit` answers false. Tells whether it got to the end.
    pub fn visit(&self, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        let (mut name, mut offset) = (Name::new(), 0);
        while let Some(entry) = self.follow(offset, &mut name) {
            if !visit(&name) {
                return false;
            }
            offset = entry.rest.end;
        }
        true
    }

    /// Turns the name before `offset` into the one at it.
    fn follow(&self, offset: usize, name: &mut Name) -> Option<Entry> {
        self.entry(offset).inspect(|entry| {
            name.truncate(entry.shared);
            name.extend_from_slice(&self.bytes[entry.rest.clone()]);
        })
    }

    /// An entry that shares more with the one before it than `name` does is less than `name`, and one
    /// that shares less is greater. Only the others need a look at their bytes.
    fn find(&self, name: &[u8]) -> Spot {
        let (mut offset, mut shared) = (0, 0);
        while let Some(entry) = self.entry(offset) {
            if entry.shared < shared {
                let common = entry.shared;
                return Spot { offset, shared, next: Some((entry, common)), is_there: false };
            }
            if entry.shared == shared {
                let (theirs, ours) = (&self.bytes[entry.rest.clone()], &name[shared..]);
                let more =
                    theirs.iter().zip(ours).take_while(|(left, right)| left == right).count();
                if theirs.get(more) >= ours.get(more) {
                    let is_there = theirs.get(more).is_none();
                    return Spot { offset, shared, next: Some((entry, shared + more)), is_there };
                }
                shared += more;
            }
            offset = entry.rest.end;
        }
        Spot { offset, shared, next: None, is_there: false }
    }

    #[inline]
    fn entry(&self, mut offset: usize) -> Option<Entry> {
        let mut number = || {
            let (mut value, mut shift) = (0, 0);
            loop {
                let byte = *self.bytes.get(offset)?;
                (value, shift, offset) =
                    (value | usize::from(byte & 0x7f) << shift, shift + 7, offset + 1);
                if byte < 0x80 {
                    return Some(value);
                }
            }
        };
        let (shared, len) = (number()?, number()?);
        Some(Entry { shared, rest: offset..offset + len })
    }
}

type Head = SmallVec<[u8; 16]>;

fn head(shared: usize, rest_len: usize) -> Head {
    let mut bytes = Head::new();
    for mut number in [shared, rest_len] {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    }
    bytes
}
