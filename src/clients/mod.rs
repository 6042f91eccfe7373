//! The connections, as other threads see and reach them.

mod budget;
mod describe;
mod mailbox;
mod slack;
mod traffic;

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, OwnedFd, RawFd},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;

pub use budget::{Account, Budget, Membership};
pub use mailbox::{Mail, Mailbox};
pub use slack::Slack;
pub use traffic::Traffic;

use crate::{
    net::Endpoint,
    resp::{Buffers, Protocol},
};

/// The shared part of a client.
pub struct Presence {
    pub id: u64,
    pub address: Endpoint,
    /// The address that it connected to.
    pub local_address: Endpoint,
    pub connected: Instant,
    pub status: Mutex<Status>,
    pub mailbox: Arc<Mailbox>,
    pub account: Arc<Account>,
    pub slack: Slack,
    /// How many channels, patterns and shard channels it is subscribed to.
    pub subscriptions: [AtomicUsize; 3],
    bytes_written: AtomicU64,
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
    pub is_blocked: bool,
    /// Of its socket, once it is being served.
    pub descriptor: Option<RawFd>,
    pub event_loop: usize,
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
    pub queued_bytes: usize,
    /// How many keys it watches.
    pub watched: usize,
    pub reads_replicas: bool,
    pub leaves_keys_untouched: bool,
    /// Of the request that is running or waiting.
    pub argument_bytes: usize,
    pub traffic: Traffic,
    pub output: Buffers,
    /// Of the replies that were still to be sent.
    pub output_bytes: usize,
    /// The most that the open buffer of `output` has held.
    pub output_peak: usize,
    pub bytes_written: u64,
}

impl Presence {
    pub fn new(id: u64, address: Endpoint, local_address: Endpoint) -> Self {
        let mailbox = Arc::<Mailbox>::default();
        Self {
            id,
            address,
            local_address,
            connected: Instant::now(),
            status: Mutex::default(),
            account: Account::new(mailbox.clone()).into(),
            mailbox,
            slack: Slack::default(),
            subscriptions: Default::default(),
            bytes_written: AtomicU64::new(0),
            socket: OnceLock::new(),
        }
    }

    #[inline]
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions.iter().any(|count| count.load(Ordering::Relaxed) > 0)
    }

    #[inline]
    pub fn bytes_written(&self) -> u64 {
        self.bytes_written.load(Ordering::Relaxed)
    }

    /// Only the connection's own task may call this.
    #[inline]
    pub fn note_written(&self, bytes: usize) {
        self.bytes_written.store(self.bytes_written() + bytes as u64, Ordering::Relaxed);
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
        self.mailbox.is_closed() || self.socket.get().is_some_and(crate::net::has_stopped_sending)
    }
}

/// Leaves mail for each client, or closes one for whom more than `max_bytes` would wait. Then it
/// evicts, once for all of them.
pub fn post<'a>(
    mail: &Arc<Mail>,
    clients: impl IntoIterator<Item = &'a Arc<Presence>>,
    max_bytes: usize,
) {
    let mut grown = None;
    for client in clients {
        client.mailbox.post(mail, max_bytes);
        if client.account.recount() {
            grown = Some(&client.account);
        }
    }
    grown.into_iter().for_each(|account| account.enforce());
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
