//! Users and their rights.
//!
//! A user never changes: a change puts a new one in its place, and raises the version of the
//! settings. Each client keeps its own user, and fetches it again when it sees that version move.

mod file;
mod log;
mod selector;
mod user;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use file::{Users, read_users, write_users};
pub use log::{Attempt, Log};
pub use selector::{Defaults, Denial, Reason, Rights, Selector};
pub use user::{BadRule, DEFAULT_USER, UNMATCHED, User};

use crate::{
    clients::Presence,
    config::{Config, ConfigError, Settings},
    pubsub::{Hub, Kind},
    spec::{Catalog, Result},
};

pub struct Acl {
    pub catalog: &'static Catalog,
    /// For the server's own work, which no rule holds back.
    pub almighty: Arc<User>,
    users: RwLock<Users>,
    /// The `requirepass` that the default user has been given.
    given_password: Mutex<Vec<u8>>,
    pub log: Mutex<Log>,
}

impl Acl {
    pub fn new(
        catalog: &'static Catalog,
        config: &Config,
    ) -> std::result::Result<Self, ConfigError> {
        Ok(Self {
            catalog,
            almighty: User::almighty(catalog, b"").into(),
            users: RwLock::new(read_users(catalog, config)?),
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

    /// `change` must change nothing if it fails.
    pub fn change<T>(
        &self,
        settings: &Settings,
        change: impl FnOnce(&mut Users) -> Result<T>,
    ) -> Result<T> {
        let outcome = change(&mut self.users.write())?;
        settings.touch();
        Ok(outcome)
    }

    /// Disconnects a client that has lost its user, or the right to a channel that it listens to.
    pub fn review(&self, client: &Arc<Presence>, hub: &Hub) {
        let (name, id) = client.status.lock().user.clone();
        let keeps_channels = |user: &User| {
            [Kind::Channel, Kind::Pattern, Kind::ShardChannel].into_iter().all(|kind| {
                hub.names_of(client, kind).iter().all(|name| user.may_listen(kind, name))
            })
        };
        let user = self.find(name.as_bytes()).filter(|user| user.id == id);
        if !user.is_some_and(|user| !client.is_subscriber() || keeps_channels(&user)) {
            client.mailbox.close();
            hub.unsubscribe_from_all(client);
        }
    }

    /// Gives the default user a `requirepass` that has changed.
    pub fn apply_password(&self, password: &[u8], settings: &Settings) {
        let mut given = self.given_password.lock();
        if *given != password {
            *given = password.into();
            if let Some(user) = self.users.write().get_mut(DEFAULT_USER) {
                Arc::make_mut(user).require(password);
            }
            settings.touch();
        }
    }
}
