//! WAIT and WAITAOF: waiting until a client's writes have got far enough.

use std::{sync::Arc, time::Duration};

use super::{answer::Answer, state::Engine};
use crate::{clients::Presence, journal::Receipt, replication::Reach, spec::Error};

pub struct Confirmations {
    pub receipt: Receipt,
    pub reach: Reach,
    pub replicas: usize,
    pub wants_own_log: bool,
    pub timeout: Duration,
    /// How often this cluster node had been deposed. A confirmation is worth nothing if another
    /// replica has taken over since.
    pub depositions: Option<u64>,
}

impl Confirmations {
    pub async fn gather(&self, engine: &Engine, client: &Arc<Presence>) -> Answer {
        let all = async {
            if engine.keyspace.journal().is_void(self.receipt) {
                return;
            }
            if self.wants_own_log {
                engine.persistence.make_durable(self.receipt.log).await;
            }
            engine.replication.wait_for_acks(self.receipt.stream, self.reach, self.replicas).await;
        };
        let log_turned_off = engine.parts.wait_for_settings(|config| !config.log.is_on);
        let error = tokio::select! {
            biased;
            _ = tokio::time::timeout(self.timeout, all) => None,
            () = log_turned_off, if self.wants_own_log => Some(Error::NoLogToWaitFor),
            error = engine.blocked.add_until_interrupted(client) => error,
        };
        let error = error.or_else(|| engine.replication.link().map(|_| Error::Demoted));
        error.map_or_else(|| self.so_far(engine), Answer::Failed)
    }

    pub fn so_far(&self, engine: &Engine) -> Answer {
        let is_void = engine.keyspace.journal().is_void(self.receipt);
        let replicas = engine.replication.replicas.count_with(self.receipt.stream, self.reach);
        Answer::Confirmed {
            is_logged: (self.reach == Reach::Disk)
                .then(|| !is_void && engine.persistence.is_durable(self.receipt.log)),
            replicas: if is_void { 0 } else { replicas },
            depositions: self.depositions,
        }
    }
}
