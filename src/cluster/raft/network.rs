//! Raft's messages, over the bus.

use std::{io, sync::Arc};

use openraft::{
    EmptyNode, RaftNetworkFactory, RaftNetworkV2,
    alias::{SnapshotOf, VoteOf},
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
    },
};
use serde::de::DeserializeOwned;

use super::{Followers, Types};
use crate::cluster::{NodeId, Topology, bus::Bus, message::Request};

/// openraft allows an append one heartbeat interval, which a slow sync can outlast.
const PATIENCE_FACTOR: u32 = 4;

pub struct Network {
    bus: Arc<Bus>,
    followers: Arc<Followers>,
}

impl Network {
    pub fn new(bus: Arc<Bus>, followers: Arc<Followers>) -> Self {
        Self { bus, followers }
    }
}

pub struct Peer {
    bus: Arc<Bus>,
    followers: Arc<Followers>,
    id: NodeId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: NodeId, _: &EmptyNode) -> Peer {
        Peer { bus: self.bus.clone(), followers: self.followers.clone(), id }
    }
}

impl Peer {
    /// The call goes on if openraft gives up on it. Otherwise it would lose its connection, and on a
    /// busy machine the next call, which has to make a new one, would be late too.
    async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        request: Request,
        option: RPCOption,
    ) -> Result<T, Unreachable<Types>> {
        let (bus, id, patience) = (self.bus.clone(), self.id, PATIENCE_FACTOR * option.hard_ttl());
        let answer = tokio::spawn(async move { bus.call(id, request, patience).await }).await;
        answer.map_err(io::Error::from).flatten().map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Topology;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let (leader, previous) = (request.vote, request.prev_log_id);
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        // An answer may be overtaken, so only what was confirmed before the question counts.
        let confirmed = self.followers.confirmed(self.id, leader);
        let answer = self.call(Request::Append(request), option).await?;
        match (&answer, confirmed) {
            (AppendEntriesResponse::Success, _) => {
                self.followers.note_confirmed(self.id, leader, last)
            }
            (AppendEntriesResponse::Conflict, Some(lost)) if previous <= confirmed => {
                self.followers.note_lost(self.id, lost);
                return Err(Unreachable::new(&io::Error::other("it has lost entries")).into());
            }
            _ => {}
        }
        Ok(answer)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::Vote(request), option).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::PreVote(request), option).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Topology>,
        _cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (last, request) =
            (snapshot.meta.last_log_id, Request::Snapshot(vote, snapshot.meta, snapshot.snapshot));
        let answer: SnapshotResponse<Types> = self.call(request, option).await?;
        if answer.vote == vote {
            self.followers.note_confirmed(self.id, vote, last);
        }
        Ok(answer)
    }
}
