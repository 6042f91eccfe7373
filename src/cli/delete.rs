//! `keysweep delete`.

use std::{
    io::{self, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
};

use super::{
    Failure, Result,
    name::{Escaped, shortened},
    options::{DeleteOptions, WalkOptions},
    page::Action,
    print,
    session::Session,
    tell,
    units::Keys,
    walk::Walk,
};

const SAMPLE_KEYS: usize = 10;

pub fn run(session: Session, options: &DeleteOptions) -> Result {
    let (matches, session) = preview(session, options)?;
    if matches == 0 {
        return print(b"Deleted 0 keys.\n");
    }
    if !options.yes {
        confirm(matches)?;
    }
    let walk = Walk {
        title: "Deleting",
        action: Action::Delete,
        pattern: &options.pattern,
        options: &options.walk,
    };
    let (tally, outcome) = walk.run(session, |_| Ok(()));
    let bound = if tally.may_miss_a_call { "at least " } else { "" };
    let printed = print(format!("Deleted {bound}{}.\n", Keys(tally.keys)).as_bytes());
    outcome.and(printed)
}

/// Counts the keys, and shows some. It writes to standard error, so a closed pipe cannot end the
/// command as a success before anything is deleted.
fn preview(session: Session, options: &DeleteOptions) -> Result<(u64, Session)> {
    // Someone is waiting to answer, so only the deleting is slowed.
    let unlimited = WalkOptions { rate: None, ..options.walk.clone() };
    let walk = Walk {
        title: "Counting",
        action: Action::List,
        pattern: &options.pattern,
        options: &unlimited,
    };
    let mut sample = Vec::new();
    let (tally, outcome) = walk.run(session, |page| {
        sample.extend(page.names().take(SAMPLE_KEYS - sample.len()).map(shortened));
        Ok(())
    });
    // Nothing is deleted yet, so the cursor that the count reached is no place to resume from.
    let session = outcome.map_err(|failure| match failure.cause() {
        Failure::Interrupted => Failure::Interrupted.at(options.walk.cursor),
        cause => cause,
    })?;
    let (pattern, keys) = (Escaped(options.pattern.as_bytes()), Keys(tally.keys));
    tell(format_args!("Found {keys} for '{pattern}' in {}.", tally.place));
    sample.iter().for_each(|name| tell(format_args!("  {name}")));
    if tally.keys > sample.len() as u64 {
        tell("  …");
    }
    Ok((tally.keys, session))
}

fn confirm(matches: u64) -> Result {
    if !io::stdin().is_terminal() {
        return Err(Failure::Unconfirmed("there is no terminal to ask, and no --yes"));
    }
    let _ = write!(io::stderr(), "Delete {}? [y/N] ", Keys(matches));
    let mut answer = String::new();
    match io::stdin().read_line(&mut answer).map(|_| answer.trim().to_ascii_lowercase()).as_deref()
    {
        Ok("y" | "yes") => Ok(()),
        _ => Err(Failure::Unconfirmed("the answer was not yes")),
    }
}
