//! Reading a value, in any of the layouts that Redis and Valkey have written.

use std::io::Read;

use super::{
    Problem::{self, Damaged, Unsupported},
    Result,
    input::Input,
    kind,
    packed::{self, Items},
    stream,
};
use crate::value::{Collection, End, Hash, List, Rules, Set, SortedSet, Value};

const REPEAT: Problem = Damaged("a collection has an entry twice");
const BAD_SCORE: Problem = Damaged("a score is not a number");

type Unpack = fn(&[u8]) -> Option<Items<'_>>;

/// Reads the collection that follows a byte `kind`. An empty one, as old versions left, is `None`.
/// `key` is for warnings.
pub fn collection(
    input: &mut Input<impl Read>,
    kind: u8,
    key: Option<&[u8]>,
    rules: &Rules,
) -> Result<Option<Value>> {
    let mut decoder = Decoder { input, rules, first: Vec::new(), second: Vec::new() };
    match kind {
        kind::LIST => filled(|list| decoder.list(list)),
        kind::SET => filled(|set| decoder.set(set)),
        kind::HASH => filled(|hash| decoder.hash(hash)),
        kind::ZSET => filled(|set| decoder.sorted_set(set, binary_score)),
        kind::ZSET_WITH_TEXT_SCORES => filled(|set| decoder.sorted_set(set, text_score)),
        kind::LIST_ZIPLIST => filled(|list| decoder.packed_list(list, packed::ziplist)),
        kind::LIST_OF_ZIPLISTS => filled(|list| decoder.list_of_ziplists(list)),
        kind::LIST_OF_LISTPACKS => filled(|list| decoder.list_of_listpacks(list)),
        kind::SET_INTSET => filled(|set| decoder.packed_set(set, packed::intset)),
        kind::SET_LISTPACK => filled(|set| decoder.packed_set(set, packed::listpack)),
        kind::HASH_ZIPMAP => filled(|hash| decoder.packed_hash(hash, packed::zipmap)),
        kind::HASH_ZIPLIST => filled(|hash| decoder.packed_hash(hash, packed::ziplist)),
        kind::HASH_LISTPACK => filled(|hash| decoder.packed_hash(hash, packed::listpack)),
        kind::ZSET_ZIPLIST => filled(|set| decoder.packed_sorted_set(set, packed::ziplist)),
        kind::ZSET_LISTPACK => filled(|set| decoder.packed_sorted_set(set, packed::listpack)),
        kind::STREAM
        | kind::STREAM_WITH_COUNTS
        | kind::STREAM_WITH_ACTIVITY
        | kind::STREAM_WITH_PRODUCERS
        | kind::STREAM_WITH_RELEASES => Ok(Some(stream::read(input, kind, key)?.into_value())),
        kind::ARRAY => Err(Unsupported("an array".to_owned())),
        6 | 7 => Err(Unsupported(format!("data of the module type {}", module_name(input)?))),
        // Redis has four layouts for these. Valkey has one, under the first of those numbers.
        22..=25 => Err(Unsupported("a hash with per-field expiry".to_owned())),
        _ => Err(Unsupported(format!("a value of the unknown type {kind}"))),
    }
}

/// A module's id is its nine-character name, at six bits each, and then ten bits of version.
pub fn module_name(input: &mut Input<impl Read>) -> Result<String> {
    let alphabet: Vec<char> =
        ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    let id = input.number()?;
    Ok((1..=9).map(|place| alphabet[(id >> (64 - 6 * place)) as usize % 64]).collect())
}

fn filled<C: Collection>(fill: impl FnOnce(&mut C) -> Result<()>) -> Result<Option<Value>> {
    let mut collection = C::default();
    fill(&mut collection)?;
    Ok((collection.entry_count() > 0).then(|| collection.into_value()))
}

struct Decoder<'a, R> {
    input: &'a mut Input<R>,
    rules: &'a Rules,
    /// Room for the strings of one entry.
    first: Vec<u8>,
    second: Vec<u8>,
}

