//! What the Raft group agrees on, and the changes to it.
//!
//! Every node applies the same changes in the same order, so nothing here may depend on a clock, on
//! chance or on which node it runs on. The cluster file holds these types: see its version.
//!
//! Nodes of the first release apply the same changes, and drop the fields that they do not know. So
//! such a field may guide the leader's judgement, but never whether a change is refused.

use std::{collections::BTreeMap, fmt, mem};

use serde::{Deserialize, Serialize};

use super::{Lineage, Node, NodeId, Profile, SlotSet, Standing};
use crate::slot::Slot;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Topology {
    /// Tells this generation of the cluster from any other, and from other clusters.
    pub id: NodeId,
    /// After the first generation: its id, and how many have followed it.
    #[serde(default)]
    pub descent: Option<(NodeId, u64)>,
    /// In hex.
    pub seed: String,
    /// The number of changes that have been applied.
    pub version: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    pub migrations: BTreeMap<Slot, Migration>,
    pub failovers: u64,
    pub slots_moved: u64,
}

/// One Raft group in the life of a cluster. An operator begins the next when a majority is gone.
///
/// Of two with one origin, the greater is the one that all nodes end up in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    pub origin: NodeId,
    pub number: u64,
    pub id: NodeId,
}

/// A slot whose keys may lie on its owner or on `target`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Migration {
    pub target: NodeId,
    /// The owner sends clients on for keys that it lacks.
    pub is_migrating: bool,
    /// The target serves those clients.
    pub is_importing: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Join {
        id: NodeId,
        profile: Profile,
        slots: SlotSet,
    },
    Forget(NodeId),
    Describe(NodeId, Profile),
    SetFailed(NodeId, bool),
    SetStanding {
        replica: NodeId,
        primary: NodeId,
        standing: Standing,
    },
    Replicate {
        replica: NodeId,
        primary: NodeId,
    },
    AddSlots(NodeId, SlotSet),
    DropSlots(NodeId, SlotSet),
    /// With no number, it becomes the highest.
    SetEpoch(NodeId, Option<u64>),
    Import {
        slot: Slot,
        source: NodeId,
        target: NodeId,
    },
    Migrate {
        slot: Slot,
        source: NodeId,
        target: NodeId,
    },
    /// The node stops importing or migrating the slot.
    Stabilize(Slot, NodeId),
    /// Only a source that has failed can lose a slot without having agreed.
    Transfer {
        slot: Slot,
        source: Mandate,
        target: NodeId,
        is_agreed: bool,
    },
    Failover {
        primary: Mandate,
        replica: NodeId,
        is_agreed: bool,
    },
}

/// A node at an epoch. A change that was held up cannot act on a node that has moved on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mandate(pub NodeId, pub u64);

impl fmt::Display for Change {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{self:?}")
    }
}

/// Why a change was not made, as a client is to hear it.
pub type Refusal = String;
type Outcome = Result<(), Refusal>;

fn require(condition: bool, refusal: impl fmt::Display) -> Outcome {
    if condition { Ok(()) } else { Err(refusal.to_string()) }
}

impl Topology {
    pub fn generation(&self) -> Generation {
        let (origin, number) = self.descent.unwrap_or((self.id, 0));
        Generation { origin, number, id: self.id }
    }

