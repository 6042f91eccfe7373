//! A client's line in CLIENT LIST.

use std::sync::atomic::Ordering;

use super::{Presence, Role, Status};
use crate::net::Endpoint;

fn flags(client: &Presence, status: &Status) -> String {
    let letters = [
        ('S', status.role == Role::Replica),
        ('O', status.role == Role::Monitor),
        ('P', client.is_subscriber()),
        ('x', status.activity.queued.is_some()),
        ('b', status.activity.is_blocked),
        ('r', status.activity.reads_replicas),
        ('U', matches!(client.address, Endpoint::Unix(_))),
        ('e', status.is_spared_eviction),
        ('T', status.activity.leaves_keys_untouched),
    ];
    let flags: String =
        letters.iter().filter(|(_, holds)| *holds).map(|(letter, _)| letter).collect();
    if flags.is_empty() { "N".to_owned() } else { flags }
}

impl Presence {
    pub fn describe(&self) -> String {
        let status = self.status.lock().clone();
        let (activity, flags) = (status.activity, flags(self, &status));
        let [sub, psub, ssub] = self.subscriptions.each_ref().map(|it| it.load(Ordering::Relaxed));
        format!(
            "id={} addr={} laddr={} name={} age={} idle={} flags={flags} db={} sub={sub} psub={psub} ssub={ssub} \
         multi={} qbuf={} omem={} tot-mem={} cmd={} user={} redir=-1 resp={} lib-name={} lib-ver={}",
            self.id,
            self.address,
            self.local_address,
            status.name,
            self.connected.elapsed().as_secs(),
            activity.time.unwrap_or(self.connected).elapsed().as_secs(),
            activity.db,
            activity.queued.map_or(-1, |queued| queued as i64),
            activity.input_bytes,
            activity.output_bytes,
            activity.input_bytes + activity.output_bytes,
            activity.command.unwrap_or("NULL"),
            status.user.0,
            activity.protocol.version(),
            status.library_name,
            status.library_version,
        )
    }
}
