//! Running a command's handler under its locks, and counting it.

use std::time::Instant;

use super::{
    Client, Engine, TABLE,
    context::{Context, Nesting},
    error::{Error, Result},
    paging::Paging,
    row::{Command, Flags, Handler},
};
use crate::resp::{Args, Reply};

impl Context<'_> {
    /// Runs a command inside this one, under the locks already held, which cover its needs.
    pub fn run_nested(&mut self, nesting: Nesting, command: &'static Command, args: Args<'_>) {
        let outer = (self.command, std::mem::replace(&mut self.nesting, nesting));
        self.run_to_end(command, args);
        (self.command, self.nesting) = outer;
    }

    pub(super) fn run_to_end(&mut self, command: &'static Command, args: Args<'_>) {
        self.client.refresh_config(self.engine);
        self.command = command;
        let call = Call { command, started: self.client.pace.mark(), reply_len: self.reply.len() };
        let result =
            self.start(args).and_then(|paging| paging.map_or(Ok(()), |it| it.run_nested(self)));
        if !self.is_blocked {
            call.end(self.engine, self.client, args, self.reply, result);
        }
    }

    /// Runs the handler, and returns the scan that is left to run, if any.
    #[inline]
    pub(super) fn start(&mut self, args: Args<'_>) -> Result<Option<Box<Paging>>> {
        self.db.select(self.client.db);
        self.db.notes_use = self.command.notes_use
            && (!self.client.leaves_keys_untouched || self.command.name == "touch");
        self.db.event = &self.command.event;
        if self.engine.traces.has_monitors() && !self.is_retry {
            self.engine.traces.show_monitors(self, args);
        }
        match self.command.handler {
            Handler::Atomic(run)
                if self.command.flags.contains(Flags::WRITE)
                    && self.engine.keyspace.journal().is_on() =>
            {
                let before = (self.db.changes(), self.client.effects.len());
                let result = run(self, args);
                if self.db.changes() != before.0 && self.client.effects.len() == before.1 {
                    (self.command.effect)(self, args);
                }
                result?;
            }
            Handler::Atomic(run) => run(self, args)?,
            Handler::Scan(start, form) => {
                let walk = start(self, args)?;
                self.go_on_with(walk, form);
            }
            Handler::Help => write_help(TABLE.resolve(args.take(1))?, self.reply),
            Handler::Container => return Err(Error::Arity(self.command.name)),
        }
        Ok(self.paging.take())
    }
}

fn write_help(container: &Command, reply: &mut Reply) {
    reply.array(1 + 2 * container.subcommands.len());
    let name = container.name.to_uppercase();
    reply.status(format!("{name} <subcommand> [<argument> ...], where the subcommands are:"));
    for subcommand in &container.subcommands {
        let (arguments, purpose) = subcommand.help;
        reply.status(format!("{} {arguments}", subcommand.own_name().to_uppercase()).trim_end());
        reply.status(format!("    {purpose}"));
    }
}

/// A command that is running.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub command: &'static Command,
    pub started: Instant,
    pub reply_len: usize,
}

impl Call {
    #[inline(always)]
    pub fn end(
        self,
        engine: &Engine,
        client: &mut Client,
        args: Args<'_>,
        reply: &mut Reply,
        result: Result,
    ) {
        let stats = &client.stats.commands[self.command.index];
        let took = client.pace.lap() - self.started;
        stats.latency.record(took);
        client.traffic.commands += 1;
        engine.traces.note_duration(self.command, client, args, took);
        if let Err(error) = result {
            stats.failed.add(1);
            self.fail(client, reply, error);
        }
    }

    #[cold]
    fn fail(self, client: &mut Client, reply: &mut Reply, error: Error) {
        reply.truncate(self.reply_len);
        match &error {
            Error::Script(failure) if failure.is_counted => reply.error(failure),
            error => client.fail(reply, error),
        }
        client.last_failure = Some((self.command.name, error));
    }
}