impl<R: Read> Decoder<'_, R> {
    fn list(&mut self, list: &mut List) -> Result<()> {
        (0..self.input.count()?).try_for_each(|_| self.list_item(list))
    }

    fn list_item(&mut self, list: &mut List) -> Result<()> {
        list.push(End::Back, self.input.string(&mut self.first)?, &self.rules.limits);
        Ok(())
    }

    fn list_of_ziplists(&mut self, list: &mut List) -> Result<()> {
        (0..self.input.count()?).try_for_each(|_| self.packed_list(list, packed::ziplist))
    }

    fn list_of_listpacks(&mut self, list: &mut List) -> Result<()> {
        (0..self.input.count()?).try_for_each(|_| match self.input.number()? {
            1 => self.list_item(list),
            2 => self.packed_list(list, packed::listpack),
            _ => Err(Damaged("a list has a piece of an unknown kind")),
        })
    }

    fn packed_list(&mut self, list: &mut List, unpack: Unpack) -> Result<()> {
        let rules = self.rules;
        self.items(unpack)?.iter().for_each(|item| list.push(End::Back, item, &rules.limits));
        Ok(())
    }

    fn set(&mut self, set: &mut Set) -> Result<()> {
        let count = self.input.count()?;
        (0..count).try_for_each(|_| {
            add_member(set, count, self.input.string(&mut self.first)?, self.rules)
        })
    }

    fn packed_set(&mut self, set: &mut Set, unpack: Unpack) -> Result<()> {
        let rules = self.rules;
        let members = self.items(unpack)?;
        members.iter().try_for_each(|member| add_member(set, members.len(), member, rules))
    }

    fn hash(&mut self, hash: &mut Hash) -> Result<()> {
        let count = self.input.count()?;
        hash.expect(count, self.rules);
        (0..count).try_for_each(|_| {
            let field = self.input.string(&mut self.first)?;
            require_new(hash.insert(field, self.input.string(&mut self.second)?, self.rules))
        })
    }

    fn packed_hash(&mut self, hash: &mut Hash, unpack: Unpack) -> Result<()> {
        let rules = self.rules;
        for_pairs(self.items(unpack)?, |field, value| require_new(hash.insert(field, value, rules)))
    }

    fn sorted_set(
        &mut self,
        set: &mut SortedSet,
        read_score: fn(&mut Input<R>) -> Result<f64>,
    ) -> Result<()> {
        let count = self.input.count()?;
        set.expect(count, self.rules);
        (0..count).try_for_each(|_| {
            let member = self.input.string(&mut self.first)?;
            add_scored(set, member, read_score(self.input)?, self.rules)
        })
    }

    fn packed_sorted_set(&mut self, set: &mut SortedSet, unpack: Unpack) -> Result<()> {
        let rules = self.rules;
        for_pairs(self.items(unpack)?, |member, score| {
            add_scored(set, member, parse_score(score)?, rules)
        })
    }

    fn items(&mut self, unpack: Unpack) -> Result<Items<'_>> {
        unpack(self.input.string(&mut self.first)?)
            .ok_or(Damaged("a packed collection is not valid"))
    }
}

fn for_pairs(items: Items<'_>, mut add: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    match items.as_chunks() {
        (pairs, []) => pairs.iter().try_for_each(|[first, second]| add(first, second)),
        _ => Err(Damaged("a collection of pairs has an odd item")),
    }
}

fn require_new(is_new: bool) -> Result<()> {
    if is_new { Ok(()) } else { Err(REPEAT) }
}

fn add_member(set: &mut Set, count: usize, member: &[u8], rules: &Rules) -> Result<()> {
    set.expect(count, member, rules);
    require_new(set.insert(member, rules))
}

fn add_scored(set: &mut SortedSet, member: &[u8], score: f64, rules: &Rules) -> Result<()> {
    if score.is_nan() {
        return Err(BAD_SCORE);
    }
    require_new(set.view().score(member).is_none())?;
    set.put(member, None, score, rules);
    Ok(())
}

fn parse_score(text: &[u8]) -> Result<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(BAD_SCORE)
}

fn binary_score(input: &mut Input<impl Read>) -> Result<f64> {
    input.array().map(f64::from_le_bytes)
}

fn text_score(input: &mut Input<impl Read>) -> Result<f64> {
    match input.byte()? {
        253 => Err(BAD_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => {
            let mut text = Vec::new();
            input.bytes(len.into(), &mut text)?;
            parse_score(&text)
        }
    }
}
