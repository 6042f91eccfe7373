//! What a scan tells of a key.

use serde::{Deserialize, Serialize};

use crate::{clock::Timestamp, keyspace::Item, position::Position, resp::Reply, value::Type};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Detail {
    Name,
    Meta,
}

/// A key of a page that is to be merged with another, or deleted.
pub struct Found {
    pub position: Position,
    pub name: Vec<u8>,
    pub meta: Option<Meta>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Meta {
    kind: Type,
    length: usize,
    bytes: usize,
    millis_left: Option<i64>,
}

impl Meta {
    /// The key has not expired.
    pub fn of(item: &Item<'_>, now: impl FnOnce() -> Timestamp) -> Self {
        Self {
            kind: item.value().type_of(),
            length: item.value().length(),
            bytes: item.size(),
            millis_left: item.deadline().map(|deadline| deadline.0 - now().0),
        }
    }
}

/// Writes one entry of a page.
#[inline(always)]
pub fn write_key(reply: &mut Reply, name: &[u8], meta: Option<Meta>) {
    match meta {
        None => reply.bulk(name),
        Some(meta) => write_with_meta(reply, name, meta),
    }
}

fn write_with_meta(reply: &mut Reply, name: &[u8], meta: Meta) {
    reply.array(5);
    reply.bulk(name);
    reply.bulk(meta.kind.name());
    reply.count(meta.length);
    reply.count(meta.bytes);
    reply.integer(meta.millis_left.unwrap_or(-1));
}
