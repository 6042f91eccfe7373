//! The keys that take the most memory.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::{Serialize, Serializer};

use crate::cli::{
    meta::Meta,
    name::{JsonKey, whole_characters},
    units,
};

/// A longer name is cut, so that the list's memory is bounded.
const MAX_NAME_BYTES: usize = 4096;

pub struct BigKey {
    pub name: Vec<u8>,
    is_cut: bool,
    meta: Meta,
}

impl BigKey {
    pub const HEADINGS: [&str; 4] = ["Memory", "Type", "Length", "Expires"];

    /// What goes under [`Self::HEADINGS`].
    pub fn cells(&self) -> [String; 4] {
        let Meta { key_type, length, size, ttl_millis } = self.meta;
        [
            units::bytes(size),
            key_type.name().to_owned(),
            units::count(length),
            units::ttl(ttl_millis),
        ]
    }
}

impl Serialize for BigKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Json<'a> {
            #[serde(flatten)]
            key: JsonKey<'a>,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            key_is_cut: bool,
        }
        Json { key: JsonKey { name: &self.name, meta: &self.meta }, key_is_cut: self.is_cut }
            .serialize(serializer)
    }
}

pub struct Biggest {
    limit: usize,
    /// By size, and then in order of arrival.
    keys: BTreeMap<(Reverse<u64>, u64), BigKey>,
    arrivals: u64,
    /// The least size that gets a key in.
    bar: u64,
}

impl Biggest {
    pub fn new(limit: usize) -> Self {
        Self { limit, keys: BTreeMap::new(), arrivals: 0, bar: 0 }
    }

    pub fn offer(&mut self, name: &[u8], meta: &Meta) {
        if meta.size < self.bar {
            return;
        }
        let is_cut = name.len() > MAX_NAME_BYTES;
        let name = if is_cut { whole_characters(&name[..MAX_NAME_BYTES]) } else { name };
        self.arrivals += 1;
        self.keys.insert(
            (Reverse(meta.size), self.arrivals),
            BigKey { name: name.to_vec(), is_cut, meta: *meta },
        );
        if self.keys.len() > self.limit {
            self.keys.pop_last();
            self.bar = self.keys.last_key_value().map_or(u64::MAX, |(_, key)| key.meta.size + 1);
        }
    }

    pub fn into_sorted(self) -> Vec<BigKey> {
        self.keys.into_values().collect()
    }
}
