//! A run of entries in one allocation. It stands for one of Redis's nodes.
//!
//! ```text
//! entry:  | millis past the base | sequence | 0     | value ...       |  with the chunk's names
//!         | millis past the base | sequence | 1 + n | n × name, value |  with names of its own
//! ```
//!
//! Numbers are in LEB128, and each string follows its length.

use either::Either;
use smallvec::SmallVec;

use super::Id;
use crate::{
    allocator::Pages,
    boxed::allocated,
    config::NodeLimit,
    dict::HeapSize,
    number::parse_integer,
    value::{
        element::Element,
        pack::{Pack, reversed},
    },
};

/// Redis keeps no more than this in a node, whatever the settings, and so no larger entry.
pub const MAX_CHUNK_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub struct Chunk {
    /// No entry is below it.
    base: Id,
    last: Id,
    /// The field names that most entries have.
    names: Pack,
    entries: Pack,
    /// What Redis's node would hold by now. It keeps deleted entries, and is full that much sooner.
    appended_entries: usize,
    appended_bytes: usize,
}

impl HeapSize for Chunk {
    fn heap_size(&self) -> usize {
        let shared_self = allocated(size_of::<Self>() + 2 * size_of::<usize>());
        shared_self + self.names.heap_size() + self.entries.heap_size()
    }
}

impl Chunk {
    pub fn new(names: impl Iterator<Item: AsRef<[u8]>>) -> Self {
        /// A listpack's header and end, three counts and a zero.
        const EMPTY_NODE_BYTES: usize = 15;
        let names: Vec<_> = names.collect();
        let names: Pack = names.iter().map(|name| Element::Bytes(name.as_ref())).collect();
        Self {
            base: Id::ZERO,
            last: Id::ZERO,
            appended_entries: 0,
            appended_bytes: EMPTY_NODE_BYTES
                + names.iter().map(|it| node_string_bytes(it.bytes())).sum::<usize>(),
            names,
            entries: Pack::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn base(&self) -> Id {
        self.base
    }

    pub fn first_id(&self) -> Id {
        self.iter().next().map_or(self.base, |entry| entry.id)
    }

    pub fn last_id(&self) -> Id {
        self.last
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.names.iter().map(Element::bytes)
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        self.entries.iter().map(|entry| self.decode(entry))
    }

    pub(super) fn iter_back(&self) -> impl Iterator<Item = Entry<'_>> {
        reversed(self.entries.iter()).map(|entry| self.decode(entry))
    }

    pub(super) fn has_room(&self, entry_bytes: usize, limit: NodeLimit) -> bool {
        let max_bytes = if limit.bytes == 0 { MAX_CHUNK_BYTES } else { limit.bytes };
        self.appended_bytes + entry_bytes < max_bytes.min(MAX_CHUNK_BYTES)
            && (limit.entries == 0 || self.appended_entries < limit.entries)
    }

    /// `id` is above the last. `strings` are names and values in turn.
    pub fn push<'a>(&mut self, id: Id, strings: impl ExactSizeIterator<Item = &'a [u8]> + Clone) {
        if strings.len() == 2 * self.names.len() && strings.clone().step_by(2).eq(self.names()) {
            self.push_values(id, strings.skip(1).step_by(2));
        } else {
            self.append(id, Some(strings.len() / 2), strings);
        }
    }

    /// The same for an entry with the chunk's names. There is a value for each.
    pub fn push_values<'a>(&mut self, id: Id, values: impl Iterator<Item = &'a [u8]>) {
        self.append(id, None, values);
    }

    /// Tells whether there was such an entry.
    pub(super) fn remove(&mut self, id: Id) -> bool {
        let Some(offset) = self.entries.view().find(|entry| self.decode(entry).id == id) else {
            return false;
        };
        self.entries.remove(offset, 1);
        if id == self.last {
            self.last = self.iter().last().map_or(self.base, |entry| entry.id);
        }
        true
    }

    /// `count` is less than the length.
    pub(super) fn remove_first(&mut self, count: usize) {
        self.entries.remove(0, count);
    }

    pub(super) fn defragment(&mut self, pages: &mut Pages) {
        self.names.defragment(pages);
        self.entries.defragment(pages);
    }

    fn append<'a>(
        &mut self,
        id: Id,
        own_names: Option<usize>,
        strings: impl Iterator<Item = &'a [u8]>,
    ) {
        if self.appended_entries == 0 {
            self.base = id;
        }
        let mut entry = Buffer::new();
        let (millis, mut items) = (id.millis - self.base.millis, 3);
        for number in [millis, id.sequence, own_names.map_or(0, |count| count as u64 + 1)] {
            put_number(&mut entry, number);
        }
        for string in strings {
            put_number(&mut entry, string.len() as u64);
            entry.extend_from_slice(string);
            self.appended_bytes += node_string_bytes(string);
            items += 1;
        }
        let sequence = id.sequence.wrapping_sub(self.base.sequence);
        let numbers = [0, millis as i64, sequence as i64, items].into_iter();
        let numbers = numbers.chain(own_names.map(|count| count as i64));
        self.appended_bytes += numbers.map(node_integer_bytes).sum::<usize>();
        self.appended_entries += 1;
        self.entries.push(Element::Bytes(&entry));
        self.last = id;
    }

    fn decode<'a>(&'a self, entry: Element<'a>) -> Entry<'a> {
        let mut bytes = entry.bytes();
        let id = Id::new(self.base.millis + take_number(&mut bytes), take_number(&mut bytes));
        Entry { id, names: &self.names, bytes }
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    names: &'a Pack,
    /// What follows the id.
    bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn has_names_of_chunk(self) -> bool {
        self.bytes[0] == 0
    }

    pub fn field_count(mut self) -> usize {
        take_number(&mut self.bytes).checked_sub(1).map_or(self.names.len(), |own| own as usize)
    }

    /// Each name with its value.
    pub fn fields(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let mut bytes = self.bytes;
        match take_number(&mut bytes).checked_sub(1) {
            None => {
                Either::Left(self.names.iter().map(move |it| (it.bytes(), take_string(&mut bytes))))
            }
            Some(own) => Either::Right(
                (0..own).map(move |_| (take_string(&mut bytes), take_string(&mut bytes))),
            ),
        }
    }
}

type Buffer = SmallVec<[u8; 256]>;

const MORE: u8 = 0x80;

fn put_number(out: &mut Buffer, mut number: u64) {
    while number >= MORE.into() {
        out.push(number as u8 | MORE);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = bytes.split_off_first() {
        number |= u64::from(byte & !MORE) << shift;
        shift += 7;
        if byte < MORE {
            break;
        }
    }
    number
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let (len, string) = (take_number(bytes) as usize, *bytes);
    *bytes = &string[len..];
    &string[..len]
}

/// What an item takes in a node of Redis's, which decides where `~` stops trimming.
fn node_string_bytes(string: &[u8]) -> usize {
    let with_header = match (parse_integer(string), string.len()) {
        (Some(integer), _) => return node_integer_bytes(integer),
        (None, len @ ..64) => 1 + len,
        (None, len @ ..4096) => 2 + len,
        (None, len) => 5 + len,
    };
    with_header + with_header.ilog2() as usize / 7 + 1
}

fn node_integer_bytes(integer: i64) -> usize {
    match integer {
        0..0x80 => 2,
        -0x1000..0x1000 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}
