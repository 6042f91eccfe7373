//! The second half of SCANDEL: deleting the keys of a page that a scan has found.
//!
//! It goes in batches, each a write of its own under one shard's lock, and each admitted as UNLINK
//! would be. A key may have changed since the scan saw it, so it is tested again under that lock.

mod batch;
mod cluster;

use super::{
    Client, Engine,
    context::Context,
    error::{Error, Result},
    hold::Hold,
    row::Command,
};
use crate::{
    cluster::{Halt, Holder, SweepStep, Swept},
    cursor::Cursor,
    position::Position,
    resp::Reply,
    scan::{Filter, Finished},
};

/// A page on its way to being deleted.
pub struct Sweep {
    command: &'static Command,
    filter: Filter,
    names: Vec<Vec<u8>>,
    positions: Vec<Position>,
    is_deleted: Vec<bool>,
    /// The names before this one are dealt with.
    done: usize,
}

impl Sweep {
    /// Takes the keys out of `page`.
    pub fn new(command: &'static Command, filter: Filter, page: &mut Finished) -> Self {
        let is_deleted = vec![false; page.found.len()];
        let (positions, names) = page.found.drain(..).map(|key| (key.position, key.name)).unzip();
        Self { command, filter, names, positions, is_deleted, done: 0 }
    }

    /// Deletes on this server, with one shard locked at a time, until it is done or is held up.
    pub async fn run(&mut self, engine: &Engine, client: &mut Client) -> Result<Option<Hold>> {
        let step = self.step(Holder::Itself);
        while self.done < self.names.len() {
            let swept = engine.sweep(self.command, client, &step, &self.names[self.done..]).await;
            self.note_deleted(self.done, &swept);
            self.done += swept.done;
            match swept.halt {
                Some(Halt::Refused(error)) => return Err(Error::Relayed(error)),
                Some(_) => return Ok(Some(self.hold(engine))),
                None => {}
            }
        }
        Ok(None)
    }

    /// The same under the locks already held, so it cannot wait.
    pub fn run_nested(&mut self, cx: &mut Context<'_>) -> Result {
        let (step, mut swept) = (self.step(Holder::Itself), Swept::default());
        while swept.done < self.names.len() && swept.halt.is_none() {
            swept.halt = cx.sweep_batch(&step, &self.names, &mut swept).err();
        }
        self.note_deleted(0, &swept);
        self.done = swept.done;
        match swept.halt {
            Some(Halt::Refused(error)) => Err(Error::Relayed(error)),
            Some(_) => Err(Error::TryAgain),
            None => Ok(()),
        }
    }

    /// Makes `page` tell what was deleted. If a run failed part of the way, the page ends there, and
    /// the error is left for the next call to meet.
    pub fn finish(self, result: Result, page: &mut Finished) -> Result {
        if let (Err(error), Some(&rest)) = (result, self.positions.get(self.done)) {
            self.positions.first().filter(|&&first| first < rest).ok_or(error)?;
            page.cursor = Cursor::at_key(rest);
        }
        page.returned = self.is_deleted.iter().filter(|&&is_deleted| is_deleted).count();
        Ok(())
    }

    /// Why this server has held a batch up.
    fn hold(&self, engine: &Engine) -> Hold {
        Hold::of(self.command.needs.obstacles, engine.keyspace.conditions.get())
    }

    fn step(&self, asked_as: Holder) -> SweepStep {
        SweepStep { filter: self.filter.clone(), asked_as }
    }

    /// `swept` is about the names from `first` on.
    fn note_deleted(&mut self, first: usize, swept: &Swept) {
        for &index in &swept.deleted {
            if let Some(is_deleted) = self.is_deleted[first..].get_mut(index) {
                *is_deleted = true;
            }
        }
    }
}

impl Engine {
    /// Deletes as far as it can without waiting for writes to be let through, and no further than
    /// the end of a slot that another node has a share in.
    async fn sweep(
        &self,
        command: &'static Command,
        client: &mut Client,
        step: &SweepStep,
        names: &[Vec<u8>],
    ) -> Swept {
        let (mut swept, mut no_reply) = (Swept::default(), Reply::default());
        while let Some(next) = names.get(swept.done)
            && swept.halt.is_none()
            && (swept.also_at.is_none() || batch::share_a_slot(next, &names[swept.done - 1]))
        {
            if client.pace.is_turn_over() {
                client.pace.yield_turn().await;
            }
            let shard = self.keyspace.layout().shard_of_key(next);
            let has_ready_keys = {
                let Some(db) = self.keyspace.lock_unless_busy(shard.into()).await else {
                    return Swept { halt: Some(Error::Busy.into()), ..swept };
                };
                let mut cx = Context::new(self, command, client, &mut no_reply, db);
                // Blocked clients go first.
                cx.db.has_ready_keys() || {
                    swept.halt = cx.sweep_batch(step, names, &mut swept).err();
                    cx.end_unit();
                    cx.db.has_ready_keys() && cx.serve_ready_keys()
                }
            };
            if has_ready_keys {
                self.serve_all_ready_keys(&client.stats).await;
            }
            client.pace.lap();
        }
        swept
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Refused(error.to_string())
    }
}

/// Whether `command` is an EXEC that will run a SCANDEL, whose keys cannot be known beforehand.
pub fn is_queued_in(command: &Command, client: &Client) -> bool {
    let transaction = client.transaction.iter().filter(|_| command.is_exec());
    transaction.flat_map(|it| &it.queue).any(|(row, _)| row.is_scan() && row.needs.writes())
}
