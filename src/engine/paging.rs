//! A call of a scan: its time budget, its reply, and running it under locks that are already held.

use std::time::{Duration, Instant};

use super::{
    client::Client,
    context::Context,
    sweep::{batch, tally::Sweep},
    walk::{ScanReply, Source, Walk},
};
use crate::{
    cursor::Cursor,
    resp::Reply,
    scan::{Finished, Scan, write_key},
    spec::{Error, Result, Spec},
};

/// A scan with its time budget and the form of its reply.
pub struct Paging {
    pub walk: Walk,
    pub deadline: Instant,
    pub answer: PageReply,
}

pub struct PageReply {
    pub command: &'static Spec,
    form: ScanReply,
}

impl Paging {
    pub fn new(command: &'static Spec, walk: Walk, form: ScanReply, client: &Client) -> Self {
        let deadline =
            client.pace.mark() + Duration::from_micros(client.config.scan_time_budget_micros);
        Self { walk, deadline, answer: PageReply { command, form } }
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
            let result = batch::sweep_nested(cx, &mut sweep);
            sweep.finish(result, &mut page)?;
        }
        self.answer.give(page, cx.client, cx.reply);
        Ok(())
    }
}

fn run_locked(mut scan: Scan, deadline: Option<Instant>, cx: &mut Context<'_>) -> Result<Finished> {
    while scan.next_stripe().is_some() {
        note_time(&mut scan, cx.client.pace.mark(), deadline);
        scan.run_slice(&mut cx.db)?;
        if scan.has_used_its_slice() {
            cx.client.pace.lap();
        }
    }
    Ok(scan.finish())
}

pub fn note_time(scan: &mut Scan, now: Instant, deadline: Option<Instant>) {
    if deadline.is_some_and(|deadline| now >= deadline) {
        scan.time_is_up();
    }
}

impl PageReply {
    pub fn give(self, page: Finished, client: &Client, reply: &mut Reply) {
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
