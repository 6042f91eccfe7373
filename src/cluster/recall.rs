//! Taking Raft's state from other nodes: to make up for one's own, or to go on without a majority.

use std::{collections::BTreeSet, time::Instant};

use futures_util::future::join_all;
use openraft::ReadPolicy;
use tokio::time::{sleep, timeout};

use super::{
    Cluster, NodeId, Refusal,
    message::{Recollection, Request},
    raft::{Contents, Membership},
    roll::Roll,
};

/// What the nodes that answer know.
enum Counsel {
    /// The state of a leader whom a majority has just confirmed.
    Leader(Contents),
    /// The longest log and the highest vote among these nodes, which include this one.
    Survivors(Contents, BTreeSet<NodeId>),
    /// Some run a release that cannot be asked.
    Mixed,
}

impl Cluster {
    pub(super) async fn recollection(&self) -> Recollection {
        let is_confirmed = match self.raft() {
            Some(raft) => {
                let confirmed = raft.ensure_linearizable(ReadPolicy::ReadIndex);
                timeout(self.roll_patience(), confirmed).await.is_ok_and(|it| it.is_ok())
            }
            None => false,
        };
        Recollection { contents: self.store().contents(), is_confirmed }
    }

    async fn recollection_of(&self, id: NodeId) -> Option<Recollection> {
        let answer = self.bus.call_across(id, Request::Recall, 3 * self.roll_patience()).await;
        answer.ok().filter(|it: &Recollection| it.contents.membership.id == id)
    }

    async fn take_counsel(&self) -> Counsel {
        let Roll { present, leaders, has_old_node } = self.call_roll(self.roll_patience()).await;
        let own = self.recollection().await;
        let (mut best, mut heard) = (own.contents, BTreeSet::from([self.id()]));
        if own.is_confirmed {
            return Counsel::Leader(best);
        }
        let is_ours =
            |it: &Recollection| it.contents.membership.genesis.id == self.latest.borrow().id;
        for leader in leaders {
            if let Some(it) =
                self.recollection_of(leader).await.filter(|it| is_ours(it) && it.is_confirmed)
            {
                return Counsel::Leader(it.contents);
            }
        }
        if has_old_node {
            return Counsel::Mixed;
        }
        let others = join_all(present.into_iter().map(|id| self.recollection_of(id))).await;
        for other in others.into_iter().flatten().filter(is_ours) {
            if other.is_confirmed {
                return Counsel::Leader(other.contents);
            }
            heard.insert(other.contents.membership.id);
            best = best.or_better(other.contents);
        }
        Counsel::Survivors(best, heard)
    }

    /// For an unsure node: a state that has every vote and entry that it may once have had.
    ///
    /// A leader's has, if a majority confirms it without this node. Otherwise each of those is with
    /// the node that asked for it, so all must be heard.
    pub(super) async fn recall(&self) -> Option<Contents> {
        let own = self.store().contents();
        let membership = Membership { is_unsure: false, ..own.membership.clone() };
        let recalled = match self.take_counsel().await {
            Counsel::Leader(contents) => contents,
            Counsel::Mixed => own,
            Counsel::Survivors(contents, heard) => {
                let (topology, voters) = contents.if_all_were_committed();
                let live = topology.nodes.iter().filter(|(_, node)| !node.is_failed);
                for (&id, node) in live.clone().filter(|(id, _)| !heard.contains(id)) {
                    self.bus.directory().note_hearsay(id, node.profile.endpoints.for_bus());
                }
                let mut needed = live.map(|(id, _)| id).chain(&voters);
                needed.all(|id| heard.contains(id)).then_some(contents)?
            }
        };
        self.later_generation().is_none().then_some(Contents { membership, ..recalled })
    }

    /// The state with which this node joins that, as an unsure one.
    pub(super) async fn fetch_later_generation(&self) -> Option<Contents> {
        let (generation, member) = self.later_generation()?;
        let theirs = self.recollection_of(member).await?.contents;
        let (at_joining, genesis) = (theirs.committed_topology(), theirs.membership.genesis);
        (genesis.generation() == generation).then_some(())?;
        tracing::warn!("The cluster has gone on without its former majority. This node follows");
        Some(Membership::joining(self.id(), genesis, at_joining).into())
    }

    /// Unless there is a leader, makes this node the leader of a new generation of the cluster.
    /// Every node that can be reached follows, now or whenever it returns.
    pub(super) async fn ensure_leader(&self) -> Result<(), Refusal> {
        let started = Instant::now();
        loop {
            let is_late = started.elapsed() > self.timeout();
            let cluster = self.latest.borrow().id;
            let (best, heard) = match self.take_counsel().await {
                Counsel::Leader(_) => return Ok(()),
                Counsel::Mixed if self.has_lease(Instant::now()) => return Ok(()),
                Counsel::Mixed => {
                    return Err("Going on without a majority needs every node that is up to run this release".to_owned());
                }
                Counsel::Survivors(best, heard) => (best, heard),
            };
            let (_, voters) = best.if_all_were_committed();
            let can_elect = 2 * voters.intersection(&heard).count() > voters.len();
            if is_late || !(can_elect || self.later_generation().is_some()) {
                let _changing = self.belonging.write().await;
                if self.latest.borrow().id == cluster {
                    return self.regroup(&best).await;
                }
            }
            sleep(self.beat_interval()).await;
        }
    }

    async fn regroup(&self, best: &Contents) -> Result<(), Refusal> {
        // The dead majority may have committed any entry that a survivor has.
        let (mut genesis, _) = best.if_all_were_committed();
        if !genesis.nodes.contains_key(&self.id()) {
            return Err("The cluster has forgotten this node".to_owned());
        }
        let known = self.later_generation().map_or(genesis.generation(), |(later, _)| later);
        genesis.begin_generation_after(known, NodeId::random());
        tracing::warn!("There is no majority. As asked, the cluster goes on from this node");
        self.change_group(Membership::founding(self.id(), genesis)).await
    }
}
