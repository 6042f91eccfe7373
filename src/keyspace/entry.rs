//! Changing one key.

use std::mem;

use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    event::Event,
    item::{Contents, Item, write_usage},
    layout::{DbIndex, Key},
    stripe::Stripe,
    usage::Usage,
};
use crate::{
    clock::Timestamp,
    dict::{Place, Vacancy},
    rdb::Heat,
    value::{Collection, MAX_INLINE_BYTES, Stream, Value, ValueRef, WrongType},
};

/// The result of an edit, and whether the edit changed anything.
pub struct Outcome<R> {
    result: R,
    changed: bool,
}

impl<R> Outcome<R> {
    pub fn changed(result: R) -> Self {
        Self { result, changed: true }
    }

    pub fn changed_if(changed: bool, result: R) -> Self {
        Self { result, changed }
    }
}

impl Outcome<usize> {
    /// The number of entries that changed.
    pub fn count(count: usize) -> Self {
        Self::changed_if(count > 0, count)
    }
}

impl<T, E> From<Result<T, E>> for Outcome<Result<T, E>> {
    fn from(result: Result<T, E>) -> Self {
        Self::changed_if(result.is_ok(), result)
    }
}

/// A key that has been looked up, and is either missing or alive.
pub struct KeyEntry<'a, 'name> {
    stripe: &'a mut Stripe,
    db: DbIndex,
    key: Key<'name>,
    found: Result<Place, Vacancy>,
    /// What a change is announced as.
    event: &'static Event,
    /// How many changes the running unit has made.
    changes: &'a mut u64,
}

impl<'a, 'name> KeyEntry<'a, 'name> {
    /// It may have expired.
    #[inline]
    pub(super) fn find(
        stripe: &'a mut Stripe,
        db: DbIndex,
        key: Key<'name>,
        changes: &'a mut u64,
    ) -> Self {
        let found = stripe.table(db).find(key);
        Self { stripe, db, key, found, event: &Event::SILENT, changes }
    }

    #[inline]
    pub fn announcing(self, event: &'static Event) -> Self {
        Self { event, ..self }
    }

    /// Deletes the key as expired.
    pub(super) fn expire(self) -> Self {
        self.found.iter().for_each(|&place| self.stripe.expire(self.db, self.key, place));
        Self::find(self.stripe, self.db, self.key, self.changes).announcing(self.event)
    }

    /// Takes the key for missing. Nothing may be stored through the result.
    pub(super) fn hide(self) -> Self {
        Self { found: Err(Vacancy::NOWHERE), ..self }
    }

    #[inline]
    pub(super) fn note_use(&mut self, usage: Usage) {
        let changed = self.stripe.meter.after_use(usage);
        // A store would take the cache line away from the other cores that read the key.
        if changed != usage {
            self.set_usage(changed);
        }
    }

    #[inline]
    fn set_usage(&mut self, usage: Usage) {
        if let Ok(place) = self.found {
            let (_, inline) =
                self.stripe.tables.get_mut(self.db).inline_mut(self.key.slot(), place);
            write_usage(inline, usage);
        }
    }

    pub fn idle_seconds(&self) -> Option<u32> {
        Some(self.stripe.meter.idle_seconds(self.item()?.usage()))
    }

    pub fn frequency(&self) -> Option<u8> {
        Some(self.stripe.meter.frequency(self.item()?.usage()))
    }

    pub fn set_heat(mut self, heat: Heat) {
        self.set_usage(self.stripe.meter.usage(heat));
    }

    /// See [`Value::thaw`]. The value stays the same, so a snapshot need not hear of it.
    pub fn thaw(self) -> bool {
        let table = self.stripe.table_to_change(self.db, self.key, None);
        self.found.is_ok_and(|place| {
            table.update_handle(self.key.slot(), place, Value::thaw) == Some(true)
        })
    }

    /// Counts the lookup as a hit or a miss.
    #[inline]
    pub fn counted(self) -> Self {
        if self.found.is_ok() {
            self.stripe.counters.hits += 1;
        } else {
            self.stripe.counters.misses += 1;
            self.announce(&Event::MISS);
        }
        self
    }

    pub fn exists(&self) -> bool {
        self.found.is_ok()
    }

