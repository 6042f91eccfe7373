//! Streams, in their five layouts.
//!
//! ```text
//! stream:    | nodes | length | last id | first id² | greatest deleted id² | added² | groups | IDMP⁴ |
//! node:      | base id | listpack: live, deleted, n, n names, 0, entry ... |
//! entry:     flags, millis and sequence past the base, n values or m and m pairs, items so far
//! group:     | name | last id | entries read² | pending: id, time, count | consumers | released ids⁵ |
//! consumer:  | name | time seen | time active³ | ids of its pending entries |
//! IDMP:      | seconds | size | producers | requests added | duplicates seen |
//! producer:  | name | requests: name, id of the entry that it added |
//! ```
//!
//! The second layout brought what is marked ², and so on. We write the second.
//!
//! IDMP is how Redis 8.6 spots an XADD that a producer repeats. A released entry is one that XNACK, of
//! Redis 8.8, has left pending with no consumer. Keysweep has neither.

use std::{collections::BTreeMap, io::Read};

use super::{
    Problem::{self, Damaged, Unsupported},
    Result, Sink,
    input::Input,
    kind,
    output::{put_len, put_number, put_string},
    packed::{self, Listpack},
};
use crate::{
    clock::Timestamp,
    number::parse_integer,
    throttle::Throttle,
    value::{
        Text,
        stream::{Chunk, Delivery, Entries, Group, History, Id, Progress, Stream},
    },
};

const DELETED: i64 = 1;
const HAS_NAMES_OF_NODE: i64 = 2;
const UNKNOWN_COUNT: i64 = -1;
const NEVER: Timestamp = Timestamp(-1);
/// The seconds and the size that Redis gives a stream unless it is told otherwise.
const DEFAULT_IDMP_LIMITS: [u64; 2] = [100, 100];

const BAD_NODE: Problem = Damaged("a node of a stream is not valid");
const BAD_GROUP: Problem = Damaged("a consumer group is not valid");

pub fn put(out: &mut impl Sink, stream: &Stream) {
    let entries = &stream.entries;
    put_len(out, entries.chunks().len());
    for chunk in entries.chunks() {
        put_string(out, &id_bytes(chunk.first_id()));
        put_string(out, &node(chunk));
    }
    put_len(out, entries.len());
    let History { last_id, max_deleted_id, added } = entries.history;
    for id in [last_id, entries.first_id().unwrap_or_default(), max_deleted_id] {
        put_id(out, id);
    }
    put_number(out, added as u64);
    put_len(out, stream.groups().len());
    for (name, group) in stream.groups() {
        put_string(out, name);
        put_group(out, group);
    }
}

fn node(chunk: &Chunk) -> Vec<u8> {
    let (mut pack, base) = (Listpack::default(), chunk.first_id());
    [chunk.len(), 0, chunk.names().len()].iter().for_each(|&count| pack.integer(count as i64));
    chunk.names().for_each(|name| pack.string(name));
    pack.integer(0);
    for entry in chunk.iter() {
        let (start, is_short) = (pack.len(), entry.has_names_of_chunk());
        pack.integer(if is_short { HAS_NAMES_OF_NODE } else { 0 });
        pack.integer(entry.id.millis.wrapping_sub(base.millis) as i64);
        pack.integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if is_short {
            entry.fields().for_each(|(_, value)| pack.string(value));
        } else {
            pack.integer(entry.field_count() as i64);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|string| pack.string(string));
        }
        pack.integer((pack.len() - start) as i64);
    }
    pack.finish()
}

fn put_group(out: &mut impl Sink, group: &Group) {
    put_id(out, group.progress.last_id);
    put_number(out, group.progress.entries_read.unwrap_or(UNKNOWN_COUNT) as u64);
    put_len(out, group.pending().len());
    for (id, pending) in group.pending().range(Id::ALL) {
        out.put(&id_bytes(id));
        out.put(&pending.delivery.time.0.to_le_bytes());
        put_number(out, pending.delivery.count as u64);
    }
    put_len(out, group.consumers().len());
    for consumer in group.consumers() {
        put_string(out, consumer.name());
        out.put(&consumer.seen.0.to_le_bytes());
        put_len(out, consumer.pending_count());
        consumer.pending_ids(Id::ALL).for_each(|id| out.put(&id_bytes(id)));
    }
}

