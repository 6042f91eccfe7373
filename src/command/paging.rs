//! Running a call of a scan to the end of its page.

use std::time::{Duration, Instant};

use super::{
    Client, Engine,
    context::Context,
    error::{Error, Result},
    row::{Command, ScanReply},
};
use crate::{cursor::Cursor, keyspace::Conditions, resp::Reply, scan::Scan};

/// A scan with its time budget and the form of its reply.
pub struct Paging {
    index: usize,
    scan: Scan,
    form: ScanReply,
    deadline: Instant,
}

impl Paging {
    pub fn new(command: &Command, scan: Scan, form: ScanReply, client: &Client) -> Self {
        let budget = Duration::from_micros(client.config.scan_time_budget_micros);
        let mut paging =
            Self { index: command.index, scan, form, deadline: client.pace.mark() + budget };
        paging.note_time(client.pace.mark());
        paging
    }

    /// Runs with one shard locked at a time, and lets other clients in between.
    pub async fn run(mut self, engine: &Engine, client: &mut Client, reply: &mut Reply) -> Result {
        while let Some(shard) = self.scan.next_shard() {
            if client.pace.is_turn_over() {
                client.pace.yield_turn().await;
            }
            let mut access = engine.keyspace.lock(shard.into()).await;
            if access.conditions().contains(Conditions::LOADING) {
                return Err(Error::Loading);
            }
            access.select(client.db);
            self.scan.run_slice(&mut access)?;
            drop(access);
            self.note_time(client.pace.lap());
        }
        self.finish(client, reply);
        Ok(())
    }

    /// Runs under the locks already held.
    pub fn run_nested(mut self, cx: &mut Context<'_>) -> Result {
        while self.scan.next_shard().is_some() {
            self.scan.run_slice(&mut cx.db)?;
            self.note_time(cx.client.pace.lap());
        }
        self.finish(cx.client, cx.reply);
        Ok(())
    }

    fn note_time(&mut self, now: Instant) {
        if now >= self.deadline {
            self.scan.time_is_up();
        }
    }

    fn finish(self, client: &Client, reply: &mut Reply) {
        let page = self.scan.finish();
        let stats = &client.stats.commands[self.index].scan;
        stats.examined.add(page.examined as u64);
        stats.returned.add(page.returned as u64);
        stats.empty_pages.add((page.returned == 0).into());
        stats.completed.add((page.cursor == Cursor::ZERO).into());

        if let ScanReply::WithCursor = self.form {
            reply.array(2);
            reply.bulk(itoa::Buffer::new().format(page.cursor.value()));
        }
        reply.array(page.value_count);
        reply.append(page.values);
    }
}