    pub(super) fn begin_generation_after(&mut self, former: Generation, id: NodeId) {
        (self.id, self.descent) = (id, Some((former.origin, former.number + 1)));
        self.version += 1;
    }

    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.nodes.iter().find(|(_, node)| node.slots.contains(slot)).map(|(&id, _)| id)
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes
            .iter()
            .filter(move |(_, node)| node.primary == Some(primary))
            .map(|(&id, node)| (id, node))
    }

    pub fn highest_epoch(&self) -> u64 {
        self.nodes.values().map(|node| node.epoch).max().unwrap_or(0)
    }

    /// A change that is refused changes nothing. One that has been made already succeeds, if that
    /// can be told.
    pub fn apply(&mut self, change: Change) -> Outcome {
        match change {
            Change::Join { id, profile, slots } => self.join(id, profile, slots),
            Change::Forget(id) => self.forget(id),
            Change::Describe(id, profile) => self.describe(id, profile),
            Change::SetFailed(id, is_failed) => {
                self.node(id).map(|node| node.is_failed = is_failed)
            }
            Change::SetStanding { replica, primary, standing } => {
                require(
                    self.node(replica)?.primary == Some(primary),
                    "it follows another primary",
                )?;
                self.node(replica).map(|node| node.standing = standing)
            }
            Change::Replicate { replica, primary } => self.replicate(replica, primary),
            Change::AddSlots(id, slots) => {
                self.check_free(&slots, id)?;
                self.primary(id)
                    .map(|node| slots.iter().for_each(|slot| node.slots.set(slot, true)))
            }
            Change::DropSlots(id, slots) => self.drop_slots(id, &slots),
            Change::SetEpoch(id, epoch) => {
                let epoch = epoch.unwrap_or(self.highest_epoch() + 1);
                self.node(id).map(|node| node.epoch = epoch)
            }
            Change::Import { slot, source, target } => {
                self.migration(slot, source, target).map(|it| it.is_importing = true)
            }
            Change::Migrate { slot, source, target } => {
                self.migration(slot, source, target).map(|it| it.is_migrating = true)
            }
            Change::Stabilize(slot, id) => self.stabilize(slot, id),
            Change::Transfer { slot, source, target, is_agreed } => {
                require(
                    is_agreed || self.node(source.0)?.is_failed,
                    "the slot's owner is back; try again",
                )?;
                self.transfer(slot, source, target)
            }
            Change::Failover { primary, replica, is_agreed } => {
                self.fail_over(primary, replica, is_agreed)
            }
        }?;
        self.version += 1;
        Ok(())
    }

    fn node(&mut self, id: NodeId) -> Result<&mut Node, Refusal> {
        self.nodes.get_mut(&id).ok_or_else(|| format!("Unknown node {id}"))
    }

    fn primary(&mut self, id: NodeId) -> Result<&mut Node, Refusal> {
        let node = self.node(id)?;
        require(node.primary.is_none(), format_args!("Node {id} is not a master")).map(|()| node)
    }

    fn mandated(&mut self, Mandate(id, epoch): Mandate) -> Result<&mut Node, Refusal> {
        let node = self.primary(id)?;
        require(node.epoch == epoch, "the topology changed meanwhile; try again").map(|()| node)
    }

    fn check_free(&self, slots: &SlotSet, claimant: NodeId) -> Outcome {
        let busy =
            slots.iter().find(|&slot| self.owner(slot).is_some_and(|owner| owner != claimant));
        busy.map_or(Ok(()), |slot| Err(format!("Slot {slot} is already busy")))
    }

    fn join(&mut self, id: NodeId, profile: Profile, slots: SlotSet) -> Outcome {
        self.check_free(&slots, id)?;
        let epoch = self.highest_epoch() + 1;
        let node = self.nodes.entry(id).or_insert(Node { slots, epoch, ..Node::new(profile) });
        // One that is listed already has been reset, and is empty.
        node.standing = Standing::Unsynced;
        Ok(())
    }

    fn describe(&mut self, id: NodeId, profile: Profile) -> Outcome {
        let node = self.node(id)?;
        let (has_restarted, is_primary) = (node.profile.run != profile.run, node.primary.is_none());
        // It may have come back with less than it had confirmed.
        if has_restarted {
            node.standing = node.standing.lapsed();
        }
        // No other copy may bring back what the operator has undone.
        let starts_over = has_restarted && is_primary && profile.is_restored;
        if starts_over {
            node.lineage = Lineage::default();
        }
        if is_primary {
            node.lineage.begin(profile.era.as_deref());
        }
        node.profile = profile;
        if starts_over {
            self.put_under(id, id, |_| Standing::Unsynced);
        }
        Ok(())
    }

    fn forget(&mut self, id: NodeId) -> Outcome {
        let Some(node) = self.nodes.get(&id) else { return Ok(()) };
        // It would go on serving them until its lease ran out.
        let has_slots = !node.slots.is_empty() || self.is_importing(id);
        require(!has_slots || node.is_failed, "Can't forget a live node that has slots")?;
        require(self.replicas_of(id).next().is_none(), "Can't forget a node that has replicas")?;
        self.migrations
            .retain(|&slot, migration| migration.target != id && !node.slots.contains(slot));
        self.nodes.remove(&id);
        Ok(())
    }

    fn replicate(&mut self, replica: NodeId, primary: NodeId) -> Outcome {
        require(replica != primary, "Can't replicate myself")?;
        require(
            self.node(primary)?.primary.is_none(),
            "I can only replicate a master, not a replica.",
        )?;
        require(self.node(replica)?.slots.is_empty() && !self.is_importing(replica), NOT_EMPTY)?;
        if self.node(replica)?.primary != Some(primary) {
            self.put_under(replica, primary, |_| Standing::Unsynced);
            self.node(replica)?.lineage = Lineage::default();
        }
        Ok(())
    }

    fn is_importing(&self, id: NodeId) -> bool {
        self.migrations.values().any(|migration| migration.target == id)
    }

    /// Makes a node and its replicas follow `primary`.
    fn put_under(&mut self, former: NodeId, primary: NodeId, standing: impl Fn(&Node) -> Standing) {
        for (&id, node) in &mut self.nodes {
            if id == former || node.primary == Some(former) {
                (node.primary, node.standing) =
                    ((id != primary).then_some(primary), standing(node));
            }
        }
    }

    fn drop_slots(&mut self, id: NodeId, slots: &SlotSet) -> Outcome {
        self.check_free(slots, id)?;
        self.node(id).map(|node| slots.iter().for_each(|slot| node.slots.set(slot, false)))?;
        self.migrations.retain(|&slot, _| !slots.contains(slot));
        Ok(())
    }

    fn migration(
        &mut self,
        slot: Slot,
        source: NodeId,
        target: NodeId,
    ) -> Result<&mut Migration, Refusal> {
        require(
            self.node(source)?.slots.contains(slot),
            format_args!("Node {source} is not the owner of hash slot {slot}"),
        )?;
        require(source != target, format_args!("I'm already the owner of hash slot {slot}"))?;
        self.primary(target)?;
        let unbegun = Migration { target, is_migrating: false, is_importing: false };
        let migration = self.migrations.entry(slot).or_insert(unbegun);
        require(
            migration.target == target,
            format_args!("Hash slot {slot} is on its way to another node"),
        )?;
        Ok(migration)
    }

    fn stabilize(&mut self, slot: Slot, id: NodeId) -> Outcome {
        let is_owner = self.node(id)?.slots.contains(slot);
        if let Some(migration) = self.migrations.get_mut(&slot) {
            migration.is_migrating &= !is_owner;
            migration.is_importing &= migration.target != id;
        }
        self.migrations.retain(|_, migration| migration.is_migrating || migration.is_importing);
        Ok(())
    }

    fn transfer(&mut self, slot: Slot, source: Mandate, target: NodeId) -> Outcome {
        if self.primary(target)?.slots.contains(slot) {
            return Ok(());
        }
        let is_elsewhere =
            self.migrations.get(&slot).is_some_and(|migration| migration.target != target);
        require(!is_elsewhere, format_args!("Hash slot {slot} is on its way to another node"))?;
        let (epoch, owner) = (self.highest_epoch() + 1, self.mandated(source)?);
        require(owner.slots.contains(slot), format_args!("Hash slot {slot} has another owner"))?;
        owner.slots.set(slot, false);
        let target = self.node(target)?;
        target.slots.set(slot, true);
        target.epoch = epoch;
        self.migrations.remove(&slot);
        self.slots_moved += 1;
        Ok(())
    }

    fn fail_over(&mut self, primary: Mandate, replica: NodeId, is_agreed: bool) -> Outcome {
        require(self.node(replica)?.primary == Some(primary.0), "it follows another primary")?;
        let (epoch, former) = (self.highest_epoch() + 1, self.mandated(primary)?);
        former.depositions += u64::from(!is_agreed);
        let (slots, lineage) = (mem::take(&mut former.slots), mem::take(&mut former.lineage));
        let successor = self.node(replica)?;
        (successor.slots, successor.lineage, successor.epoch) = (slots, lineage, epoch);
        successor.lineage.begin(successor.profile.era.as_deref());
        // The others share the new primary's history, unless the old one wrote on by itself.
        self.put_under(primary.0, replica, |node| match node.primary {
            Some(_) => node.standing.lapsed(),
            None if is_agreed => Standing::Lapsed,
            None => Standing::Unsynced,
        });
        self.migrations
            .values_mut()
            .filter(|it| it.target == primary.0)
            .for_each(|it| it.target = replica);
        self.failovers += 1;
        Ok(())
    }
}

