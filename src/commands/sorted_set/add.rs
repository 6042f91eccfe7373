//! ZADD and ZINCRBY.

use smallvec::SmallVec;

use super::{super::prelude::*, write_score};
use crate::value::SortedSet;

#[derive(Default)]
struct Mode {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl Mode {
    /// Returns the arguments after the options too.
    fn parse(mut args: Args<'_>) -> (Self, Args<'_>) {
        let mut mode = Self::default();
        while let Some(arg) = args.get(0) {
            *match &*Keyword::new(arg) {
                b"NX" => &mut mode.only_new,
                b"XX" => &mut mode.only_existing,
                b"GT" => &mut mode.only_greater,
                b"LT" => &mut mode.only_less,
                b"CH" => &mut mode.counts_changes,
                b"INCR" => &mut mode.increments,
                _ => break,
            } = true;
            args = args.skip(1);
        }
        (mode, args)
    }

    fn check(&self, members: usize) -> Result {
        let exclusive = [self.only_new, self.only_greater, self.only_less];
        Err(Error::other(if self.only_new && self.only_existing {
            "XX and NX options at the same time are not compatible"
        } else if exclusive.iter().filter(|&&given| given).count() > 1 {
            "GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increments && members > 1 {
            "INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        }))
    }

    /// The score that a member gets, or `None` if it is to be left alone.
    fn new_score(&self, former: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(former) = former else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let score = if self.increments { former + given } else { given };
        if score.is_nan() {
            return Err(Error::other("resulting score is not a number (NaN)"));
        }
        let is_refused =
            (self.only_greater && score <= former) || (self.only_less && score >= former);
        Ok((!is_refused).then_some(score))
    }
}

pub fn zadd(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mode, rest) = Mode::parse(args.skip(2));
    add(cx, &args[1], &mode, rest)
}

pub fn zincrby(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mode, rest) = Mode::parse(args.skip(2));
    add(cx, &args[1], &Mode { increments: true, ..mode }, rest)
}

fn add(cx: &mut Context<'_>, key: &[u8], mode: &Mode, pairs: Args<'_>) -> Result {
    let pairs = pairs.pairs().filter(|pairs| pairs.len() > 0).ok_or(Error::Syntax)?;
    mode.check(pairs.len())?;
    let members: SmallVec<[(f64, &[u8]); 4]> = pairs
        .map(|(score, member)| Ok((options::double(score)?, member)))
        .collect::<Result<_>>()?;

    let rules = cx.rules();
    let (mut added, mut moved, mut last_score) = (0, 0, None);
    if mode.increments {
        cx.db.event = &const { Event::new(Events::SORTED_SET, "zincr") };
    }
    cx.db.entry(key).upsert(|set: &mut SortedSet| {
        set.expect(members.len(), &rules);
        // Only an increment can fail, and that comes alone.
        let result: Result = members.iter().try_for_each(|&(given, member)| {
            let former = set.view().score(member);
            last_score = mode.new_score(former, given)?;
            if let Some(score) = last_score.filter(|&score| Some(score) != former) {
                set.put(member, former, score, &rules);
                *if former.is_none() { &mut added } else { &mut moved } += 1;
            }
            Ok(())
        });
        Outcome::changed_if(added + moved > 0, result)
    })??;
    if mode.increments {
        write_score(cx.reply, last_score);
    } else {
        cx.reply.count(if mode.counts_changes { added + moved } else { added });
    }
    Ok(())
}
