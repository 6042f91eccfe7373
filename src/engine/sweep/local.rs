//! Deleting a page on this server, with one lock held at a time.

use super::{batch, tally::Sweep};
use crate::{
    cluster::{Halt, Holder, SweepStep, Swept},
    engine::{
        client::Client,
        context::{Context, Runner},
        hold::Hold,
        ready::{lock_and_serve, serve_ready_keys},
    },
    keyspace::StripeIndex,
    resp::Reply,
    spec::{Error, Result, Spec},
};

/// Goes on until it is done or is held up.
pub async fn run(sweep: &mut Sweep, runner: &Runner, client: &mut Client) -> Result<Option<Hold>> {
    let step = sweep.step(Holder::Itself);
    while sweep.done < sweep.names.len() {
        let swept =
            delete_here(runner, sweep.command, client, &step, &sweep.names[sweep.done..]).await;
        sweep.note_deleted(sweep.done, &swept);
        sweep.done += swept.done;
        match swept.halt {
            Some(Halt::Refused(error)) => return Err(Error::Relayed(error)),
            Some(_) => return Ok(Some(sweep.hold(&runner.engine.keyspace))),
            None => {}
        }
    }
    Ok(None)
}

/// Deletes as far as it can without waiting for writes to be let through, and no further than
/// the end of a slot that another node has a share in.
pub async fn delete_here(
    runner: &Runner,
    command: &'static Spec,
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
        let unserved = {
            let locks = StripeIndex::of_key(next).into();
            let Some(db) = runner.engine.keyspace.lock_unless_busy(locks).await else {
                return Swept { halt: Some(Error::Busy.into()), ..swept };
            };
            let mut cx = Context::new(runner, command, client, &mut no_reply, db);
            // Blocked clients go first.
            if !cx.db.has_ready_keys() {
                swept.halt = batch::sweep_batch(&mut cx, step, names, &mut swept).err();
                cx.end_unit();
            }
            cx.db.has_ready_keys().then(|| serve_ready_keys(&mut cx)).flatten()
        };
        if let Some(locks) = unserved
            && let Err(busy) = lock_and_serve(runner, *locks, &client.stats).await
        {
            swept.halt = Some(busy.into());
        }
        client.pace.lap();
    }
    swept
}