fn put_id(out: &mut impl Sink, id: Id) {
    put_number(out, id.millis);
    put_number(out, id.sequence);
}

fn id_bytes(id: Id) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

/// `layout` is the byte before the key.
pub fn read(input: &mut Input<impl Read>, layout: u8, key: Option<&[u8]>) -> Result<Stream> {
    let mut decoder = Decoder { input, layout, text: Vec::new() };
    let (mut stream, mut name) = (Stream::default(), Vec::new());
    stream.entries = decoder.entries()?;
    for _ in 0..decoder.input.count()? {
        decoder.input.string(&mut name)?;
        let group = decoder.group(&stream.entries)?;
        require(stream.add_group(&name, group), BAD_GROUP)?;
    }
    if layout >= kind::STREAM_WITH_PRODUCERS && decoder.has_used_idmp()? {
        warn_of_idmp(key);
    }
    Ok(stream)
}

fn warn_of_idmp(key: Option<&[u8]>) {
    static WARNINGS: Throttle = Throttle::new();
    let stream = key.map_or("a restored stream".to_owned(), |key| {
        format!("the stream '{}'", key.escape_ascii())
    });
    WARNINGS.warn(
        format_args!("leaving out the IDMP settings and counters of {stream}"),
        "Keysweep has no XADD IDMP. Such streams keep their entries and groups",
    );
}

struct Decoder<'a, R> {
    input: &'a mut Input<R>,
    layout: u8,
    text: Vec<u8>,
}

impl<R: Read> Decoder<'_, R> {
    fn entries(&mut self) -> Result<Entries> {
        let mut entries = Entries::default();
        for _ in 0..self.input.count()? {
            let base = self.input.string(&mut self.text)?.try_into().map_err(|_| BAD_NODE)?;
            let items = packed::listpack(self.input.string(&mut self.text)?).ok_or(BAD_NODE)?;
            let floor = entries.top_id().unwrap_or_default();
            let chunk = Node(&items).into_chunk(id_from(base), floor).ok_or(BAD_NODE)?;
            if chunk.len() > 0 {
                entries.push_chunk(chunk);
            }
        }
        let (len, last_id) = (self.counter()?, self.id()?);
        entries.history = History { last_id, max_deleted_id: Id::ZERO, added: len };
        if self.layout >= kind::STREAM_WITH_COUNTS {
            let _first_id = self.id()?;
            entries.history.max_deleted_id = self.id()?;
            entries.history.added = self.counter()?;
        }
        // Early versions of Redis 5 lost count of the length, so the entries themselves decide.
        entries.history.added = entries.history.added.max(entries.len() as i64);
        require(entries.top_id() <= Some(last_id), Damaged("a stream goes on past its last id"))?;
        Ok(entries)
    }

    fn group(&mut self, entries: &Entries) -> Result<Group> {
        let last_id = self.id()?;
        let entries_read = if self.layout >= kind::STREAM_WITH_COUNTS {
            i64::try_from(self.input.number()?).ok()
        } else {
            entries.added_up_to(last_id)
        };
        let mut unowned = BTreeMap::new();
        for _ in 0..self.input.count()? {
            let id = id_from(self.input.array()?);
            let delivery = Delivery { time: self.time()?, count: self.counter()? };
            require(unowned.insert(id, delivery).is_none(), BAD_GROUP)?;
        }
        let mut group = Group::new(Progress { last_id, entries_read });
        for _ in 0..self.input.count()? {
            self.consumer(&mut group, &mut unowned)?;
        }
        if self.layout >= kind::STREAM_WITH_RELEASES && self.input.count()? > 0 {
            require(unowned.contains_key(&id_from(self.input.array()?)), BAD_GROUP)?;
            let what = "a stream with entries that XNACK has released and no consumer has claimed";
            return Err(Unsupported(what.to_owned()));
        }
        require(unowned.is_empty(), BAD_GROUP)?;
        Ok(group)
    }

    /// Tells whether there are settings or counters to leave out. Remembered requests are refused,
    /// since without them a producer's retry would add its entry again.
    fn has_used_idmp(&mut self) -> Result<bool> {
        let limits = [self.input.number()?, self.input.number()?];
        for _ in 0..self.input.count()? {
            self.input.string(&mut self.text)?;
            if self.input.count()? > 0 {
                return Err(Unsupported("a stream that remembers XADD IDMP requests".to_owned()));
            }
        }
        let counters = [self.input.number()?, self.input.number()?];
        Ok(limits != DEFAULT_IDMP_LIMITS || counters != [0, 0])
    }

    fn consumer(&mut self, group: &mut Group, unowned: &mut BTreeMap<Id, Delivery>) -> Result<()> {
        self.input.string(&mut self.text)?;
        let seen = self.time()?;
        let active = if self.layout >= kind::STREAM_WITH_ACTIVITY { self.time()? } else { seen };
        require(group.add_consumer(&self.text, seen), BAD_GROUP)?;
        group.consumer_mut(&self.text).ok_or(BAD_GROUP)?.active =
            (active != NEVER).then_some(active);
        for _ in 0..self.input.count()? {
            let id = id_from(self.input.array()?);
            group.assign(id, &self.text, unowned.remove(&id).ok_or(BAD_GROUP)?);
        }
        Ok(())
    }

    fn id(&mut self) -> Result<Id> {
        Ok(Id::new(self.input.number()?, self.input.number()?))
    }

    fn time(&mut self) -> Result<Timestamp> {
        Ok(Timestamp(i64::from_le_bytes(self.input.array()?)))
    }

    /// Redis's counters can run past the greatest integer of a reply. Ours stop there.
    fn counter(&mut self) -> Result<i64> {
        Ok(self.input.number()?.try_into().unwrap_or(i64::MAX))
    }
}

