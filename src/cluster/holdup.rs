//! Why a node serves no keys, and what its operator can do about that.

use std::{
    fmt,
    time::{Duration, Instant},
};

use super::NodeId;

/// Its text goes into CLUSTER INFO, where some clients take any colon for the end of a name.
#[derive(Clone, PartialEq, Eq)]
pub enum Holdup {
    ClusterFile,
    /// The node is unsure of its cluster file.
    RaftState,
    Leader,
    Forgotten,
    /// The node is a primary that has restarted.
    Replicas(Vec<NodeId>),
    OwnData,
    Lease,
    /// It has its lease, but this primary has failed. It has those replicas, which do not qualify.
    Primary(NodeId, Vec<NodeId>),
    /// It has its lease, but this many slots have no owner.
    Slots(usize),
}

impl fmt::Display for Holdup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const IF_MOVED: &str = "If the nodes have new addresses, introduce them with CLUSTER MEET.";
        const IF_GONE: &str = "If the others are gone for good, run CLUSTER FAILOVER TAKEOVER on a primary, or on a replica of one that is gone.";
        match self {
            Self::ClusterFile => {
                write!(out, "a write of the cluster file to succeed. Make room in 'dir'.")
            }
            Self::RaftState => write!(
                out,
                "a leader, or else all other nodes, since its own cluster file may be out of date. \
                 {IF_MOVED} {IF_GONE}"
            ),
            Self::Leader => {
                write!(out, "a leader, which takes a majority of the voters. {IF_MOVED} {IF_GONE}")
            }
            Self::Forgotten => {
                write!(
                    out,
                    "CLUSTER RESET and CLUSTER MEET, since the cluster has forgotten this node."
                )
            }
            Self::Replicas(ids) => {
                write!(
                    out,
                    "a replica that is down and may have newer data. Start it, or give up its data with"
                )?;
                for (index, id) in ids.iter().enumerate() {
                    write!(out, "{} CLUSTER FORGET {id}", if index > 0 { " and" } else { "" })?;
                }
                Ok(())
            }
            Self::OwnData => {
                write!(out, "its data to be checked or set aside. The server log has any error.")
            }
            Self::Primary(id, replicas) => {
                write!(out, "the failed primary {id}. Start it, or ")?;
                let replicas: Vec<_> = replicas.iter().map(NodeId::to_string).collect();
                match &*replicas.join(" or ") {
                    "" => write!(out, "give its slots away with redis-cli --cluster fix."),
                    ids => write!(out, "run CLUSTER FAILOVER FORCE on {ids}, which may be behind."),
                }
            }
            Self::Slots(count) => write!(out, "an owner for {count} slots. Use CLUSTER ADDSLOTS."),
            Self::Lease => write!(out, "a lease from the leader."),
        }
    }
}

/// The present holdup. One that lasts is written to the server log, once.
#[derive(Default)]
pub struct Notice {
    holdup: Option<(Holdup, Instant)>,
    is_logged: bool,
}

impl Notice {
    pub fn holdup(&self) -> Option<&Holdup> {
        self.holdup.as_ref().map(|(holdup, _)| holdup)
    }

    /// An election or a comparison of copies is over within `usual`.
    pub fn post(&mut self, holdup: Option<Holdup>, usual: Duration) {
        if self.holdup() != holdup.as_ref() {
            if self.is_logged && holdup.is_none() {
                tracing::warn!("This node has its lease, and waits no longer");
            }
            *self = Self { holdup: holdup.map(|it| (it, Instant::now())), is_logged: false };
        }
        if let Some((holdup, since)) = &self.holdup
            && !self.is_logged
            && (matches!(holdup, Holdup::Replicas(_)) || since.elapsed() > usual)
        {
            tracing::warn!("this node serves no keys. It waits for {holdup}");
            self.is_logged = true;
        }
    }
}
