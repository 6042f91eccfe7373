//! Writing. Every collection but a stream is a count and its entries, which any reader takes.

use super::{
    Heat, Metadata, VERSION, kind, opcode,
    output::{Sink, put_len, put_string},
    stream,
};
use crate::value::{End, Frozen, ListRef, Stream, ValueRef, decode_score};

/// The records of a file.
pub trait Encode: Sink + Sized {
    fn put_header(&mut self) {
        self.put(format!("REDIS{VERSION:04}").as_bytes());
    }

    fn put_aux(&mut self, name: &str, value: impl ToString) {
        self.put(&[opcode::AUX]);
        put_string(self, name.as_bytes());
        put_string(self, value.to_string().as_bytes());
    }

    fn put_library(&mut self, source: &[u8]) {
        self.put(&[opcode::FUNCTIONS]);
        put_string(self, source);
    }

    /// The keys that follow are in this database. It may come again.
    fn put_select(&mut self, db: usize) {
        self.put(&[opcode::SELECT]);
        put_len(self, db);
    }

    /// Lets Redis size the selected database's tables in advance.
    fn put_sizes(&mut self, keys: usize, expiring_keys: usize) {
        self.put(&[opcode::DATABASE_SIZES]);
        put_len(self, keys);
        put_len(self, expiring_keys);
    }

    #[inline]
    fn put_key(&mut self, name: &[u8], metadata: Metadata, value: ValueRef<'_>) {
        put_metadata(self, metadata);
        put_value(self, Some(name), value);
    }

    fn put_frozen_key(&mut self, name: &[u8], metadata: Metadata, value: &Frozen) {
        put_metadata(self, metadata);
        let name = Some(name);
        match value {
            Frozen::String(text) => put_text(self, name, text),
            Frozen::List(list) => put_list(self, name, list.view()),
            Frozen::Set(set) => put_set(self, name, set.len(), set.iter().map(|it| it.name)),
            Frozen::SortedSet(set) => {
                let members = set.iter().map(|member| (member.name, decode_score(member.value)));
                put_sorted_set(self, name, set.len(), members);
            }
            Frozen::Hash(hash) => {
                put_hash(self, name, hash.len(), hash.iter().map(|it| (it.name, it.value)));
            }
            Frozen::Stream(stream) => put_stream(self, name, stream),
        }
    }

    /// The checksum of all that was written is to follow.
    fn put_end(&mut self) {
        self.put(&[opcode::END]);
    }
}

impl<S: Sink> Encode for S {}

#[inline]
fn put_metadata(out: &mut impl Sink, metadata: Metadata) {
    if let Some(deadline) = metadata.deadline {
        out.put(&[opcode::DEADLINE_MILLIS]);
        out.put(&deadline.0.to_le_bytes());
    }
    match metadata.heat {
        None => {}
        Some(Heat::Frequency(frequency)) => out.put(&[opcode::FREQUENCY, frequency]),
        Some(Heat::IdleSeconds(seconds)) => {
            out.put(&[opcode::IDLE_SECONDS]);
            put_len(out, seconds as usize);
        }
    }
}

/// A file has the key's name between the kind and the value. DUMP has none.
type Name<'a> = Option<&'a [u8]>;

#[inline]
pub(super) fn put_value(out: &mut impl Sink, name: Name<'_>, value: ValueRef<'_>) {
    match value {
        ValueRef::String(text, _) => put_text(out, name, text),
        ValueRef::List(list) => put_list(out, name, list),
        ValueRef::Set(set) => put_set(out, name, set.len(), set.iter()),
        ValueRef::SortedSet(set) => put_sorted_set(out, name, set.len(), set.iter()),
        ValueRef::Hash(hash) => put_hash(out, name, hash.len(), hash.iter()),
        ValueRef::Stream(stream) => put_stream(out, name, stream),
    }
}

#[inline]
fn put_kind(out: &mut impl Sink, kind: u8, name: Name<'_>) {
    out.put(&[kind]);
    name.inspect(|name| put_string(out, name));
}

#[inline]
fn put_text(out: &mut impl Sink, name: Name<'_>, text: &[u8]) {
    put_kind(out, kind::STRING, name);
    put_string(out, text);
}

fn put_list(out: &mut impl Sink, name: Name<'_>, list: ListRef<'_>) {
    put_kind(out, kind::LIST, name);
    put_len(out, list.len());
    list.iter(End::Front).for_each(|item| put_string(out, &item));
}

fn put_set(
    out: &mut impl Sink,
    name: Name<'_>,
    len: usize,
    members: impl Iterator<Item: AsRef<[u8]>>,
) {
    put_kind(out, kind::SET, name);
    put_len(out, len);
    members.for_each(|member| put_string(out, member.as_ref()));
}

fn put_sorted_set(
    out: &mut impl Sink,
    name: Name<'_>,
    len: usize,
    members: impl Iterator<Item = (impl AsRef<[u8]>, f64)>,
) {
    put_kind(out, kind::ZSET, name);
    put_len(out, len);
    for (member, score) in members {
        put_string(out, member.as_ref());
        out.put(&score.to_le_bytes());
    }
}

fn put_hash(
    out: &mut impl Sink,
    name: Name<'_>,
    len: usize,
    fields: impl Iterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) {
    put_kind(out, kind::HASH, name);
    put_len(out, len);
    for (field, value) in fields {
        put_string(out, field.as_ref());
        put_string(out, value.as_ref());
    }
}

fn put_stream(out: &mut impl Sink, name: Name<'_>, stream: &Stream) {
    put_kind(out, kind::STREAM_WITH_COUNTS, name);
    stream::put(out, stream);
}
