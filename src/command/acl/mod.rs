//! Users and their rights.
//!
//! A user never changes: a change puts a new one in its place, and raises the version of the
//! settings. Each client keeps its own user, and fetches it again when it sees that version move.

mod file;
mod log;
mod selector;
mod user;

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::{Mutex, RwLock};

pub use file::{read_users, write_users};
pub use log::{Attempt, Log};
pub use selector::{Denial, Reason, Rights, Selector};
pub use user::{BadRule, UNMATCHED, User};

use super::{
    Client, Engine,
    context::Nesting,
    error::{Error, Result},
    row::Command,
};
use crate::{
    config::{Config, ConfigError},
    pubsub::Kind,
    resp::Args,
};

pub const DEFAULT_USER: &str = "default";

/// By name. The default user is always among them.
pub type Users = BTreeMap<Arc<str>, Arc<User>>;

pub struct Acl {
    users: RwLock<Users>,
    /// The `requirepass` that the default user has been given.
    given_password: Mutex<Vec<u8>>,
    pub log: Mutex<Log>,
}

impl Acl {
    pub fn new(config: &Config) -> std::result::Result<Self, ConfigError> {
        Ok(Self {
            users: RwLock::new(read_users(config)?),
            given_password: Mutex::new(config.password.clone()),
            log: Mutex::default(),
        })
    }

    pub fn find(&self, name: &[u8]) -> Option<Arc<User>> {
        self.users.read().get(str::from_utf8(name).ok()?).cloned()
    }

    pub fn default_user(&self) -> Arc<User> {
        self.users.read()[DEFAULT_USER].clone()
    }

    /// Whether a client is logged in as soon as it connects.
    pub fn is_open(&self) -> bool {
        self.default_user().admits_anyone()
    }

    pub fn all(&self) -> Vec<Arc<User>> {
        self.users.read().values().cloned().collect()
    }

    /// `user` as it is now, unless it has been deleted.
    pub fn current(&self, user: &User) -> Option<Arc<User>> {
        self.find(user.name.as_bytes()).filter(|found| found.id == user.id)
    }
}

impl Engine {
    /// `change` must change nothing if it fails. Whoever has lost their user, or the right to a
    /// channel that they listen to, is disconnected. `spared` is left to close by itself.
    pub(super) fn change_users<T>(
        &self,
        spared: u64,
        change: impl FnOnce(&mut Users) -> Result<T>,
    ) -> Result<T> {
        let outcome = change(&mut self.acl.users.write())?;
        self.settings.touch();
        let hub = self.keyspace.hub();
        for client in self.connections.open.all().iter().filter(|client| client.id != spared) {
            let (name, id) = client.status.lock().user.clone();
            let keeps_channels = |user: &User| {
                [Kind::Channel, Kind::Pattern, Kind::ShardChannel].into_iter().all(|kind| {
                    hub.names_of(client, kind).iter().all(|name| user.may_listen(kind, name))
                })
            };
            let user = self.acl.find(name.as_bytes()).filter(|user| user.id == id);
            if !user.is_some_and(|user| !client.is_subscriber() || keeps_channels(&user)) {
                client.mailbox.close();
                hub.unsubscribe_from_all(client);
            }
        }
        Ok(outcome)
    }

    /// Gives the default user a `requirepass` that has changed.
    pub(super) fn apply_password(&self, config: &Config) {
        let mut given = self.acl.given_password.lock();
        if *given != config.password {
            given.clone_from(&config.password);
            if let Some(user) = self.acl.users.write().get_mut(DEFAULT_USER) {
                Arc::make_mut(user).require(&config.password);
            }
            self.settings.touch();
        }
    }

    /// Whether the client's user may make this request. A refusal goes into the log.
    #[inline]
    pub(super) fn authorize(
        &self,
        client: &Client,
        command: &'static Command,
        args: Args<'_>,
        nesting: Nesting,
    ) -> Result {
        if client.user.is_unrestricted {
            return Ok(());
        }
        client.user.check(command, args).map_err(|denial| self.deny(client, &denial, nesting))
    }

    #[cold]
    fn deny(&self, client: &Client, denial: &Denial<'_>, nesting: Nesting) -> Error {
        let attempt =
            Attempt::new(denial.reason, nesting, denial.object, client.user.name.as_bytes());
        self.acl.log.lock().add(attempt, client);
        let message = denial.brief(&client.user.name);
        match nesting {
            Nesting::Script => Error::other(format!("ACL failure in script: {message}")),
            _ => Error::NoPermission(message),
        }
    }

    pub(super) fn log_in(&self, client: &mut Client, name: &[u8], password: &[u8]) -> Result {
        let Some(user) = self.acl.find(name).filter(|user| user.admits(password)) else {
            let attempt = Attempt::new(Reason::Password, Nesting::None, b"AUTH", name);
            self.acl.log.lock().add(attempt, client);
            return Err(Error::WrongPassword);
        };
        client.become_user(user, true);
        Ok(())
    }
}
