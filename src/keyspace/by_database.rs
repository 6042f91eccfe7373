//! A value for each database that is in use.

use std::iter;

use super::layout::DbIndex;

/// There may be thousands of databases and are hundreds of stripes, so a value is made on first use.
/// That of database 0 takes no pointer to reach.
#[derive(Default)]
#[repr(C)]
pub struct ByDatabase<T> {
    first: T,
    /// In ascending order.
    others: Vec<(DbIndex, Box<T>)>,
}

impl<T: Default> ByDatabase<T> {
    #[inline]
    pub fn get(&self, db: DbIndex) -> Option<&T> {
        if db.0 == 0 { Some(&self.first) } else { Some(&self.others[self.rank(db).ok()?].1) }
    }

    #[inline]
    pub fn get_mut(&mut self, db: DbIndex) -> &mut T {
        if db.0 == 0 { &mut self.first } else { self.other_mut(db) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (DbIndex, &T)> {
        iter::once((DbIndex(0), &self.first)).chain(self.others.iter().map(|(db, it)| (*db, &**it)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (DbIndex, &mut T)> {
        let others = self.others.iter_mut().map(|(db, it)| (*db, &mut **it));
        iter::once((DbIndex(0), &mut self.first)).chain(others)
    }

    /// The next in use, round to the first again.
    pub fn after(&self, db: DbIndex) -> DbIndex {
        let later = self.others.get(self.others.partition_point(|(other, _)| *other <= db));
        later.map_or(DbIndex(0), |(db, _)| *db)
    }

    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        if first != second && (self.get(first).is_some() || self.get(second).is_some()) {
            let taken = std::mem::take(self.get_mut(first));
            *self.get_mut(first) = std::mem::replace(self.get_mut(second), taken);
        }
    }

    fn other_mut(&mut self, db: DbIndex) -> &mut T {
        let rank = self.rank(db).unwrap_or_else(|rank| {
            self.others.insert(rank, (db, Box::default()));
            rank
        });
        &mut self.others[rank].1
    }

    fn rank(&self, db: DbIndex) -> Result<usize, usize> {
        self.others.binary_search_by_key(&db, |(db, _)| *db)
    }
}
