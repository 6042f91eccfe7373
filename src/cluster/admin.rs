//! Changes that an operator asks for.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{
    Change, Cluster, Mandate, NodeId, Refusal, SlotSet, Standing, View,
    message::{Request, Verdict},
};
use crate::{
    journal::History,
    keyspace::{Conditions, DbIndex, StripeIndex},
    slot::Slot,
};

const RETRY_DELAY: Duration = Duration::from_millis(20);
/// How long a primary holds its writes for a replica to catch up.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(5);
const NO_QUORUM: &str =
    "no leader confirmed the change, which may yet be made; a majority of the voters must be up";

/// Whether a change may go on without a majority of the voters, which it then takes for gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quorum {
    Required,
    Waived,
}

impl Cluster {
    /// Returns once this node routes by the change.
    pub async fn propose(&self, change: Change) -> Result<(), Refusal> {
        self.catch_up(
            self.ask_leader(Request::Propose(change), self.timeout()).await.ok_or(NO_QUORUM)??,
        )
        .await
    }

    /// `None` if the outcome is not known.
    async fn ask_leader(&self, request: Request, patience: Duration) -> Option<Verdict> {
        let attempts = async {
            loop {
                let verdict = match self.raft_report().leader {
                    Some(leader) if leader == self.id() => {
                        self.answer_as_leader(request.clone()).await
                    }
                    Some(leader) => {
                        self.bus.call(leader, request.clone(), patience).await.unwrap_or(None)
                    }
                    None => None,
                };
                match verdict {
                    Some(verdict) => return verdict,
                    None => sleep(RETRY_DELAY).await,
                }
            }
        };
        timeout(patience, attempts).await.ok()
    }

    pub(super) async fn answer_as_leader(&self, request: Request) -> Option<Verdict> {
        match request {
            Request::Propose(change) => self.commit(change).await,
            Request::ForceFailover(replica) => self.force_failover(replica).await,
            _ => None,
        }
    }

    /// SETSLOT NODE. The slot's owner does it, since only it can tell that no key is left behind.
    pub async fn assign(&self, slot: Slot, target: NodeId) -> Result<(), Refusal> {
        let view = self.view();
        let Some(owner) = view.owner(slot) else {
            return self.propose(Change::AddSlots(target, [slot].into_iter().collect())).await;
        };
        let node = &view.topology.nodes[&owner];
        if owner == self.id() {
            self.release(slot, target).await.map(drop)
        } else if node.is_failed {
            self.await_tidy_target(slot, target).await?;
            self.propose(Change::Transfer {
                slot,
                source: Mandate(owner, node.epoch),
                target,
                is_agreed: false,
            })
            .await
        } else if owner == target {
            Ok(())
        } else {
            self.ask_node(owner, Request::Release { slot, target }).await
        }
    }

    pub(super) async fn release(&self, slot: Slot, target: NodeId) -> Verdict {
        let (_turn, view) = (self.giving_up.lock().await, self.view());
        if view.owner(slot) == Some(target) {
            return Ok(view.topology.version);
        }
        // After a restart, its replicas may have keys that it lacks.
        if !self.has_lease(Instant::now()) {
            return Err(format!("The owner of hash slot {slot} is not serving; try again"));
        }
        self.await_tidy_target(slot, target).await?;
        self.releasing.store(slot.index() as u64 + 1, Ordering::Release);
        let verdict = if self.count_keys(slot).await > 0 {
            Err(format!(
                "Can't assign hashslot {slot} to a different node while its owner still holds keys for this hash slot."
            ))
        } else {
            self.propose_until_certain(Change::Transfer {
                slot,
                source: Mandate(self.id(), view.me.epoch),
                target,
                is_agreed: true,
            })
            .await
        };
        self.releasing.store(0, Ordering::Release);
        verdict
    }

    /// SETSLOT IMPORTING.
    pub async fn import(&self, slot: Slot, source: NodeId) -> Result<(), Refusal> {
        self.be_tidy(slot).await?;
        self.propose(Change::Import { slot, source, target: self.id() }).await
    }

    /// A node that imports the slot has seen to it already.
    async fn await_tidy_target(&self, slot: Slot, target: NodeId) -> Result<(), Refusal> {
        let view = self.view();
        let is_importing =
            view.migration(slot).is_some_and(|it| it.target == target && it.is_importing);
        if is_importing || view.node(target).is_none_or(|node| node.profile.era.is_none()) {
            Ok(())
        } else if target == self.id() {
            self.be_tidy(slot).await
        } else {
            let answer = self.bus.call(target, Request::Tidy(slot), 2 * self.timeout()).await;
            answer.map_err(|error| format!("cannot reach the node {target}: {error}"))?
        }
    }

    /// DELSLOTS. Those of another node are first taken from it, which works only once it has failed.
    pub async fn drop_slots(&self, slots: SlotSet, quorum: Quorum) -> Result<(), Refusal> {
        for slot in slots.iter() {
            let owner = self.view().owner(slot);
            let owner = owner.ok_or_else(|| format!("Slot {slot} is already unassigned"))?;
            if owner != self.id()
                && (self.view().me.primary.is_some() || !self.is_gone(owner, quorum).await?)
            {
                return Err(format!("Slot {slot} is another node's"));
            }
        }
        for slot in slots.iter() {
            if self.view().owner(slot) != Some(self.id()) {
                self.view()
                    .live_owner(slot)
                    .map_or(Ok(()), |_| Err(format!("Slot {slot} is another node's")))?;
                self.assign(slot, self.id()).await?;
            }
        }
        self.propose(Change::DropSlots(self.id(), slots)).await
    }

