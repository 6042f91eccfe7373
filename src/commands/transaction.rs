//! MULTI, EXEC and WATCH.

use super::prelude::*;
use crate::engine::{Steps, Transaction, Wait, authorize, run_nested};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let control = SESSION | FAST | Flags::ALLOW_BUSY;
    in_category(Categories::TRANSACTION, [
        Command::new("multi", 1, multi).with(control).never_queued().about("", "Begin to queue commands."),
        Command::new("exec", 1, exec).with(SESSION | Flags::SKIP_SLOWLOG).scope(Scope::Transaction).peeks().never_queued()
            .about("", "Run the queued commands as one."),
        Command::new("discard", 1, discard).with(control).scope(Scope::Watched).never_queued().about("", "Drop the queued commands."),
        Command::new("watch", -2, watch).with(control).keys(1, INSPECT).peeks().never_queued()
            .about("<key> [<key> ...]", "Make the next EXEC fail if any of the keys changes first."),
        Command::new("unwatch", 1, unwatch).with(control).scope(Scope::Watched).about("", "Stop watching keys."),
    ])
}

fn multi(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    if cx.client.transaction.is_some() {
        return Err(Error::other("MULTI calls can not be nested"));
    }
    cx.client.transaction = Some(Transaction::default());
    cx.reply.ok();
    Ok(())
}

fn exec(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let transaction =
        cx.client.transaction.take().ok_or_else(|| Error::other("EXEC without MULTI"))?;
    let is_intact = cx.client.watch.is_intact(&mut cx.db);
    cx.client.watch.clear(&mut cx.db);
    if transaction.is_doomed {
        return Err(Error::ExecAbort(" previous errors.".into()));
    }
    if !is_intact {
        cx.reply.null_array();
        return Ok(());
    }
    if !transaction.queue.is_empty()
        && transaction.queue.iter().all(|it| cx.plan_of(it.0).is_some())
    {
        return take_steps(cx, transaction);
    }
    cx.reply.array(transaction.queue.len());
    for (command, args) in &transaction.queue {
        cx.client.refresh_config();
        match authorize(cx.client, command, args.as_args(), Nesting::Transaction) {
            Ok(()) => run_nested(cx, Nesting::Transaction, command, args.as_args()),
            Err(error) => cx.client.fail(cx.reply, error),
        }
    }
    if cx.engine.traces.has_monitors() {
        cx.engine.traces.show(cx.command, cx.client.as_caller(), args, cx.nesting);
    }
    Ok(())
}

/// `redis-cli --cluster fix` sends its changes so. Each plan may look at the whole transaction.
fn take_steps(cx: &mut Context<'_>, transaction: Transaction) -> Result {
    let rights = transaction
        .queue
        .iter()
        .map(|(command, args)| authorize(cx.client, command, args.as_args(), Nesting::Transaction));
    let rights: Vec<Result> = rights.collect();
    cx.client.transaction = Some(transaction);
    let queue = cx.client.transaction.iter().flat_map(|it| &it.queue);
    let plans = queue.filter_map(|(command, args)| Some((cx.plan_of(command)?, args.as_args())));
    let steps = plans.zip(rights).map(|((plan, args), right)| right.and_then(|()| plan(cx, args)));
    let steps = Steps::Transaction(steps.collect());
    cx.client.transaction = None;
    cx.wait_for(Wait::task(steps.take()))
}

fn discard(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.client.transaction.take().ok_or_else(|| Error::other("DISCARD without MULTI"))?;
    unwatch(cx, args)
}

fn watch(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.client.transaction.is_some() {
        return Err(Error::other("WATCH inside MULTI is not allowed"));
    }
    args.skip(1).iter().for_each(|key| cx.client.watch.add(&mut cx.db, key));
    cx.reply.ok();
    Ok(())
}

fn unwatch(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.client.watch.clear(&mut cx.db);
    cx.reply.ok();
    Ok(())
}