/// The items of a node that are left to read.
struct Node<'a>(&'a [Text<'a>]);

impl<'a> Node<'a> {
    /// Deleted entries are left out. The others must ascend from above `floor`.
    fn into_chunk(mut self, base: Id, mut floor: Id) -> Option<Chunk> {
        let (live, deleted, name_count) = (self.count()?, self.count()?, self.count()?);
        let mut chunk = Chunk::new(self.strings(name_count)?);
        (self.count()? == 0).then_some(())?;
        for _ in 0..live.checked_add(deleted)? {
            let (items_before, flags) = (self.0.len(), self.integer()?);
            let millis = base.millis.wrapping_add_signed(self.integer()?);
            let id = Id::new(millis, base.sequence.wrapping_add_signed(self.integer()?));
            let is_short = flags & HAS_NAMES_OF_NODE != 0;
            let string_count = if is_short { name_count } else { self.count()?.checked_mul(2)? };
            let strings = self.strings(string_count)?;
            (items_before - self.0.len() == self.count()?).then_some(())?;
            if flags & DELETED == 0 {
                floor = (id > floor).then_some(id)?;
                if is_short { chunk.push_values(id, strings) } else { chunk.push(id, strings) }
            }
        }
        (self.0.is_empty() && chunk.len() == live).then_some(chunk)
    }

    fn integer(&mut self) -> Option<i64> {
        parse_integer(self.0.split_off_first()?)
    }

    fn count(&mut self) -> Option<usize> {
        self.integer()?.try_into().ok()
    }

    fn strings(
        &mut self,
        count: usize,
    ) -> Option<impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a>> {
        Some(self.0.split_off(..count)?.iter().map(|item| &**item))
    }
}

fn id_from(bytes: [u8; 16]) -> Id {
    u128::from_be_bytes(bytes).into()
}

fn require(condition: bool, problem: Problem) -> Result<()> {
    if condition { Ok(()) } else { Err(problem) }
}
