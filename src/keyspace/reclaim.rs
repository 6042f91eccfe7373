//! Frees large values on a thread of its own, so that no lock is held meanwhile.

use std::{io, thread};

use crossbeam::channel::{Sender, bounded};

use crate::dict::HeapSize;

/// Freeing less than this takes about as long as handing it over.
const MIN_BYTES: usize = 64 * 1024;
const MAX_WAITING: usize = 4096;

#[derive(Clone)]
pub struct Reclaimer(Sender<Box<dyn Send>>);

impl Reclaimer {
    /// The thread ends with the last clone.
    pub fn start() -> io::Result<Self> {
        let (sender, receiver) = bounded(MAX_WAITING);
        thread::Builder::new()
            .name("reclaim".to_owned())
            .spawn(move || receiver.iter().for_each(drop))?;
        Ok(Self(sender))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn free(&self, garbage: impl HeapSize + Send + 'static) {
        if garbage.heap_size() >= MIN_BYTES {
            // If the thread has fallen behind, the garbage comes back and is freed here.
            let _ = self.0.try_send(Box::new(garbage));
        }
    }
}
