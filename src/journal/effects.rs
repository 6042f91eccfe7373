//! What an atomic unit did, as commands that do the same whenever and wherever they run.

use crate::resp::write_request;

/// A buffer that has grown past this is not kept for the next unit.
const KEPT_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub struct Effects {
    bytes: Vec<u8>,
    commands: usize,
    first_db: usize,
    last_db: usize,
}

impl Effects {
    /// The number of commands.
    #[inline]
    pub fn len(&self) -> usize {
        self.commands
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.commands == 0
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        db: usize,
        args: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>,
    ) {
        if self.is_empty() {
            self.first_db = db;
        } else if db != self.last_db {
            write_select(&mut self.bytes, db);
        }
        self.last_db = db;
        self.commands += 1;
        write_request(&mut self.bytes, args);
    }

    pub(super) fn clear(&mut self) {
        self.commands = 0;
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
    }

    /// Writes the unit for a reader that is in the database `selected`, which it updates.
    #[inline]
    pub(super) fn write(&self, selected: &mut Option<usize>, mut put: impl FnMut(&[u8])) {
        if selected.replace(self.last_db) != Some(self.first_db) {
            let mut select = Vec::new();
            write_select(&mut select, self.first_db);
            put(&select);
        }
        if self.commands == 1 {
            return put(&self.bytes);
        }
        [&b"*1\r\n$5\r\nMULTI\r\n"[..], &self.bytes, b"*1\r\n$4\r\nEXEC\r\n"]
            .into_iter()
            .for_each(put);
    }
}

fn write_select(out: &mut Vec<u8>, db: usize) {
    write_request(out, [b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
}
