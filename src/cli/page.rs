//! The reply to one call of SCAN or SCANDEL.

use super::{
    connection::{CallError, Connection},
    meta::Meta,
};
use crate::{cursor::Cursor, value::Type};

/// What a walk does with the keys that it finds.
#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    List,
    Describe,
    Delete,
}

pub struct Page {
    pub next: Cursor,
    /// The keys listed or deleted.
    pub count: u64,
    /// One for each name, after [`Action::Describe`].
    pub metas: Vec<Meta>,
    /// The names lie end to end, so that none needs an allocation.
    name_bytes: Vec<u8>,
    name_ends: Vec<usize>,
}

impl Page {
    pub fn read(reply: &mut Connection, action: Action) -> Result<Self, CallError> {
        reply.array_of(2)?;
        let next = Cursor::parse(reply.text()?).ok_or(CallError::Garbled)?;
        let mut page = Self {
            next,
            count: 0,
            metas: Vec::new(),
            name_bytes: Vec::new(),
            name_ends: Vec::new(),
        };
        page.count = match action {
            Action::Delete => return Ok(Self { count: reply.count()?, ..page }),
            Action::List | Action::Describe => reply.array()? as u64,
        };
        for _ in 0..page.count {
            if action == Action::Describe {
                reply.array_of(5)?;
            }
            page.name_bytes.extend_from_slice(reply.text()?);
            page.name_ends.push(page.name_bytes.len());
            if action == Action::Describe {
                page.metas.push(Meta {
                    key_type: Type::from_name(reply.text()?).ok_or(CallError::Garbled)?,
                    length: reply.count()?,
                    size: reply.count()?,
                    ttl_millis: reply.integer()?.try_into().ok(),
                });
            }
        }
        Ok(page)
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.name_ends.iter().copied());
        starts.zip(&self.name_ends).map(|(start, &end)| &self.name_bytes[start..end])
    }

    /// In bytes.
    pub fn mean_name_len(&self) -> usize {
        self.name_bytes.len() / self.name_ends.len().max(1)
    }
}
