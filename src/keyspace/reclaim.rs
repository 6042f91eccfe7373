//! Frees large values on a thread of its own, so that no lock is held meanwhile.

use std::{io, thread, time::Duration};

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

use super::layout::STRIPES;
use crate::dict::HeapSize;

/// Freeing less than this takes about as long as handing it over.
const MIN_BYTES: usize = 64 * 1024;
const MAX_WAITING: usize = 32 * STRIPES;

pub struct Reclaimer(Sender<Box<dyn Send>>);

impl Reclaimer {
    /// The thread ends when this is dropped.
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
        self.free_from(MIN_BYTES, garbage);
    }

    /// For one stripe's part of something. The other stripes' parts come under the same locks.
    pub fn free_part(&self, garbage: impl HeapSize + Send + 'static) {
        self.free_from(MIN_BYTES / STRIPES, garbage);
    }

    fn free_from(&self, min_bytes: usize, garbage: impl HeapSize + Send + 'static) {
        if garbage.heap_size() >= min_bytes {
            // If the thread has fallen behind, the garbage comes back and is freed here.
            let _ = self.0.try_send(Box::new(garbage));
        }
    }

    /// Blocks until all that it has been given is freed, and calls `heartbeat` every second.
    pub fn wait(&self, heartbeat: &dyn Fn()) {
        let (marker, freed) = bounded::<()>(0);
        let _ = self.0.send(Box::new(marker));
        while freed.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
            heartbeat();
        }
    }
}

#[cfg(test)]
mod tests {
    use crossbeam::channel::Receiver;

    use super::*;

    /// It is freed only once it is told to.
    struct Stubborn(Receiver<()>);

    impl HeapSize for Stubborn {
        fn heap_size(&self) -> usize {
            MIN_BYTES
        }
    }

    impl Drop for Stubborn {
        fn drop(&mut self) {
            let _ = self.0.recv();
        }
    }

    #[test]
    fn a_wait_lasts_until_the_garbage_is_freed() {
        let (reclaimer, (tell, told)) = (Reclaimer::start().unwrap(), bounded(1));
        reclaimer.free(Stubborn(told));
        reclaimer.wait(&|| _ = tell.try_send(()));
        assert!(tell.try_send(()).is_err_and(|error| error.is_disconnected()));
    }
}
