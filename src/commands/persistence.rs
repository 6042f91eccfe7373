//! Saving, and shutting down.

use super::prelude::*;
use crate::{
    admin::ShutdownOptions,
    engine::{Answer, Wait},
    keyspace::Conditions,
    persistence::{Activity, FinalSave},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let job = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    vec![
        Command::new("save", 1, save).with(job | Flags::NO_MULTI).about("", "Save a snapshot, and reply when it is on disk."),
        Command::new("bgsave", -1, bgsave).with(job).scope(Scope::All).about("[SCHEDULE]", "Begin to save a snapshot."),
        Command::new("bgrewriteaof", 1, bgrewriteaof).with(job).about("", "Begin to rewrite the log."),
        Command::new("lastsave", 1, lastsave).with(ANY_TIME | FAST).tips(UNPREDICTABLE)
            .category(Categories::ADMIN | Categories::DANGEROUS).about("", "Return when the last snapshot was saved."),
        Command::new("shutdown", -1, shutdown).with(Flags::ADMIN | SESSION | Flags::NO_MULTI | Flags::ALLOW_BUSY)
            .about("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Make the files hold the data, and stop."),
    ]
}

fn save(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let completion = cx.engine.persistence.save();
    cx.wait_for(Wait::task(async {
        completion.await.map_or(Answer::None, |saved| saved.map_err(Error::other).into())
    }))
}

fn bgsave(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let may_wait = args.len() > 1;
    if args.len() > 2 || (may_wait && !args[1].eq_ignore_ascii_case(b"SCHEDULE")) {
        return Err(Error::Syntax);
    }
    let persistence = &cx.engine.persistence;
    // An instant in the middle of a transaction would tear it.
    let begun =
        if cx.is_nested() { Err(Activity::Other) } else { persistence.begin_save(&mut cx.db) };
    match begun {
        Ok(()) => cx.reply.status("Background saving started"),
        Err(Activity::Saving) => return Err(Error::other("Background save already in progress")),
        Err(Activity::Rewriting) if !may_wait => {
            return Err(Error::other(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        Err(_) => {
            persistence.schedule_save();
            cx.reply.status("Background saving scheduled");
        }
    }
    Ok(())
}

fn bgrewriteaof(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    match cx.engine.persistence.schedule_rewrite() {
        Some(Activity::Rewriting) => {
            return Err(Error::other("Background append only file rewriting already in progress"));
        }
        None if !cx.is_nested() => cx.reply.status("Background append only file rewriting started"),
        _ => cx.reply.status("Background append only file rewriting scheduled"),
    }
    Ok(())
}

fn lastsave(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.integer(cx.engine.persistence.report().last_save.0 / 1000);
    Ok(())
}

fn shutdown(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut options = ShutdownOptions::default();
    for arg in args.skip(1).iter() {
        match &*Keyword::new(arg) {
            b"SAVE" if options.save != Some(FinalSave::No) => options.save = Some(FinalSave::Yes),
            b"NOSAVE" if options.save != Some(FinalSave::Yes) => options.save = Some(FinalSave::No),
            b"NOW" => options.skips_replicas = true,
            b"FORCE" => options.is_forced = true,
            b"ABORT" if args.len() == 2 => {
                let aborted = cx.engine.shutdown.abort().then(|| cx.reply.ok());
                return aborted.ok_or_else(|| Error::other("No shutdown in progress."));
            }
            _ => return Err(Error::Syntax),
        }
    }
    if cx.db.conditions().contains(Conditions::BUSY) && options.save != Some(FinalSave::No) {
        return Err(Error::Busy);
    }
    tracing::info!("Received SHUTDOWN, shutting down");
    let shutdown = cx.engine.shutdown.clone();
    cx.wait_for(Wait::task(async move {
        if shutdown.run(options).await {
            Answer::None
        } else {
            Answer::Failed(Error::other("Errors trying to SHUTDOWN. Check logs."))
        }
    }))
}
