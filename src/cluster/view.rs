//! The topology as one node sees it, laid out for routing.

use super::{Migration, Node, NodeId, Topology};
use crate::slot::Slot;

pub struct View {
    pub topology: Topology,
    pub my_id: NodeId,
    /// It rises with each view that this process has, even across clusters.
    pub serial: u64,
    /// Every slot has an owner that has not failed.
    pub is_covered: bool,
    pub me: Node,
    ids: Vec<NodeId>,
    /// By slot.
    slots: Box<[SlotView]>,
}

#[derive(Clone, Copy)]
struct SlotView {
    /// Indexes into `ids`.
    owner: Option<u16>,
    target: Option<u16>,
    /// The low bits of the serial of the view in which either last changed.
    since: u32,
}

impl View {
    pub fn new(topology: Topology, my_id: NodeId, former: Option<&Self>) -> Self {
        let (ids, serial) =
            (Vec::from_iter(topology.nodes.keys().copied()), former.map_or(0, |it| it.serial + 1));
        let mut slots: Box<[_]> =
            vec![SlotView { owner: None, target: None, since: serial as u32 }; Slot::COUNT].into();
        for (index, node) in (0..).zip(topology.nodes.values()) {
            node.slots.iter().for_each(|slot| slots[slot.index()].owner = Some(index));
        }
        for (slot, migration) in &topology.migrations {
            slots[slot.index()].target =
                ids.binary_search(&migration.target).ok().map(|index| index as u16);
        }
        if let Some(former) = former.filter(|former| former.ids == ids) {
            for (now, then) in slots.iter_mut().zip(&former.slots) {
                if (now.owner, now.target) == (then.owner, then.target) {
                    now.since = then.since;
                }
            }
        }
        let live = topology.nodes.values().filter(|node| !node.is_failed);
        let is_covered = live.map(|node| node.slots.len()).sum::<usize>() == Slot::COUNT;
        // A replica that is forgotten stays one, so that its copy does not pass for data of its own.
        let primary =
            former.and_then(|it| it.me.primary).filter(|it| topology.nodes.contains_key(it));
        let me = topology.nodes.get(&my_id).cloned().unwrap_or(Node { primary, ..Node::default() });
        Self { topology, my_id, serial, is_covered, me, ids, slots }
    }

    #[inline]
    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.slots[slot.index()].owner.map(|index| self.ids[usize::from(index)])
    }

    /// The owner, unless it has failed.
    pub fn live_owner(&self, slot: Slot) -> Option<NodeId> {
        self.owner(slot).filter(|&owner| self.node(owner).is_some_and(|node| !node.is_failed))
    }

    #[inline]
    pub fn migration(&self, slot: Slot) -> Option<Migration> {
        self.slots[slot.index()].target.map(|_| self.topology.migrations[&slot])
    }

    /// Whether the slot has had one owner and one target ever since the view `earlier`.
    pub fn is_unchanged_since(&self, earlier: &Self, slot: Slot) -> bool {
        self.slots[slot.index()].since == earlier.slots[slot.index()].since
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.topology.nodes.get(&id)
    }

    pub fn is_alone(&self) -> bool {
        self.ids == [self.my_id]
    }
}
