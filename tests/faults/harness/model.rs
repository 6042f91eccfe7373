//! What the run knows of the cluster without asking it: who is in which shard, which shard has which
//! slot, and which nodes hold every confirmed write. It does no I/O.
//!
//! Only the run moves a node or a slot to another shard. While one moves, it counts for both.

use std::{array, collections::BTreeSet};

use super::{
    history::Time,
    layout::{NODES, SHARDS, TAGS, first_shard_of},
};

pub type Nodes = BTreeSet<usize>;

pub struct Model {
    pub shards: [Shard; SHARDS],
    pub tags: [Tag; TAGS],
    /// Nodes that are dead or paused.
    pub stopped: Nodes,
    /// The node that has lost Raft's state and does not serve yet. More could lose a majority.
    pub amnesiac: Option<usize>,
    /// Nodes that have been told to take over in this round, and may do so at any time.
    pub contenders: Nodes,
    /// The node that the last fault was aimed at.
    pub last_victim: usize,
}

pub struct Shard {
    pub members: Nodes,
    /// Members that are known to have all the shard's confirmed writes on disk. No fault destroys
    /// the last of them, other than a restore.
    pub holders: Nodes,
    /// When the last write that all members confirmed began.
    pub confirmed: Time,
    /// When a member last lost its data, or may have missed a MIGRATE.
    disturbed: Time,
}

#[derive(Clone, Copy)]
pub struct Tag {
    pub shard: usize,
    /// The shard that imports it.
    pub target: Option<usize>,
    /// When it came to its shard.
    pub arrived: Time,
    /// The node that last took a write for it, and when that began.
    pub writer: usize,
    pub written: Time,
}

impl Model {
    pub fn at_start() -> Self {
        let shard = |shard| Shard {
            members: (shard..NODES).step_by(SHARDS).collect(),
            holders: Nodes::new(),
            confirmed: Time::ZERO,
            disturbed: Time::ZERO,
        };
        let tag = |tag| {
            let shard = first_shard_of(tag);
            Tag { shard, target: None, arrived: Time::ZERO, writer: shard, written: Time::ZERO }
        };
        Self {
            shards: array::from_fn(shard),
            tags: array::from_fn(tag),
            stopped: Nodes::new(),
            amnesiac: None,
            contenders: Nodes::new(),
            last_victim: 0,
        }
    }

    /// `None` while the node moves.
    pub fn shard_of(&self, node: usize) -> Option<usize> {
        let mut shards = (0..SHARDS).filter(|&shard| self.shards[shard].members.contains(&node));
        shards.next().filter(|_| shards.next().is_none())
    }

    /// The tags that a shard has and is not giving away. There is always one.
    pub fn settled_tags(&self, shard: usize) -> Vec<usize> {
        let is_settled =
            |&tag: &usize| self.tags[tag].shard == shard && self.tags[tag].target.is_none();
        (0..TAGS).filter(is_settled).collect()
    }

    /// The tags of which a node may have keys.
    pub fn tags_at(&self, node: usize) -> BTreeSet<usize> {
        let is_in = |shard: usize| self.shards[shard].members.contains(&node);
        let is_at = |tag: Tag| is_in(tag.shard) || tag.target.is_some_and(is_in);
        (0..TAGS).filter(|&tag| is_at(self.tags[tag])).collect()
    }

    /// The node that last took a write for a shard, and when that began.
    pub fn last_writer(&self, shard: usize) -> (usize, Time) {
        let tags = self.settled_tags(shard).into_iter().map(|tag| self.tags[tag]);
        tags.map(|tag| (tag.writer, tag.written)).max_by_key(|&(_, written)| written).unwrap()
    }

    pub fn primary(&self, shard: usize) -> usize {
        self.last_writer(shard).0
    }

    /// One of the shard's replicas, picked by any number.
    pub fn replica(&self, shard: usize, pick: usize) -> usize {
        let (members, primary) = (&self.shards[shard].members, self.primary(shard));
        members.iter().copied().filter(|&node| node != primary).cycle().nth(pick).unwrap()
    }

    /// Notes that `nodes` have on disk a write that `primary` began at `began`, and so all before it.
    /// Tells whether they are its whole shard.
    pub fn confirm(&mut self, primary: usize, nodes: &Nodes, began: Time) -> bool {
        let shard = self.shard_of(primary).filter(|&it| self.shards[it].members == *nodes);
        let Some(shard) = shard else { return false };
        let staying = nodes.iter().copied().filter(|&node| self.shard_of(node).is_some()).collect();
        let shard = &mut self.shards[shard];
        if began > shard.disturbed {
            (shard.holders, shard.confirmed) = (staying, shard.confirmed.max(began));
        }
        true
    }

    pub fn is_holder(&self, node: usize) -> bool {
        self.shards.iter().any(|shard| shard.holders.contains(&node))
    }

    /// Counts a node's data as gone, unless it may be the last copy. Tells whether it did.
    pub fn give_up_copy(&mut self, node: usize, now: Time) -> bool {
        let Some(shard) = self.shard_of(node) else { return false };
        let shard = &mut self.shards[shard];
        let is_spare = shard.holders.iter().any(|&holder| holder != node);
        if is_spare {
            shard.holders.remove(&node);
            shard.disturbed = now;
        }
        is_spare
    }

    /// Only `node` is known to have the shard's data, until a write that begins after `until` has
    /// been confirmed.
    pub fn rely_on(&mut self, shard: usize, node: usize, until: Time) {
        (self.shards[shard].holders, self.shards[shard].disturbed) = ([node].into(), until);
    }

    /// Takes back the time that [`Self::rely_on`] was given.
    pub fn calm_down(&mut self, shard: usize, now: Time) {
        self.shards[shard].disturbed = now;
    }
}
