//! Making this node what the topology says it is, and saying what it is in turn.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering},
};

use super::{Cluster, Endpoints, Profile, View};
use crate::{
    config::{Address, Config},
    journal::{History, Journal},
    keyspace::{Access, Conditions},
    position::Seed,
};

/// `seen_ip` is this node's own, as a connection had it.
pub fn profile(config: &Config, run: u64, journal: &Journal, seen_ip: Option<IpAddr>) -> Profile {
    let cluster = &config.cluster;
    let or = |announced: u16, real: u16| if announced == 0 { real } else { announced };
    let bound =
        config.bind.first().and_then(|bind| bind.resolve(0).ok()).map(|address| address.ip());
    let own_ip = bound.filter(|ip| !ip.is_unspecified()).or(seen_ip).map(|ip| ip.to_string());
    let ip = Some(cluster.announced_ip.clone())
        .filter(|ip| !ip.is_empty())
        .or(own_ip)
        .unwrap_or_default();
    let announced = if config.tls.for_cluster {
        or(cluster.announced_tls_port, cluster.announced_port)
    } else {
        cluster.announced_port
    };
    let (port, bus_port) =
        (or(announced, config.peer_port()), or(cluster.announced_bus_port, cluster.port));
    let (peer_host, peer_port, peer_bus_port) = match &*cluster.peer_host {
        "" => (ip.clone(), port, bus_port),
        host => (host.to_owned(), config.peer_port(), cluster.port),
    };
    let hostname = cluster.announced_hostname.clone();
    let endpoints = Endpoints { ip, hostname, port, bus_port, peer_host, peer_port, peer_bus_port };
    let era = Some(History::era_of(&journal.leading_id()).to_owned());
    Profile { endpoints, run, timeout_millis: cluster.node_timeout_millis, era, is_restored: false }
}

fn primary_address(view: &View) -> Option<Address> {
    Some(view.node(view.me.primary?)?.profile.endpoints.for_data())
}

impl Cluster {
    pub(super) fn profile(&self) -> Profile {
        let (run, journal) = (self.identity.lock().run, self.keyspace.journal());
        let mut profile = profile(&self.settings.current(), run, journal, self.bus.own_ip());
        profile.is_restored = self.persistence.is_restored();
        if profile.endpoints.ip.is_empty() {
            profile.endpoints.ip.clone_from(&self.view().me.profile.endpoints.ip);
        }
        profile
    }

    pub(super) async fn keep_installing(&self) {
        let mut latest = self.latest.subscribe();
        loop {
            let (topology, former) = (latest.borrow_and_update().clone(), self.view());
            let view = Arc::new(View::new(topology, self.id(), Some(&former)));
            let publish = || {
                self.view.send_replace(view.clone());
                self.view_serial.store(view.serial, Ordering::Release);
            };
            let role = |view: &View| (view.me.primary, primary_address(view), view.topology.id);
            if role(&view) == role(&former) {
                publish();
            } else {
                let mut access = self.keyspace.lock_all().await;
                self.take_role(&view, &mut access);
                publish();
            }
            self.keyspace.hub().keep_shard_channels(|channel| view.serves_channel(channel));
            let _ = latest.changed().await;
        }
    }

    /// Every stripe is locked. The seed changes only for a node that has just joined, and so is empty.
    pub(super) fn take_role(&self, view: &View, access: &mut Access<'_>) {
        if let Some(seed) =
            Seed::from_hex(view.topology.seed.as_bytes()).filter(|&seed| seed != access.seed())
        {
            access.start_over(seed);
        }
        let _ = self.settings.update(|config| {
            config.replication.primary = primary_address(view);
            config.replication.primary_id = view.me.primary.map(String::from);
            Ok::<_, ()>(())
        });
        self.replication.apply_settings(access);
        if !self.keyspace.conditions.get().contains(Conditions::UNPROVEN) {
            self.lead_if_primary(view, access);
        }
    }

    /// Every stripe is locked.
    pub(super) fn lead_if_primary(&self, view: &View, _: &mut Access<'_>) {
        let journal = self.keyspace.journal();
        if self.replication.link().is_some() {
            return;
        }
        if !journal.is_leading() {
            journal.lead();
        }
        // Its files must show their era, even if no replica turns up before it next restarts.
        if view.topology.replicas_of(view.my_id).next().is_some() {
            journal.begin_history();
        }
    }
}
