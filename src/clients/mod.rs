//! The connections, as other threads see and reach them.

mod describe;
mod mailbox;

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub use mailbox::{Mail, Mailbox};

use crate::{net::Endpoint, resp::Protocol};

/// The shared part of a client.
pub struct Presence {
    pub id: u64,
    pub address: Endpoint,
    /// The address that it connected to.
    pub local_address: Endpoint,
    pub connected: Instant,
    pub status: Mutex<Status>,
    pub mailbox: Mailbox,
    /// How many channels, patterns and shard channels it is subscribed to.
    pub subscriptions: [AtomicUsize; 3],
    socket: OnceLock<OwnedFd>,
}

#[derive(Clone, Default)]
pub struct Status {
    pub name: String,
    /// The name and the id.
    pub user: (Arc<str>, u64),
    pub library_name: String,
    pub library_version: String,
    pub role: Role,
    pub is_spared_eviction: bool,
    pub activity: Activity,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Normal,
    Monitor,
    Replica,
}

/// How things stood when the client last ran out of requests.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub time: Option<Instant>,
    pub command: Option<&'static str>,
    pub db: usize,
    pub protocol: Protocol,
    /// The commands in its open transaction.
    pub queued: Option<usize>,
    pub is_blocked: bool,
    pub reads_replicas: bool,
    pub leaves_keys_untouched: bool,
    pub input_bytes: usize,
    pub output_bytes: usize,
}

impl Presence {
    pub fn new(id: u64, address: Endpoint, local_address: Endpoint) -> Self {
        Self {
            id,
            address,
            local_address,
            connected: Instant::now(),
            status: Mutex::default(),
            mailbox: Mailbox::default(),
            subscriptions: Default::default(),
            socket: OnceLock::new(),
        }
    }

    #[inline]
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions.iter().any(|count| count.load(Ordering::Relaxed) > 0)
    }

    /// Lets [`Self::has_hung_up`] look at the socket, which costs a file descriptor.
    pub fn share_socket(&self, socket: impl AsFd) {
        if self.socket.get().is_none()
            && let Ok(copy) = socket.as_fd().try_clone_to_owned()
            && !crate::net::descriptors::is_reserved(&copy)
        {
            let _ = self.socket.set(copy);
        }
    }

    /// Whether it is gone, even if its own event loop has yet to notice.
    pub fn has_hung_up(&self) -> bool {
        let is_closed = |socket| {
            poll(&mut [PollFd::new(socket, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
        };
        self.mailbox.is_closed() || self.socket.get().is_some_and(is_closed)
    }
}

/// Clients in order of id.
#[derive(Default)]
pub struct Roster {
    members: Mutex<BTreeMap<u64, Arc<Presence>>>,
    len: AtomicUsize,
}

impl Roster {
    #[inline]
    pub fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    pub fn add(&self, client: &Arc<Presence>) {
        let mut members = self.members.lock();
        members.insert(client.id, client.clone());
        self.len.store(members.len(), Ordering::Relaxed);
    }

    pub fn remove(&self, id: u64) {
        let mut members = self.members.lock();
        if members.remove(&id).is_some() {
            self.len.store(members.len(), Ordering::Relaxed);
        }
    }

    /// Those that have not been told to close.
    pub fn all(&self) -> Vec<Arc<Presence>> {
        self.members.lock().values().filter(|it| !it.mailbox.is_closed()).cloned().collect()
    }
}
