//! Running a call of a scan to the end of its page.

use std::time::{Duration, Instant};

use super::{
    Client, Engine,
    context::Context,
    error::{Error, Result},
    hold::Hold,
    row::{Command, ScanReply, Source, Walk},
    sweep::Sweep,
};
use crate::{
    cluster::{Cluster, ClusterQuery},
    cursor::Cursor,
    keyspace::Conditions,
    resp::Reply,
    scan::{Finished, Scan, write_key},
};

/// A scan with its time budget and the form of its reply.
pub struct Paging {
    walk: Walk,
    deadline: Instant,
    answer: Answer,
}

/// The page of a SCANDEL, whose keys are being deleted.
pub struct Deletion {
    sweep: Sweep,
    page: Finished,
    spans_cluster: bool,
    answer: Answer,
}

struct Answer {
    command: &'static Command,
    form: ScanReply,
}

impl Paging {
    pub fn new(command: &'static Command, walk: Walk, form: ScanReply, client: &Client) -> Self {
        let deadline =
            client.pace.mark() + Duration::from_micros(client.config.scan_time_budget_micros);
        Self { walk, deadline, answer: Answer { command, form } }
    }

    /// Runs with one shard locked at a time, and lets other clients in between. Replies, unless the
    /// keys are still to be deleted.
    pub async fn run(
        self,
        engine: &Engine,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Result<Option<Box<Deletion>>> {
        let Walk { source, deleting } = self.walk;
        let spans_cluster = matches!(source, Source::Cluster(_));
        let mut page = match source {
            Source::Local(scan) => run_slices(*scan, Some(self.deadline), engine, client).await?,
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
            self.answer.give(page, client, reply);
            return Ok(None);
        };
        let sweep = Sweep::new(self.answer.command, filter, &mut page);
        Ok(Some(Box::new(Deletion { sweep, page, spans_cluster, answer: self.answer })))
    }

    /// Runs under the locks already held.
    pub fn run_nested(self, cx: &mut Context<'_>) -> Result {
        let Walk { source, deleting } = self.walk;
        let mut page = match source {
            Source::Local(scan) => run_locked(*scan, Some(self.deadline), cx)?,
            Source::FirstOf(scans) => {
                let mut pages = scans.into_iter().map(|scan| run_locked(scan, None, cx));
                pages
                    .find(|page| !matches!(page, Ok(Finished { returned: 0, .. })))
                    .transpose()?
                    .unwrap_or_default()
            }
            Source::Cluster(_) => {
                return Err(Error::other(
                    "A scan of the cluster is not allowed inside a transaction",
                ));
            }
        };
        if let Some(filter) = deleting {
            let mut sweep = Sweep::new(self.answer.command, filter, &mut page);
            let result = sweep.run_nested(cx);
            sweep.finish(result, &mut page)?;
        }
        self.answer.give(page, cx.client, cx.reply);
        Ok(())
    }
}

impl Deletion {
    /// Goes on to the end of the page, or until it is held up.
    pub async fn run(&mut self, engine: &Engine, client: &mut Client) -> Result<Option<Hold>> {
        if self.spans_cluster {
            Box::pin(self.sweep.run_across(call_on_cluster(engine, client)?, engine, client)).await
        } else {
            Box::pin(self.sweep.run(engine, client)).await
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

fn run_locked(mut scan: Scan, deadline: Option<Instant>, cx: &mut Context<'_>) -> Result<Finished> {
    while scan.next_shard().is_some() {
        note_time(&mut scan, cx.client.pace.mark(), deadline);
        scan.run_slice(&mut cx.db)?;
        cx.client.pace.lap();
    }
    Ok(scan.finish())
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
    while let Some(shard) = scan.next_shard() {
        if client.pace.is_short_turn_over() {
            client.pace.yield_turn().await;
        }
        note_time(&mut scan, client.pace.mark(), deadline);
        let mut access = engine.keyspace.lock(shard.into()).await;
        if access.conditions().contains(Conditions::LOADING) {
            return Err(Error::Loading);
        }
        access.select(client.db);
        scan.run_slice(&mut access)?;
        drop(access);
        client.pace.lap();
    }
    Ok(scan.finish())
}

fn note_time(scan: &mut Scan, now: Instant, deadline: Option<Instant>) {
    if deadline.is_some_and(|deadline| now >= deadline) {
        scan.time_is_up();
    }
}

impl Answer {
    fn give(self, page: Finished, client: &Client, reply: &mut Reply) {
        if let ScanReply::OneKey = self.form {
            return reply.bulk_or_null(page.found.first().map(|key| &key.name));
        }
        let stats = &client.stats.commands[self.command.index].scan;
        stats.examined.add(page.examined as u64);
        stats.returned.add(page.returned as u64);
        stats.empty_pages.add((page.returned == 0).into());
        stats.completed.add((page.cursor == Cursor::ZERO).into());

        if !matches!(self.form, ScanReply::ValuesOnly) {
            reply.array(2);
        }
        match self.form {
            ScanReply::ValuesOnly | ScanReply::OneKey => {}
            ScanReply::WithCursor | ScanReply::CursorAndCount => {
                reply.bulk(itoa::Buffer::new().format(page.cursor.value()))
            }
            ScanReply::WithTaggedCursor => reply.bulk(page.cursor.tagged()),
        }
        if matches!(self.form, ScanReply::CursorAndCount) {
            return reply.count(page.returned);
        }
        reply.array(page.value_count);
        reply.append(page.values);
        page.found.iter().for_each(|key| write_key(reply, &key.name, key.meta));
    }
}
