//! What an atomic unit did, as commands that do the same whenever and wherever they run.

use smallvec::SmallVec;

use crate::resp::write_request;

/// A buffer that has grown past this is not kept for the next unit.
const KEPT_BYTES: usize = 16 * 1024;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// For a database of one digit.
const SELECT_BYTES: usize = b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n".len();

bitflags::bitflags! {
    /// Who is to hear of an effect. The bits are those that `redis.set_repl` takes.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Targets: u8 {
        const LOG = 1;
        const REPLICAS = 2;
    }
}

impl Default for Targets {
    fn default() -> Self {
        Self::all()
    }
}

#[derive(Default)]
pub struct Effects {
    /// Of those that are pushed from now on.
    pub targets: Targets,
    pushed: usize,
    for_log: Commands,
    /// `None` while they are the same as those for the log.
    for_replicas: Option<Box<Commands>>,
}

impl Effects {
    /// The number of commands.
    #[inline]
    pub fn len(&self) -> usize {
        self.pushed
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pushed == 0
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        db: usize,
        args: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>,
    ) {
        let args = args.into_iter();
        self.pushed += 1;
        if self.targets != Targets::all() || self.for_replicas.is_some() {
            let commands = self.for_replicas.get_or_insert_with(|| self.for_log.clone().into());
            if self.targets.contains(Targets::REPLICAS) {
                commands.push(db, args.clone());
            }
        }
        if self.targets.contains(Targets::LOG) {
            self.for_log.push(db, args);
        }
    }

    pub fn clear(&mut self) {
        (self.pushed, self.for_log.len, self.for_replicas) = (0, 0, None);
        self.for_log.bytes.clear();
        self.for_log.bytes.shrink_to(KEPT_BYTES);
    }

    /// `None` if there are no targets, or if they may have different commands.
    #[inline]
    pub(super) fn common_to(&self, targets: Targets) -> Option<&Commands> {
        match &self.for_replicas {
            None => (!targets.is_empty()).then_some(&self.for_log),
            Some(commands) if targets == Targets::REPLICAS => Some(commands),
            Some(_) => (targets == Targets::LOG).then_some(&self.for_log),
        }
    }

    #[inline]
    pub(super) fn for_log(&self) -> &Commands {
        &self.for_log
    }

    #[inline]
    pub(super) fn for_replicas(&self) -> &Commands {
        self.for_replicas.as_deref().unwrap_or(&self.for_log)
    }
}

#[derive(Clone, Default)]
pub(super) struct Commands {
    bytes: Vec<u8>,
    len: usize,
    first_db: usize,
    last_db: usize,
}

impl Commands {
    #[inline]
    fn push<'a>(&mut self, db: usize, args: impl Iterator<Item = &'a [u8]> + Clone) {
        if self.len == 0 {
            self.first_db = db;
        } else if db != self.last_db {
            self.bytes.extend_from_slice(&select(db));
        }
        self.last_db = db;
        self.len += 1;
        write_request(&mut self.bytes, args);
    }

    /// How many bytes [`Self::write`] would put, and the database that it would leave selected.
    #[inline]
    pub fn measure(&self, selected: usize) -> (usize, usize) {
        let mut bytes = match self.len {
            0 => return (0, selected),
            1 => self.bytes.len(),
            _ => MULTI.len() + self.bytes.len() + EXEC.len(),
        };
        if selected != self.first_db {
            bytes += SELECT_BYTES + self.first_db.checked_ilog10().unwrap_or(0) as usize;
        }
        (bytes, self.last_db)
    }

    /// Writes them as one unit for a reader that is in the database `selected`, which it updates.
    #[inline(always)]
    pub fn write(&self, selected: &mut Option<usize>, mut put: impl FnMut(&[u8])) {
        if self.len == 0 {
            return;
        }
        if self.len > 1 {
            put(MULTI);
        }
        if selected.replace(self.last_db) != Some(self.first_db) {
            put(&select(self.first_db));
        }
        put(&self.bytes);
        if self.len > 1 {
            put(EXEC);
        }
    }
}

/// Most servers use one database. Those that use several need this often, so it allocates nothing.
#[cold]
fn select(db: usize) -> SmallVec<[u8; 32]> {
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(db).as_bytes();
    let mut command = SmallVec::from_slice(b"*2\r\n$6\r\nSELECT\r\n$");
    command.extend_from_slice(&[b'0' + digits.len() as u8, b'\r', b'\n']);
    command.extend_from_slice(digits);
    command.extend_from_slice(b"\r\n");
    command
}
