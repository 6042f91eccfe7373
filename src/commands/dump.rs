//! DUMP and RESTORE.

use super::{expiry::TimeArg, prelude::*};
use crate::rdb::{self, Heat};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let restorer = |name| {
        Command::write(name, -4, restore).with(GROWS).key(1, OVERWRITE).category(Categories::DANGEROUS).effect(effects::restore)
            .event(Events::GENERIC, "restore")
    };
    in_category(Categories::KEYSPACE, [
        Command::read("dump", 2, dump).key(1, READ).tips(UNPREDICTABLE).about("<key>", "Return a value in the form that RESTORE takes."),
        restorer("restore")
            .about("<key> <ttl> <payload> [REPLACE] [ABSTTL] [IDLETIME <seconds>] [FREQ <frequency>]", "Make a key from what DUMP gave."),
        restorer("restore-asking").with(Flags::ASKING)
            .about("<key> <ttl> <payload> [REPLACE] [ABSTTL] [IDLETIME <seconds>] [FREQ <frequency>]",
                "RESTORE, for a slot that is being imported."),
    ])
}

fn dump(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match cx.db.get(&args[1]) {
        Some(item) => cx
            .reply
            .shared_bulk(&rdb::dump(item.value(), cx.client.config.snapshots.compresses).into()),
        None => cx.reply.null(),
    }
    Ok(())
}

fn restore(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut replaces, mut unit, mut heat) = (false, TimeArg::MILLIS, None);
    let mut options = Options::new(args.skip(4));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"REPLACE" => replaces = true,
            b"ABSTTL" => unit = TimeArg::UNIX_MILLIS,
            b"IDLETIME" if !matches!(heat, Some(Heat::Frequency(_))) => {
                let seconds = within(options.value()?, "Invalid IDLETIME value, must be >= 0")?;
                heat = Some(Heat::IdleSeconds(seconds));
            }
            b"FREQ" if !matches!(heat, Some(Heat::IdleSeconds(_))) => {
                let frequency =
                    within(options.value()?, "Invalid FREQ value, must be >= 0 and <= 255")?;
                heat = Some(Heat::Frequency(frequency));
            }
            _ => return Err(Error::Syntax),
        }
    }
    if !replaces && cx.db.entry(&args[1]).exists() {
        return Err(Error::BusyKey);
    }
    let deadline = match within::<u64>(&args[2], "Invalid TTL value, must be >= 0")? {
        0 => None,
        ttl => {
            Some(unit.deadline(ttl as i64, cx.db.now()).ok_or(Error::ExpireTime(cx.command.name))?)
        }
    };
    let value = rdb::restore(&args[3], &cx.rules()).map_err(|bad| Error::other(bad.to_string()))?;
    if deadline.is_some_and(|deadline| cx.db.has_passed(deadline)) {
        cx.db.entry(&args[1]).remove();
    } else {
        cx.db.entry(&args[1]).set(value, deadline);
        heat.inspect(|&heat| cx.db.entry(&args[1]).set_heat(heat));
    }
    cx.reply.ok();
    Ok(())
}

/// An integer that fits the type.
fn within<T: TryFrom<i64>>(text: &[u8], message: &'static str) -> Result<T> {
    options::integer(text)?.try_into().map_err(|_| Error::other(message))
}
