//! An ordered map from ids that is cheap to copy, since a copy shares its pages.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use super::{Id, tree_size};
use crate::{boxed::allocated, dict::HeapSize};

const MAX_PAGE_ITEMS: usize = 64;

/// It is sorted, and not empty.
type Page<T> = Vec<(Id, T)>;

#[derive(Clone)]
pub struct IdMap<T> {
    /// A page has the ids from its key up to the next page's.
    pages: BTreeMap<Id, Arc<Page<T>>>,
    len: usize,
}

impl<T> Default for IdMap<T> {
    fn default() -> Self {
        Self { pages: BTreeMap::new(), len: 0 }
    }
}

impl<T> HeapSize for IdMap<T> {
    fn heap_size(&self) -> usize {
        let shared_page = allocated(size_of::<Page<T>>() + 2 * size_of::<usize>());
        // Pages have spare room, though little while ids come and go in order.
        let items = self.len * size_of::<(Id, T)>();
        tree_size(&self.pages) + self.pages.len() * shared_page + items + items / 8
    }
}

fn search<T>(page: &Page<T>, id: Id) -> Result<usize, usize> {
    page.binary_search_by_key(&id, |(id, _)| *id)
}

impl<T: Clone> IdMap<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: Id) -> Option<&T> {
        let (_, page) = self.pages.range(..=id).next_back()?;
        Some(&page[search(page, id).ok()?].1)
    }

    pub fn last_id(&self) -> Option<Id> {
        Some(self.pages.last_key_value()?.1.last()?.0)
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = (Id, &T)> {
        let (start, end) = ids.into_inner();
        let first_key = self.pages.range(..=start).next_back().map_or(start, |(&key, _)| key);
        let pages = self.pages.range(first_key..).map(|(_, page)| page);
        let items = pages.flat_map(move |page| &page[page.partition_point(|it| it.0 < start)..]);
        items.map(|(id, value)| (*id, value)).take_while(move |(id, _)| *id <= end)
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, id: Id, value: T) -> Option<T> {
        // An id below every page moves the first one's key down, so that no tiny page is made.
        if let Some(first) = self.pages.first_entry().filter(|first| id < *first.key()) {
            let page = first.remove();
            self.pages.insert(id, page);
        }
        let page = match self.pages.range_mut(..=id).next_back() {
            Some((_, page)) => page,
            None => self.pages.entry(id).or_insert_with(|| Vec::with_capacity(1).into()),
        };
        let page = Arc::make_mut(page);
        let at = match search(page, id) {
            Ok(at) => return Some(std::mem::replace(&mut page[at].1, value)),
            Err(at) => at,
        };
        if page.len() < MAX_PAGE_ITEMS {
            page.insert(at, (id, value));
            self.len += 1;
        } else if at == page.len() && self.last_id().is_some_and(|last| last < id) {
            // Ids mostly come in order, and then leave full pages behind.
            self.pages.insert(id, vec![(id, value)].into());
            self.len += 1;
        } else {
            self.split_page_of(id);
            self.insert(id, value);
        }
        None
    }

    pub fn remove(&mut self, id: Id) -> Option<T> {
        let (&key, page) = self.pages.range_mut(..=id).next_back()?;
        let at = search(page, id).ok()?;
        let page = Arc::make_mut(page);
        let (_, value) = page.remove(at);
        if page.is_empty() {
            self.pages.remove(&key);
        } else if page.len() <= page.capacity() / 4 {
            page.shrink_to_fit();
        }
        self.len -= 1;
        Some(value)
    }

    fn split_page_of(&mut self, id: Id) {
        if let Some((_, page)) = self.pages.range_mut(..=id).next_back() {
            let page = Arc::make_mut(page);
            let back = page.split_off(page.len() / 2);
            page.shrink_to_fit();
            self.pages.insert(back[0].0, back.into());
        }
    }
}