    /// Of a node that does not answer, it waits for the leader's word.
    async fn is_gone(&self, id: NodeId, quorum: Quorum) -> Result<bool, Refusal> {
        let has_failed = |view: &View| view.node(id).is_some_and(|node| node.is_failed);
        if has_failed(&self.view()) && self.has_lease(Instant::now()) {
            return Ok(true);
        }
        if self.call_on([id].into(), self.roll_patience()).await.present.contains(&id) {
            return Ok(false);
        }
        if quorum == Quorum::Waived {
            self.ensure_leader().await?;
        }
        let mut views = self.views();
        Ok(timeout(2 * self.timeout(), views.wait_for(|view| has_failed(view))).await.is_ok())
    }

    /// BUMPEPOCH. Tells whether it had to, for this node's to be the highest.
    pub async fn bump_epoch(&self) -> Result<bool, Refusal> {
        let view = self.view();
        let is_needed = view.me.epoch == 0 || view.me.epoch < view.topology.highest_epoch();
        if is_needed {
            self.propose(Change::SetEpoch(self.id(), None)).await?;
        }
        Ok(is_needed)
    }

    pub async fn count_keys(&self, slot: Slot) -> usize {
        let access = self.keyspace.lock(StripeIndex::of(slot).into()).await;
        access.stripe_of(slot).count_in(DbIndex::default(), slot)
    }

    /// How many replicas could take over from `primary`, and so must confirm what MIGRATE does. One
    /// that has failed cannot confirm, so it is made to catch up before it qualifies again.
    pub async fn count_successors(&self, primary: NodeId) -> Result<usize, Refusal> {
        let (view, mut count) = (self.view(), 0);
        for (replica, node) in view.topology.replicas_of(primary) {
            if node.standing == Standing::Current && node.is_failed {
                let standing = Standing::Lapsed;
                self.propose(Change::SetStanding { replica, primary, standing }).await?;
            }
            count += usize::from(node.standing == Standing::Current && !node.is_failed);
        }
        Ok(count)
    }

    /// CLUSTER FAILOVER, on a replica.
    pub async fn take_over(&self, primary: NodeId) -> Result<(), Refusal> {
        self.ask_node(primary, Request::HandOver(self.id())).await
    }

    /// The same with FORCE or TAKEOVER.
    pub async fn take_over_by_force(&self, quorum: Quorum) -> Result<(), Refusal> {
        if quorum == Quorum::Waived {
            self.ensure_leader().await?;
        }
        self.catch_up(
            self.ask_leader(Request::ForceFailover(self.id()), 3 * self.timeout())
                .await
                .ok_or(NO_QUORUM)??,
        )
        .await
    }

    /// Holds writes until the replica has them all and has been promoted.
    pub(super) async fn hand_over(&self, replica: NodeId) -> Verdict {
        let (_turn, view) = (self.giving_up.lock().await, self.view());
        let history = {
            let _locked = self.keyspace.lock_all().await;
            self.keyspace.conditions.set(Conditions::PAUSED, true);
            self.keyspace.journal().history()
        };
        let verdict = match history {
            Some(history)
                if self
                    .bus
                    .call(replica, Request::Reach(history.clone()), HANDOVER_PATIENCE)
                    .await
                    .unwrap_or(false) =>
            {
                let primary = Mandate(self.id(), view.me.epoch);
                self.propose_until_certain(Change::Failover { primary, replica, is_agreed: true })
                    .await
            }
            _ => Err("The replica did not catch up with its master in time".to_owned()),
        };
        self.keyspace.conditions.set(Conditions::PAUSED, false);
        verdict
    }

    pub(super) async fn reach(&self, goal: History) -> bool {
        let started = Instant::now();
        while !self
            .keyspace
            .journal()
            .history()
            .is_some_and(|it| it.id == goal.id && it.offset >= goal.offset)
        {
            if started.elapsed() > HANDOVER_PATIENCE {
                return false;
            }
            sleep(Duration::from_millis(1)).await;
        }
        true
    }

    /// For a change under this node's mandate. When this returns, the change is in the view or will
    /// never be made: a new epoch voids it, wherever it is held up.
    async fn propose_until_certain(&self, change: Change) -> Verdict {
        let verdict = self.ask_leader(Request::Propose(change), self.timeout()).await;
        let (mut version, cluster) =
            (verdict.clone().and_then(Result::ok), self.view().topology.id);
        // A refusal may be that of a second try, after a first that got through.
        while self.view().topology.id == cluster {
            match version {
                Some(version) if self.catch_up(version).await.is_ok() => break,
                Some(_) => {}
                None => match self
                    .ask_leader(Request::Propose(Change::SetEpoch(self.id(), None)), self.timeout())
                    .await
                {
                    Some(Err(_)) => break,
                    barrier => version = barrier.and_then(Result::ok),
                },
            }
        }
        verdict.unwrap_or_else(|| Err("no leader confirmed the change in time".to_owned()))
    }

    async fn ask_node(&self, id: NodeId, request: Request) -> Result<(), Refusal> {
        let verdict =
            self.bus.call::<Verdict>(id, request, HANDOVER_PATIENCE + 2 * self.timeout()).await;
        self.catch_up(verdict.map_err(|error| format!("cannot reach the node {id}: {error}"))??)
            .await
    }
}
