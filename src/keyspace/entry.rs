//! Changing one key.

use std::{mem, sync::Arc};

use smallvec::SmallVec;

use super::{
    event::Event,
    item::{Contents, Item, MAX_SHORT_BYTES, write_usage},
    layout::{DbIndex, Key},
    stripe::Stripe,
    usage::Usage,
};
use crate::{
    allocator::Pages,
    clock::Timestamp,
    dict::{Place, Vacancy},
    rdb::Heat,
    value::{
        Collection, Handle, List, MAX_FLAT_STRING_BYTES, Shape, Standing, Stream, Value, WrongType,
    },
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
    pub(super) fn find(
        stripe: &'a mut Stripe,
        db: DbIndex,
        key: Key<'name>,
        changes: &'a mut u64,
    ) -> Self {
        Self::find_inline(stripe, db, key, changes)
    }

    #[inline(always)]
    pub(super) fn find_inline(
        stripe: &'a mut Stripe,
        db: DbIndex,
        key: Key<'name>,
        changes: &'a mut u64,
    ) -> Self {
        let found = stripe.table(db).find_inline(key);
        Self { stripe, db, key, found, event: &Event::SILENT, changes }
    }

    #[inline]
    pub fn announcing(self, event: &'static Event) -> Self {
        Self { event, ..self }
    }

    /// Deletes the key as expired.
    #[cold]
    pub(super) fn expire(self) -> Self {
        self.found.iter().for_each(|&place| self.stripe.expire(self.db, self.key, place));
        Self::find(self.stripe, self.db, self.key, self.changes).announcing(self.event)
    }

    /// Takes the key for missing. Nothing may be stored through the result.
    pub(super) fn hide(self) -> Self {
        Self { found: Err(Vacancy::NOWHERE), ..self }
    }

    #[inline(always)]
    pub(super) fn note_use(&mut self, usage: Usage) {
        let changed = self.stripe.meter.after_use(usage);
        // A store would take the cache line away from the other cores that read the key.
        if changed != usage {
            self.set_usage(changed);
        }
    }

    #[inline(always)]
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

    /// See [`Value::thaw`].
    pub fn thaw(self) -> bool {
        self.tidy(Value::thaw) == Some(true)
    }

    /// See [`Value::defragment`].
    pub(super) fn defragment(self, from: u64, pages: &mut Pages) -> Option<u64> {
        self.tidy(|value| value.defragment(from, pages))?
    }

    /// For work on a large value that leaves it the same, so that a snapshot need not hear of it.
    fn tidy<R>(self, work: impl FnOnce(&mut Value) -> R) -> Option<R> {
        let (slot, place) = (self.key.slot(), self.found.ok()?);
        let table = self.stripe.table_to_change(self.db, self.key, None);
        table.update_handle(slot, place, |it| it.large_mut().map(work))?
    }

    /// Counts the lookup as a hit or a miss.
    #[inline(always)]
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

    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        self.item()?.deadline()
    }

    #[inline]
    pub fn string(&self) -> Result<Option<&[u8]>, WrongType> {
        let Some(item) = self.item() else { return Ok(None) };
        item.short_string().map_or_else(|| item.value().as_string(), Ok).map(Some)
    }

    pub fn collection<C: Collection>(&self) -> Result<Option<C::Ref<'_>>, WrongType> {
        self.item().map(|item| item.value().as_collection::<C>()).transpose()
    }

    #[inline]
    pub fn set_string(self, text: &[u8], deadline: Option<Timestamp>) {
        if text.len() <= MAX_SHORT_BYTES {
            self.store(Contents { shape: Shape::STRING, short: text, handle: None, deadline });
        } else if text.len() <= MAX_FLAT_STRING_BYTES {
            self.hold((Shape::STRING, Handle::Flat(text.into())), deadline);
        } else {
            self.set(Value::String(text.to_vec().into()), deadline);
        }
    }

    pub fn set(self, value: Value, deadline: Option<Timestamp>) {
        self.hold(Handle::of(value), deadline);
    }

    /// Stores a command's result, with no deadline. An empty one deletes the key.
    pub fn set_collection(self, collection: impl Collection) {
        if collection.is_spent() {
            self.remove();
        } else {
            self.set(collection.into_value(), None);
        }
    }

    /// Does nothing to a missing key.
    pub fn set_deadline(mut self, deadline: Option<Timestamp>) {
        self.event = if deadline.is_some() { &Event::EXPIRE } else { &Event::PERSIST };
        let Some(item) = self.item() else { return };
        let (shape, short) = item.flat_parts();
        let short = SmallVec::<[u8; 256]>::from_slice(short);
        let handle = item.0.handle.is_some().then(|| self.update_handle(mem::take)).flatten();
        self.store(Contents { shape, short: &short, handle, deadline });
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
        let (deadline, (shape, short)) = (item.deadline(), item.flat_parts());
        let short = Handle::Flat(short.into());
        let value = self.stripe.remove(self.db, key, place).unwrap_or(short).into_value(shape);
        *self.changes += 1;
        self.announce(self.event);
        Some((value, deadline))
    }

    /// Changes a string in place. A missing key starts as the empty string.
    pub fn edit_string<R>(
        mut self,
        change: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> Result<R, WrongType> {
        self.string()?;
        let deadline = self.deadline();
        let (shape, mut handle) = self.borrow_value();
        let result = match handle {
            Handle::Flat(bytes) => {
                let mut text = bytes.into_vec();
                let result = change(&mut text);
                handle = Handle::of_string(text);
                result
            }
            Handle::Large(ref mut value) => {
                let Value::String(text) = &mut **value else { unreachable!("it is a string") };
                change(Arc::make_mut(text))
            }
        };
        self.hold((Shape { standing: Standing::Outgrown, ..shape }, handle), deadline);
        Ok(result)
    }

    /// Edits the collection, if the key exists. One that ends up spent is deleted.
    pub fn update<C: Collection, R>(
        mut self,
        change: impl FnOnce(&mut C) -> Outcome<R>,
    ) -> Result<Option<R>, WrongType> {
        let Some((outcome, is_spent)) = self.edit(change)? else { return Ok(None) };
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
        let Some((outcome, _)) = self.edit(change)? else { return Ok(None) };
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

    /// Tells nobody. Also returns whether the collection is spent, in which case the key must be removed.
    #[inline]
    fn edit<C: Collection, R>(
        &mut self,
        change: impl FnOnce(&mut C) -> Outcome<R>,
    ) -> Result<Option<(Outcome<R>, bool)>, WrongType> {
        const HAS_TYPE: &str = "its type was checked";
        let Some(item) = self.item() else { return Ok(None) };
        item.value().as_collection::<C>()?;
        let (deadline, is_large) = (item.deadline(), item.large().is_some());
        let apply = |value: &mut Value| {
            let collection = C::within_mut(value).expect(HAS_TYPE);
            (change(collection), collection.is_spent())
        };
        if !is_large {
            let (shape, handle) = self.borrow_value();
            let mut value = handle.into_value(shape);
            let (outcome, is_spent) = apply(&mut value);
            if !is_spent {
                self.put_back(value, deadline);
            }
            return Ok(Some((outcome, is_spent)));
        }
        let edited = self.update_handle(|handle| {
            let value = handle.large_mut()?;
            let edited = apply(value);
            // Only a list turns flat again.
            let has_shrunk = matches!(value, Value::List(List::Packed(_)));
            Some((edited, has_shrunk.then(|| mem::take(handle).into_value(Shape::STRING))))
        });
        let (edited, shrunk) = edited.flatten().expect(HAS_TYPE);
        shrunk.into_iter().for_each(|value| self.put_back(value, deadline));
        Ok(Some(edited))
    }

    /// The key's value, or an empty string. The key must then be stored or removed, since it may lack it.
    fn borrow_value(&mut self) -> (Shape, Handle) {
        let Some(item) = self.item() else { return (Shape::STRING, Handle::default()) };
        let (shape, short) = item.flat_parts();
        if item.0.handle.is_none() {
            return (shape, Handle::Flat(short.into()));
        }
        (shape, self.update_handle(mem::take).unwrap_or_default())
    }

    /// The key's place stays the same.
    fn put_back(&mut self, value: Value, deadline: Option<Timestamp>) {
        Contents::of(Handle::of(value), deadline, |contents| {
            self.stripe.store_quietly(self.db, self.key, self.found, contents);
        });
    }

    fn hold(self, value: (Shape, Handle), deadline: Option<Timestamp>) {
        Contents::of(value, deadline, |contents| self.store(contents));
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

    fn update_handle<R>(&mut self, change: impl FnOnce(&mut Handle) -> R) -> Option<R> {
        let (slot, place) = (self.key.slot(), self.found.ok()?);
        self.stripe
            .table_to_change(self.db, self.key, Some(place))
            .update_handle(slot, place, change)
    }
}
