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

use super::Types;
use crate::cluster::{NodeId, Topology, bus::Bus, message::Request};

pub struct Network(pub Arc<Bus>);

pub struct Peer {
    bus: Arc<Bus>,
    id: NodeId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: NodeId, _: &EmptyNode) -> Peer {
        Peer { bus: self.0.clone(), id }
    }
}

impl Peer {
    async fn call<T: DeserializeOwned>(
        &self,
        request: Request,
        option: RPCOption,
    ) -> Result<T, Unreachable<Types>> {
        let answer = self.bus.call(self.id, request, option.hard_ttl()).await;
        answer.map_err(|error: io::Error| Unreachable::new(&error))
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Topology;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::Append(request), option).await?)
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
        Ok(self.call(Request::Snapshot(vote, snapshot.meta, snapshot.snapshot), option).await?)
    }
}
