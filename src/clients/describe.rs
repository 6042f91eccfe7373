//! A client's line in CLIENT LIST.

use std::{fmt::Display, sync::atomic::Ordering};

use super::{Activity, Presence, Role, Status};
use crate::{net::Endpoint, resp::Buffers};

fn flags(client: &Presence, status: &Status) -> String {
    let letters = [
        ('S', status.role == Role::Replica),
        ('O', status.role == Role::Monitor),
        ('P', client.is_subscriber()),
        ('x', status.activity.queued.is_some()),
        ('b', status.is_blocked),
        ('r', status.activity.reads_replicas),
        ('U', matches!(client.address, Endpoint::Unix(_))),
        ('e', client.account.is_spared()),
        ('T', status.activity.leaves_keys_untouched),
    ];
    let flags: String =
        letters.iter().filter(|(_, holds)| *holds).map(|(letter, _)| letter).collect();
    if flags.is_empty() { "N".to_owned() } else { flags }
}

/// The replies that have yet to be sent, and how many bytes they are. A connection reports before it
/// writes, and again only if something is left.
fn unsent(client: &Presence, activity: &Activity) -> (Buffers, usize) {
    let Activity { output, output_bytes, bytes_written, .. } = *activity;
    if client.bytes_written() < bytes_written + output_bytes as u64 {
        return (output, output_bytes);
    }
    (Buffers { open_capacity: output.open_capacity, ..Buffers::default() }, 0)
}

impl Presence {
    /// Clients parse this, so it has the fields of Redis 8.8, in their order.
    pub fn describe(&self) -> String {
        let status = self.status.lock().clone();
        let (activity, traffic) = (status.activity, status.activity.traffic);
        let [sub, psub, ssub] = self.subscriptions.each_ref().map(|it| it.load(Ordering::Relaxed));
        let (output, output_bytes) = unsent(self, &activity);
        let own_output_bytes = output_bytes - output.shared_bytes;
        // The account may be newer than the activity, and a replica has none.
        let parts = traffic.input_bytes + activity.queued_bytes + output_bytes;
        let total_bytes = self.account.bytes().max(parts);
        let fields: [(&str, &dyn Display); _] = [
            ("id", &self.id),
            ("addr", &self.address),
            ("laddr", &self.local_address),
            ("fd", &status.descriptor.unwrap_or(-1)),
            ("name", &status.name),
            ("age", &self.connected.elapsed().as_secs()),
            ("idle", &activity.time.unwrap_or(self.connected).elapsed().as_secs()),
            ("flags", &flags(self, &status)),
            ("db", &activity.db),
            ("sub", &sub),
            ("psub", &psub),
            ("ssub", &ssub),
            ("multi", &activity.queued.map_or(-1, |queued| queued as i64)),
            ("watch", &activity.watched),
            ("qbuf", &traffic.input_bytes),
            ("qbuf-free", &traffic.input_room),
            ("argv-mem", &activity.argument_bytes),
            ("multi-mem", &activity.queued_bytes),
            ("rbs", &output.open_capacity),
            ("rbp", &activity.output_peak),
            ("obl", &output.open_bytes),
            ("oll", &output.chunks),
            ("omem", &output_bytes),
            ("omem-shared", &output.shared_bytes),
            ("omem-unshared", &own_output_bytes),
            ("tot-mem", &total_bytes),
            ("events", &if output_bytes > 0 { "rw" } else { "r" }),
            ("cmd", &activity.command.unwrap_or("NULL")),
            ("user", &status.user.0),
            // There is no CLIENT TRACKING to redirect.
            ("redir", &-1),
            ("resp", &activity.protocol.version()),
            ("lib-name", &status.library_name),
            ("lib-ver", &status.library_version),
            ("io-thread", &status.event_loop),
            ("tot-net-in", &traffic.bytes_read),
            ("tot-net-out", &self.bytes_written()),
            ("tot-cmds", &traffic.commands),
            ("read-events", &traffic.reads),
            ("avg-pipeline-len-sum", &traffic.requests),
            ("avg-pipeline-len-cnt", &traffic.pipelines()),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}
