//! Answering other nodes.

use std::{io, sync::Arc};

use futures_util::future::BoxFuture;
use openraft::storage::Snapshot;
use tokio::runtime::Handle;

use super::{
    Cluster,
    bus::{Channel, Names},
    message::{Envelope, Greeting, Request, SweepStep, Swept},
    proof,
};
use crate::{config::Address, net::Stream, resp::Limits};

/// Room in a request for a topology, or for messages that have gathered.
const MAX_OWN_BYTES: usize = 128 << 20;

/// Deletes keys for another node's SCANDEL. `None` means that it cannot vouch for what it did.
pub type Sweeper = Arc<dyn Fn(SweepStep, Names) -> BoxFuture<'static, Option<Swept>> + Send + Sync>;

impl Cluster {
    /// Serves one connection to the cluster port. Scans and sweeps run on `scans`, to keep Raft's
    /// thread free.
    pub async fn serve(
        self: Arc<Self>,
        stream: Stream,
        scans: Handle,
        sweeper: Sweeper,
        on_proof: impl FnOnce(),
    ) -> io::Result<()> {
        let config = self.settings.current();
        let stream = stream.secured(config.tls.accepting_nodes(), proof::PATIENCE).await?;
        let mut channel = Channel::new(stream);
        channel.prove_as_callee(&config).await?;
        on_proof();
        loop {
            // The longest that a request holds is a client's message or pattern.
            let config = self.settings.current();
            let max_request_bytes = config.max_request_bytes.saturating_add(MAX_OWN_BYTES);
            let limits = Limits {
                max_bulk_bytes: max_request_bytes,
                max_request_bytes,
                authenticated: true,
            };
            let (Envelope { to, request, from }, names) = channel.receive(limits).await?;
            if !request.is_for_anyone() && to != Some((self.latest.borrow().id, self.id())) {
                return Err(io::Error::other("a request is meant for another node"));
            }
            self.bus.note_connection(&channel);
            from.inspect(|other| self.note_introduction(other));
            self.answer(request, names, &mut channel, (&scans, &sweeper)).await?;
        }
    }

    async fn answer(
        self: &Arc<Self>,
        request: Request,
        names: Names,
        channel: &mut Channel,
        (scans, sweeper): (&Handle, &Sweeper),
    ) -> io::Result<()> {
        let raft = || {
            let running = self.raft().filter(|_| !self.store().is_unsure());
            running.ok_or_else(|| io::Error::other("this node's Raft is off"))
        };
        // Each arm answers with a type of its own.
        macro_rules! send {
            ($answer:expr) => {
                channel.send(&$answer, &[]).await
            };
        }
        match request {
            Request::Append(request) => {
                send!(raft()?.append_entries(request).await.map_err(io::Error::other)?)
            }
            Request::Vote(request) => send!(raft()?.vote(request).await.map_err(io::Error::other)?),
            Request::PreVote(request) => {
                send!(raft()?.pre_vote(request).await.map_err(io::Error::other)?)
            }
            Request::Snapshot(vote, meta, snapshot) => {
                send!(
                    raft()?
                        .install_full_snapshot(vote, Snapshot { meta, snapshot })
                        .await
                        .map_err(io::Error::other)?
                )
            }
            Request::Beat(beat) => send!(self.hear(beat)),
            Request::Propose(_) | Request::ForceFailover(_) => {
                send!(self.answer_as_leader(request).await)
            }
            Request::Release { slot, target } => send!(self.release(slot, target).await),
            Request::HandOver(replica) => send!(self.hand_over(replica).await),
            Request::Reach(goal) => send!(self.reach(goal).await),
            Request::Publish => {
                self.publish_here(&names);
                send!(())
            }
            Request::Hello => send!(Greeting {
                can_join: self.can_join().await,
                cluster: self.view().topology.id,
                introduction: Some(self.introduction()),
            }),
            Request::Recall => send!(self.recollection().await),
            Request::Doubt(entry) => send!(self.store().doubt_unless_it_has(entry)),
            Request::Tidy(slot) => send!(self.be_tidy(slot).await),
            Request::Join { id, profile, slots } => send!(self.admit(id, profile, slots).await),
            Request::Invite(host, port) => send!(self.join(Address { host, port }).await),
            Request::Scan(step) => {
                let this = self.clone();
                let (scanned, names) =
                    scans.spawn(async move { this.scan_own_slots(step).await }).await?;
                channel.send(&scanned, &names).await
            }
            Request::Sweep(step) => {
                let swept = scans.spawn(sweeper(step, names)).await?;
                send!(swept.ok_or_else(|| io::Error::other("the lease ended before an answer"))?)
            }
        }
    }
}
