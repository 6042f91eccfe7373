//! Which Raft group this node is in. It starts in one of its own, and leaves that to join another.

use super::{
    Change, Cluster, Holdup, Node, NodeId, Profile, Refusal, SlotSet, Topology,
    message::{Request, Welcome},
    raft::Membership,
};
use crate::{config::Address, persistence::Urgency, position::Seed};

/// A meeting waits for a change to be committed, and perhaps for an election before that.
const TIMEOUTS_PER_MEETING: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Soft,
    /// The node takes a new id.
    Hard,
}

pub fn founding(id: NodeId, profile: Profile, seed: Seed) -> Membership {
    let nodes = [(id, Node::new(profile))].into();
    let genesis =
        Topology { id: NodeId::random(), seed: seed.to_hex(), nodes, ..Topology::default() };
    Membership::founding(id, genesis)
}

fn unreachable(address: &Address) -> impl Fn(std::io::Error) -> Refusal {
    move |error| format!("cannot reach the cluster port {address}: {error}")
}

impl Cluster {
    /// Makes one cluster of this node's and that of the node whose cluster port is at `address`. If
    /// they are in one already, each learns where the other is.
    pub async fn meet(&self, address: Address) -> Result<(), Refusal> {
        let (own, patience) = (self.introduction(), self.timeout() * TIMEOUTS_PER_MEETING);
        let greeting =
            self.bus.greet_at(&address, &own, patience).await.map_err(unreachable(&address))?;
        match greeting.introduction {
            Some(other) if other.generation.origin == own.generation.origin => {
                // The operator's address is known to work, where an announced one may not.
                self.note_introduction(&other);
                if other.id != own.id {
                    self.bus.directory().note_sighting(other.id, address);
                }
                return Ok(());
            }
            None if greeting.cluster == own.generation.id => return Ok(()),
            _ => {}
        }
        if self.can_join().await {
            return self.join(address).await;
        }
        if !greeting.can_join {
            return Err(
                "Neither node can join the other: one of them must be alone and have no keys"
                    .to_owned(),
            );
        }
        let own = self.profile().endpoints.for_bus();
        self.ask::<Result<(), Refusal>>(&address, Request::Invite(own.host, own.port)).await?
    }

    pub(super) async fn can_join(&self) -> bool {
        self.view().is_alone() && !self.has_keys().await
    }

    pub(super) async fn has_keys(&self) -> bool {
        self.keyspace.lock_all().await.key_count() > 0
    }

    pub(super) async fn join(&self, address: Address) -> Result<(), Refusal> {
        let _changing = self.belonging.write().await;
        // With no lease it stays empty.
        self.lease.end();
        if !self.can_join().await {
            return Err("The node that is to join must be alone and have no keys".to_owned());
        }
        let request = Request::Join {
            id: self.id(),
            profile: self.profile(),
            slots: self.view().me.slots.clone(),
        };
        let Welcome { genesis, topology } =
            self.ask::<Result<_, Refusal>>(&address, request).await??;
        tracing::info!(nodes = topology.nodes.len(), "Joining the cluster at {address}");
        self.bus.directory().retain(|_| false);
        self.change_group(Membership::joining(self.id(), genesis, topology)).await
    }

    pub(super) async fn admit(
        &self,
        id: NodeId,
        profile: Profile,
        slots: SlotSet,
    ) -> Result<Welcome, Refusal> {
        let _staying =
            self.belonging.try_read().map_err(|_| "that node is joining a cluster itself")?;
        if self.raft().is_some_and(|raft| raft.voter_ids().any(|voter| voter == id)) {
            return Err(format!("The cluster must first FORGET this node's former self, {id}"));
        }
        // The newcomer can reach nobody whose address is not on record.
        if self.view().me.profile.endpoints != self.profile().endpoints {
            let profile =
                Profile { endpoints: self.profile().endpoints, ..self.view().me.profile.clone() };
            self.propose(Change::Describe(self.id(), profile)).await?;
        }
        self.propose(Change::Join { id, profile, slots }).await?;
        Ok(Welcome {
            genesis: self.store().membership().genesis,
            topology: self.view().topology.clone(),
        })
    }

    /// Leaves the cluster, with no word to the others. A replica drops its data.
    pub async fn reset(&self, reset: Reset) -> Result<(), Refusal> {
        const NOT_EMPTY: &str = "CLUSTER RESET can't be called with master nodes containing keys";
        let _changing = self.belonging.write().await;
        // A node that is out of touch takes no FLUSHALL, and may have the last copy of its keys.
        let is_out_of_touch =
            matches!(self.holdup(), Some(Holdup::Leader | Holdup::RaftState | Holdup::Forgotten));
        let can_keep = is_out_of_touch && self.settings.current().snapshots.max_set_aside > 0;
        {
            let access = self.keyspace.lock_all().await;
            if self.view().me.primary.is_none() && !can_keep && access.key_count() > 0 {
                return Err(NOT_EMPTY.to_owned());
            }
            self.lease.end();
        }
        if can_keep {
            let why = "CLUSTER RESET empties a node that is out of touch with its cluster";
            let kept = self.on_disk(|persistence| persistence.set_aside(why, Urgency::Now)).await;
            kept.map_err(|error| error.to_string())?;
        }
        // If it comes back to a cluster that still lists it, that must see that its data is gone.
        self.identity.lock().run = fastrand::u64(..);
        let id = if reset == Reset::Hard { NodeId::random() } else { self.id() };
        self.change_group(founding(id, self.profile(), self.keyspace.seed())).await?;
        self.bus.directory().retain(|_| false);
        self.drop_data().await;
        Ok(())
    }

    async fn drop_data(&self) {
        let journal = self.keyspace.journal();
        {
            let mut access = self.keyspace.lock_all().await;
            access.start_over(access.seed());
            journal.record(0, [&b"FLUSHALL"[..]]);
            journal.note_data_replaced();
        }
        self.persistence.schedule_save_if_wanted();
        self.persistence.log.settle(journal.log_end()).await;
    }

    /// `belonging` is held.
    pub(super) async fn change_group(&self, membership: Membership) -> Result<(), Refusal> {
        self.stop_raft().await;
        let changed = self.change_state(membership.into()).await;
        self.note_file_outcome(&changed);
        changed.map_err(|error| error.to_string())?;
        self.forget_absences();
        self.notice.lock().post(None, self.timeout());
        self.revive().await.map_err(|error| error.to_string())
    }

    async fn ask<T: serde::de::DeserializeOwned>(
        &self,
        address: &Address,
        request: Request,
    ) -> Result<T, Refusal> {
        let answer =
            self.bus.call_at(address, request, self.timeout() * TIMEOUTS_PER_MEETING).await;
        answer.map_err(unreachable(address))
    }
}
