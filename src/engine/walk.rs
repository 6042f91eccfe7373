//! What the handler of a scan asks for.

use crate::{
    cluster::ClusterQuery,
    scan::{Filter, Scan},
};

#[derive(Clone, Copy)]
pub enum ScanReply {
    WithCursor,
    /// The cursor has a `{tag}` of its slot, as Valkey's CLUSTERSCAN has.
    WithTaggedCursor,
    ValuesOnly,
    CursorAndCount,
    /// The first key, or null.
    OneKey,
}

pub struct Walk {
    pub source: Source,
    /// The page's keys are to be deleted, if they still pass this.
    pub deleting: Option<Filter>,
}

pub enum Source {
    Local(Box<Scan>),
    Cluster(ClusterQuery),
    /// The first of these that finds a key, however long that takes.
    FirstOf(Vec<Scan>),
}
