//! Running a command's handler under its locks, and counting it.

use std::time::{Duration, Instant};

use super::{
    client::Client,
    context::{Context, Handler},
    paging::Paging,
    sequel::Sequel,
    state::Engine,
};
use crate::{
    resp::{Args, Reply},
    spec::{Error, Flags, Nesting, Result, Spec},
};

/// Runs a command inside another, under the locks already held, which cover its needs.
pub fn run_nested(cx: &mut Context<'_>, nesting: Nesting, command: &'static Spec, args: Args<'_>) {
    let outer = (cx.command, std::mem::replace(&mut cx.nesting, nesting));
    run_to_end(cx, command, args);
    (cx.command, cx.nesting) = outer;
}

/// Runs a command, and its scan if it has one, under the locks already held.
pub fn run_to_end(cx: &mut Context<'_>, command: &'static Spec, args: Args<'_>) {
    cx.client.refresh_config();
    cx.command = command;
    let call = Call { command, started: cx.client.pace.mark(), reply_len: cx.reply.len() };
    let mut result = run_handler(cx, args);
    if let Some(sequel) = cx.sequel.take_if(|it| matches!(**it, Sequel::Scan(..)))
        && let Sequel::Scan(walk, form) = *sequel
    {
        result = Paging::new(command, walk, form, cx.client).run_nested(cx);
    }
    if !cx.is_blocked {
        call.end(cx.engine, cx.client, args, cx.reply, result);
    }
}

/// Also records the command's effect.
#[inline(always)]
pub fn run_handler(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (command, behaviour) = (cx.command, &cx.runner.behaviours[cx.command.index]);
    cx.db.select(cx.client.db);
    cx.db.notes_use =
        command.notes_use && (!cx.client.leaves_keys_untouched || command.name == "touch");
    cx.db.event = &command.event;
    // EXEC shows itself after its commands.
    if cx.engine.traces.has_monitors()
        && !(cx.is_retry || command.flags.contains(Flags::ADMIN) || command.is_exec())
    {
        cx.engine.traces.show(command, cx.client.as_caller(), args, cx.nesting);
    }
    match behaviour.handler {
        Handler::Atomic(run)
            if command.flags.contains(Flags::WRITE) && cx.engine.keyspace.journal().is_on() =>
        {
            let before = (cx.db.own_changes(), cx.client.effects.len());
            let result = run(cx, args);
            if cx.db.own_changes() != before.0 && cx.client.effects.len() == before.1 {
                (behaviour.effect)(cx, args);
            }
            result
        }
        Handler::Atomic(run) => run(cx, args),
        Handler::Scan(start, form) => {
            start(cx, args).map(|walk| cx.leave_to(Sequel::Scan(walk, form)))
        }
        Handler::Help => cx.engine.catalog.resolve(args.take(1)).map(|it| write_help(it, cx.reply)),
        Handler::Container => Err(Error::Arity(command.name)),
    }
}

fn write_help(container: &Spec, reply: &mut Reply) {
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
    pub command: &'static Spec,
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
        if client.pace.shares_lap && self.command.is_brief {
            stats.latency.record(Duration::ZERO);
        } else {
            let took = client.pace.lap_since(self.started);
            stats.latency.record(took);
            engine.traces.note_duration(self.command, client.as_caller(), args, took);
        }
        client.traffic.commands += 1;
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
