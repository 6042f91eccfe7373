//! Running a call of a scan with one lock held at a time, while other clients are served.

use std::time::Instant;

use super::{
    client::Client,
    context::Runner,
    hold::Hold,
    paging::{PageReply, Paging, note_time},
    state::Engine,
    sweep::{across, local, tally::Sweep},
    walk::{Source, Walk},
};
use crate::{
    cluster::{Cluster, ClusterQuery},
    cursor::Cursor,
    keyspace::{Access, Conditions},
    resp::Reply,
    scan::{Finished, Scan},
    spec::{Error, Result},
};

/// The page of a SCANDEL, whose keys are being deleted.
pub struct Deletion {
    sweep: Sweep,
    page: Finished,
    spans_cluster: bool,
    answer: PageReply,
}

/// Replies, unless the keys are still to be deleted.
pub async fn run_page(
    paging: Paging,
    engine: &Engine,
    client: &mut Client,
    reply: &mut Reply,
) -> Result<Option<Box<Deletion>>> {
    let Walk { source, deleting } = paging.walk;
    let spans_cluster = matches!(source, Source::Cluster(_));
    let mut page = match source {
        Source::Local(scan) => run_slices(*scan, Some(paging.deadline), engine, client).await?,
        Source::FirstOf(scans) => {
            let mut page = Finished::default();
            for scan in scans {
                if page.returned == 0 {
                    page = run_slices(scan, None, engine, client).await?;
                }
            }
            page
        }
        Source::Cluster(query) => scan_cluster(call_on_cluster(engine, client)?, query).await?,
    };
    let Some(filter) = deleting else {
        paging.answer.give(page, client, reply);
        return Ok(None);
    };
    let sweep = Sweep::new(paging.answer.command, filter, &mut page);
    Ok(Some(Box::new(Deletion { sweep, page, spans_cluster, answer: paging.answer })))
}

impl Deletion {
    /// Goes on to the end of the page, or until it is held up.
    pub async fn run(&mut self, runner: &Runner, client: &mut Client) -> Result<Option<Hold>> {
        if self.spans_cluster {
            let cluster = call_on_cluster(&runner.engine, client)?;
            Box::pin(across::run(&mut self.sweep, cluster, runner, client)).await
        } else {
            Box::pin(local::run(&mut self.sweep, runner, client)).await
        }
    }

    /// Replies, as [`Sweep::finish`] has it.
    pub fn finish(mut self, result: Result, client: &Client, reply: &mut Reply) -> Result {
        self.sweep.finish(result, &mut self.page)?;
        self.answer.give(self.page, client, reply);
        Ok(())
    }
}

/// Other nodes may be slow to answer, so no client is kept waiting in line behind this one.
fn call_on_cluster<'a>(engine: &'a Engine, client: &mut Client) -> Result<&'a Cluster> {
    client.turn = None;
    engine.cluster.as_deref().ok_or(Error::ClusterDown)
}

async fn scan_cluster(cluster: &Cluster, query: ClusterQuery) -> Result<Finished> {
    let page = cluster.scan(query).await.map_err(Error::SlotUnreadable)?;
    Ok(Finished {
        cursor: page.next.map_or(Cursor::ZERO, Cursor::at_key),
        values: Reply::default(),
        value_count: page.found.len(),
        examined: page.examined,
        returned: page.found.len(),
        found: page.found,
    })
}

async fn run_slices(
    mut scan: Scan,
    deadline: Option<Instant>,
    engine: &Engine,
    client: &mut Client,
) -> Result<Finished> {
    while let Some(stripe) = scan.next_stripe() {
        if client.pace.is_short_turn_over() {
            client.pace.yield_turn().await;
        }
        note_time(&mut scan, client.pace.mark(), deadline);
        let mut run = |access: &mut Access<'_>| {
            if access.conditions().contains(Conditions::LOADING) {
                return Err(Error::Loading);
            }
            access.select(client.db);
            Ok(scan.run_slice(access)?)
        };
        let outcome = {
            let access = &mut engine.keyspace.lock_nothing();
            access.take_if_free(stripe).then(|| run(access))
        };
        match outcome {
            Some(result) => result?,
            None => run(&mut engine.keyspace.lock(stripe.into()).await)?,
        }
        if scan.has_used_its_slice() {
            client.pace.lap();
        }
    }
    Ok(scan.finish())
}
