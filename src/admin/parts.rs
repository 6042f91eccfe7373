//! The parts of a server that its settings govern.

use std::sync::Arc;

use tokio::sync::Notify;

use crate::{
    acl::Acl,
    clients::Budget,
    config::{Config, Settings},
    keyspace::{Access, Keyspace},
    persistence::Persistence,
    replication::Replication,
};

pub struct Parts {
    pub keyspace: Arc<Keyspace>,
    pub settings: Arc<Settings>,
    pub acl: Arc<Acl>,
    pub persistence: Arc<Persistence>,
    pub replication: Arc<Replication>,
    pub budget: Arc<Budget>,
    pub applied: Notify,
}

impl Parts {
    /// Brings everything into line with the settings. Every stripe is locked.
    pub fn apply_settings(&self, access: &mut Access<'_>) {
        let config = self.settings.current();
        access.configure(&config);
        self.acl.apply_password(&config.password, &self.settings);
        self.keyspace.hub().limit_mail(config.output_limits.subscriber.hard_bytes);
        self.budget.set_limit(config.max_client_bytes());
        self.persistence.apply_settings();
        self.replication.apply_settings(access);
        self.applied.notify_waiters();
    }

    pub async fn wait_for_settings(&self, test: impl Fn(&Config) -> bool) {
        loop {
            let applied = self.applied.notified();
            if test(&self.settings.current()) {
                return;
            }
            applied.await;
        }
    }
}
