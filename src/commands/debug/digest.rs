//! Hashes of the data that do not depend on the seed, the shards or the encodings.

use sha1_smol::Sha1;

use super::super::prelude::*;
use crate::{
    position::Position,
    slot::Slot,
    value::{
        End, ValueRef,
        stream::{Id, Stream},
    },
};

/// All zeros stands for nothing.
#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    fn of_sequence(parts: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let mut hash = Sha1::new();
        for part in parts {
            hash.update(&(part.as_ref().len() as u64).to_le_bytes());
            hash.update(part.as_ref());
        }
        Self(hash.digest().bytes())
    }

    /// The order of the parts does not matter.
    fn of_set(parts: impl Iterator<Item = Self>) -> Self {
        parts.fold(Self::default(), |sum, part| {
            Self(std::array::from_fn(|at| sum.0[at] ^ part.0[at]))
        })
    }

    fn of_value(value: ValueRef<'_>) -> Self {
        let contents = match value {
            ValueRef::String(text, _) => Self::of_sequence([text]),
            ValueRef::List(list) => Self::of_sequence(list.iter(End::Front)),
            ValueRef::Set(set) => Self::of_set(set.iter().map(|it| Self::of_sequence([it]))),
            ValueRef::Hash(hash) => {
                Self::of_set(hash.iter().map(|(field, value)| Self::of_sequence([field, value])))
            }
            ValueRef::SortedSet(set) => Self::of_set(set.iter().map(|(member, score)| {
                Self::of_sequence([&member[..], &(score + 0.0).to_le_bytes()])
            })),
            ValueRef::Stream(stream) => Self::of_stream(stream),
        };
        Self::of_sequence([value.type_of().name().as_bytes(), &contents.0])
    }

    /// Its entries, and how far each group has read.
    fn of_stream(stream: &Stream) -> Self {
        let entries = stream.entries.range(Id::ALL).map(|entry| {
            let fields = Self::of_sequence(entry.fields().flat_map(<[_; 2]>::from));
            Self::of_sequence([&entry.id.text()[..], &fields.0])
        });
        let groups = stream
            .groups()
            .map(|(name, group)| Self::of_sequence([name, &group.progress.last_id.text()]));
        Self::of_set(entries.chain(groups))
    }

    fn write(self, reply: &mut Reply) {
        reply.status(self.0.map(|byte| format!("{byte:02x}")).concat());
    }
}

pub fn all(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (access, layout) = (&cx.db, cx.db.layout());
    let databases = layout.databases().filter(|&db| access.report(db).keys > 0);
    let slots = databases.flat_map(|db| (0..).map_while(Slot::new).map(move |slot| (db, slot)));
    let keys = slots.flat_map(|(db, slot)| {
        access.stripe_of(slot).items_from(db, Position::new(slot, 0)).map(move |(_, item)| {
            let (db, expires) =
                ((db.get() as u64).to_le_bytes(), [item.deadline().is_some().into()]);
            Digest::of_sequence([&db[..], item.name(), &expires, &Digest::of_value(item.value()).0])
        })
    });
    Digest::of_set(keys).write(cx.reply);
    Ok(())
}

pub fn values(cx: &mut Context<'_>, keys: Args<'_>) -> Result {
    cx.reply.array(keys.len());
    for key in keys.iter() {
        cx.db
            .peek_regardless(key)
            .map(|item| Digest::of_value(item.value()))
            .unwrap_or_default()
            .write(cx.reply);
    }
    Ok(())
}