pub const NOT_EMPTY: &str = "To set a master the node must be empty and without assigned slots.";

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn any_change(topology: &Topology, rng: &mut Rng) -> Change {
        let [a, b] = [(); 2].map(|()| NodeId::from(rng.u64(..5)));
        let slot = Slot::new(rng.usize(..6)).unwrap();
        let (slots, epoch) =
            (SlotSet::from_iter([slot]), topology.nodes.get(&a).map_or(0, |node| node.epoch));
        match rng.u32(..12) {
            0 => Change::Join { id: a, profile: Profile::default(), slots },
            1 => Change::Forget(a),
            2 => Change::SetFailed(a, rng.bool()),
            3 => Change::Replicate { replica: a, primary: b },
            4 => Change::AddSlots(a, slots),
            5 => Change::DropSlots(a, slots),
            6 => Change::Import { slot, source: a, target: b },
            7 => Change::Migrate { slot, source: a, target: b },
            8 => Change::Stabilize(slot, a),
            9 => Change::Transfer {
                slot,
                source: Mandate(a, epoch),
                target: b,
                is_agreed: rng.bool(),
            },
            _ => {
                let replica = topology.replicas_of(a).next().map_or(b, |(id, _)| id);
                Change::Failover { primary: Mandate(a, epoch), replica, is_agreed: false }
            }
        }
    }

    #[test]
    fn no_sequence_of_changes_gives_a_slot_two_owners_or_leaves_a_loose_end() {
        let (mut topology, mut rng) = (Topology::default(), Rng::with_seed(1));
        for _ in 0..20_000 {
            let (before, change) = (format!("{topology:?}"), any_change(&topology, &mut rng));
            if topology.apply(change.clone()).is_err() {
                assert_eq!(format!("{topology:?}"), before, "{change}");
            }
            let is_primary = |id| topology.nodes[&id].primary.is_none();
            for (&id, node) in &topology.nodes {
                assert!(node.slots.iter().all(|slot| topology.owner(slot) == Some(id)), "{change}");
                assert!(
                    node.primary.is_none_or(|primary| is_primary(primary) && node.slots.is_empty()),
                    "{change}"
                );
            }
            for (&slot, migration) in &topology.migrations {
                assert!(
                    topology.owner(slot).unwrap() != migration.target
                        && is_primary(migration.target),
                    "{change}"
                );
            }
        }
        assert!(
            topology.failovers > 10 && topology.slots_moved > 10,
            "{:?}",
            (topology.failovers, topology.slots_moved)
        );
    }
}
