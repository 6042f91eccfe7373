//! What other threads leave for a connection to send, and how they wake or end it.

use std::{
    future::poll_fn,
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    task::Poll,
};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::resp::Reply;

/// It is encoded by its receiver, in the protocol that the receiver has then.
pub enum Mail {
    /// A push of this kind, such as `message`.
    Push(&'static str, Vec<Bytes>),
    /// The server has ended a subscription to a shard channel, and this many are left.
    Unsubscribed(Bytes, usize),
    /// For a monitor.
    Line(String),
}

impl Mail {
    /// Roughly, on the wire.
    fn size(&self) -> usize {
        const FRAMING_BYTES: usize = 32;
        FRAMING_BYTES
            + match self {
                Self::Push(_, parts) => parts.iter().map(Bytes::len).sum(),
                Self::Unsubscribed(channel, _) => channel.len(),
                Self::Line(line) => line.len(),
            }
    }

    fn write(&self, reply: &mut Reply) {
        match self {
            Self::Push(kind, parts) => {
                reply.push(1 + parts.len());
                reply.bulk(kind);
                parts.iter().for_each(|part| reply.shared_bulk(part));
            }
            Self::Unsubscribed(channel, left) => {
                reply.push(3);
                reply.field("sunsubscribe").bulk(channel);
                reply.count(*left);
            }
            Self::Line(line) => reply.status(line),
        }
    }
}

#[derive(Default)]
pub struct Mailbox {
    is_ringing: AtomicBool,
    is_closed: AtomicBool,
    waker: AtomicWaker,
    waiting: Mutex<Vec<Arc<Mail>>>,
    /// The sum of their sizes. It changes under their lock.
    bytes: AtomicUsize,
}

impl Mailbox {
    /// Closes the connection instead if more than `max_bytes` would wait. A limit of 0 is none.
    pub(super) fn post(&self, mail: &Arc<Mail>, max_bytes: usize) {
        let mut waiting = self.waiting.lock();
        let bytes = self.bytes() + mail.size();
        if self.is_closed() || (max_bytes > 0 && bytes > max_bytes) {
            drop(waiting);
            return self.close();
        }
        waiting.push(mail.clone());
        self.bytes.store(bytes, Ordering::Relaxed);
        self.ring();
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn take(&self) -> Vec<Arc<Mail>> {
        let mut waiting = self.waiting.lock();
        self.bytes.store(0, Ordering::Relaxed);
        mem::take(&mut waiting)
    }

    /// Makes the connection look at its mail and its limits.
    pub fn ring(&self) {
        if !self.is_ringing.swap(true, Ordering::AcqRel) {
            self.waker.wake();
        }
    }

    /// The connection is to end, and drop what it has not sent.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        self.take();
        self.ring();
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    #[inline]
    pub fn is_ringing(&self) -> bool {
        self.is_ringing.load(Ordering::Acquire)
    }

    /// Only the connection's own task may wait for this.
    pub async fn rings(&self) {
        poll_fn(|context| {
            self.waker.register(context.waker());
            if self.is_ringing() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Moves all that waits to `reply`. A closed mailbox goes on ringing.
    pub fn deliver(&self, reply: &mut Reply) {
        self.is_ringing.swap(false, Ordering::AcqRel);
        if self.is_closed() {
            return self.ring();
        }
        self.take().into_iter().for_each(|mail| mail.write(reply));
    }
}
