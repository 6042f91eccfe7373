//! What some keys add up to.

use std::ops::AddAssign;

use serde::Serialize;

use crate::cli::{meta::Meta, units};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Totals {
    pub keys: u64,
    pub bytes: u64,
    /// Of those, the ones that never expire.
    pub persistent_keys: u64,
    pub persistent_bytes: u64,
}

impl Totals {
    pub const HEADINGS: [&str; 4] = ["Memory", "Share", "Keys", "No expiry"];

    pub fn of(key: &Meta) -> Self {
        let persistent_keys = key.ttl_millis.is_none().into();
        Self {
            keys: 1,
            bytes: key.size,
            persistent_keys,
            persistent_bytes: persistent_keys * key.size,
        }
    }

    /// What goes under [`Self::HEADINGS`].
    pub fn cells(&self, whole: &Self) -> [String; 4] {
        [
            units::bytes(self.bytes),
            units::percent(self.bytes, whole.bytes),
            units::count(self.keys),
            units::percent(self.persistent_bytes, self.bytes),
        ]
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.keys = self.keys.saturating_add(other.keys);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.persistent_keys = self.persistent_keys.saturating_add(other.persistent_keys);
        self.persistent_bytes = self.persistent_bytes.saturating_add(other.persistent_bytes);
    }
}