    #[inline(always)]
    pub fn item(&self) -> Option<Item<'_>> {
        Some(self.stripe.table(self.db).item(self.key.slot(), self.found.ok()?))
    }

    #[inline(always)]
    pub fn into_item(self) -> Option<Item<'a>> {
        Some(self.stripe.table(self.db).item(self.key.slot(), self.found.ok()?))
    }

    pub fn deadline(&self) -> Option<Timestamp> {
        self.item()?.deadline()
    }

    pub fn string(&self) -> Result<Option<&[u8]>, WrongType> {
        self.item().map(|item| item.value().as_string()).transpose()
    }

    pub fn collection<C: Collection>(&self) -> Result<Option<&C>, WrongType> {
        self.item().map(|item| item.value().as_collection()).transpose()
    }

    #[inline]
    pub fn set_string(self, text: &[u8], deadline: Option<Timestamp>) {
        if text.len() <= MAX_INLINE_BYTES {
            self.store(Contents { text, handle: None, deadline });
        } else {
            self.hold(Value::String(Bytes::copy_from_slice(text)), deadline);
        }
    }

    pub fn set(self, value: Value, deadline: Option<Timestamp>) {
        match value {
            Value::String(text) if text.len() <= MAX_INLINE_BYTES => {
                self.set_string(&text, deadline)
            }
            value => self.hold(value, deadline),
        }
    }

    /// Stores a command's result, with no deadline. An empty one deletes the key.
    pub fn set_collection(self, collection: impl Collection) {
        if collection.is_spent() {
            self.remove();
        } else {
            self.hold(collection.into_value(), None);
        }
    }

    /// Does nothing to a missing key.
    pub fn set_deadline(mut self, deadline: Option<Timestamp>) {
        self.event = if deadline.is_some() { &Event::EXPIRE } else { &Event::PERSIST };
        let Some(item) = self.item() else { return };
        if let ValueRef::Inline(text) = item.value() {
            let text = SmallVec::<[u8; MAX_INLINE_BYTES]>::from_slice(text);
            return self.set_string(&text, deadline);
        }
        let handle = self.update_handle(|value| mem::replace(value, Value::String(Bytes::new())));
        self.store(Contents { text: &[], handle, deadline });
    }

    /// Tells whether the key existed.
    pub fn remove(self) -> bool {
        let Ok(place) = self.found else { return false };
        let former = self.stripe.remove(self.db, self.key, place);
        self.stripe.free(former);
        *self.changes += 1;
        self.announce(&Event::DEL);
        true
    }

    /// Removes the key, and returns what it held.
    pub fn take(self) -> Option<(Value, Option<Timestamp>)> {
        let (item, place, key) = (self.item()?, self.found.ok()?, self.key);
        let deadline = item.deadline();
        let inline = matches!(item.value(), ValueRef::Inline(_)).then(|| item.value().to_value());
        let value = self.stripe.remove(self.db, key, place).or(inline)?;
        *self.changes += 1;
        self.announce(self.event);
        Some((value, deadline))
    }

    /// Changes a string in place. A missing key starts as the empty string.
    pub fn edit_string<R>(
        mut self,
        change: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> Result<R, WrongType> {
        let held = self.update_handle(|value| match value {
            Value::String(text) => Some(Vec::from(mem::take(text))),
            _ => None,
        });
        let mut text = match held {
            Some(text) => text.ok_or(WrongType)?,
            None => self.string()?.unwrap_or_default().to_vec(),
        };
        let (result, deadline) = (change(&mut text), self.deadline());
        self.hold(Value::String(text.into()), deadline);
        Ok(result)
    }

    /// Edits the collection, if the key exists. One that ends up spent is deleted.
    pub fn update<C: Collection, R>(
        mut self,
        change: impl FnOnce(&mut C) -> Outcome<R>,
    ) -> Result<Option<R>, WrongType> {
        if !self.exists() {
            return Ok(None);
        }
        let edited =
            self.update_handle(|value| C::within_mut(value).map(|it| (change(it), it.is_spent())));
        let (outcome, is_spent) = edited.flatten().ok_or(WrongType)?;
        if outcome.changed {
            self.announce(self.event);
        }
        if is_spent {
            self.remove();
        } else if outcome.changed {
            self.stripe.tell_of_change(self.db, self.key);
            *self.changes += 1;
        }
        Ok(Some(outcome.result))
    }

    /// Like [`Self::update`], for a change to a stream that leaves its entries alone. As in Redis,
    /// those who watch the key or wait for it are not told.
    pub fn amend<R>(
        mut self,
        change: impl FnOnce(&mut Stream) -> Outcome<R>,
    ) -> Result<Option<R>, WrongType> {
        if !self.exists() {
            return Ok(None);
        }
        let edited = self.update_handle(|value| Stream::within_mut(value).map(change));
        let outcome = edited.flatten().ok_or(WrongType)?;
        if outcome.changed {
            *self.changes += 1;
            self.announce(self.event);
        }
        Ok(Some(outcome.result))
    }

    /// Like [`Self::update`], but a missing key starts as an empty collection.
    pub fn upsert<C: Collection, R>(
        self,
        change: impl FnOnce(&mut C) -> Outcome<R>,
    ) -> Result<R, WrongType> {
        if self.exists() {
            return self.update(change).map(|result| result.expect("the key exists"));
        }
        let mut collection = C::default();
        let outcome = change(&mut collection);
        self.set_collection(collection);
        Ok(outcome.result)
    }

    fn hold(self, value: Value, deadline: Option<Timestamp>) {
        self.store(Contents { text: &[], handle: Some(value), deadline });
    }

    #[inline]
    fn store(self, contents: Contents<'_>) {
        self.stripe.store(self.db, self.key, self.found, contents);
        *self.changes += 1;
        if self.found.is_err() {
            self.announce(&Event::NEW);
        }
        self.announce(self.event);
    }

    #[inline]
    fn announce(&self, event: &Event) {
        self.stripe.announce(event, self.db, self.key.name);
    }

    fn update_handle<R>(&mut self, change: impl FnOnce(&mut Value) -> R) -> Option<R> {
        let (slot, place) = (self.key.slot(), self.found.ok()?);
        self.stripe
            .table_to_change(self.db, self.key, Some(place))
            .update_handle(slot, place, change)
    }
}
