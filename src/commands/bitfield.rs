//! BITFIELD: strings as packed integers.

use smallvec::SmallVec;

use super::{bitmap::bit_offset, prelude::*, string::write_at};
use crate::{
    number::parse_integer,
    value::bits::{Field, Overflow, Signedness},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    in_category(Categories::BITMAP, [
        Command::write("bitfield", -2, bitfield).with(GROWS).key(1, READ_UPDATE).usage_of(usage).event(Events::STRING, "setbit")
            .about(
                "<key> [GET <type> <offset> | SET <type> <offset> <value> | INCRBY <type> <offset> <amount> | OVERFLOW <WRAP|SAT|FAIL>] ...",
                "Read and change integers of any width inside a string.",
            ),
        Command::read("bitfield_ro", -2, bitfield).with(FAST).key(1, READ)
            .about("<key> [GET <type> <offset>] ...", "Read integers of any width inside a string."),
    ])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Step {
    /// Its reply, and the field's new value if that differs from the old.
    fn evaluate(&self, text: &[u8]) -> (Option<i64>, Option<i64>) {
        let former = self.field.read(text);
        let wanted = match self.action {
            Action::Get => former.into(),
            // Redis takes a negative value for a huge one here, which saturates upwards.
            Action::Set(value) if self.field.signedness() == Signedness::Unsigned => {
                value.cast_unsigned().into()
            }
            Action::Set(value) => value.into(),
            Action::Add(amount) => i128::from(former) + i128::from(amount),
        };
        let stored = self.field.fit(wanted, self.overflow);
        let reply =
            if let Action::Set(_) = self.action { stored.and(Some(former)) } else { stored };
        (reply, stored.filter(|&stored| stored != former))
    }
}

/// A word that could be taken for a change counts as one.
fn usage(args: Args<'_>) -> Usage {
    let changes = args.skip(2).iter().any(|arg| matches!(&*Keyword::new(arg), b"SET" | b"INCRBY"));
    if changes { READ_UPDATE } else { READ }
}

fn parse_steps(args: Args<'_>, max_bytes: usize) -> Result<SmallVec<[Step; 4]>> {
    let (mut steps, mut overflow) = (SmallVec::new(), Overflow::Wrap);
    let mut options = Options::new(args);
    while let Some(keyword) = options.keyword() {
        let write: Option<fn(i64) -> Action> = match &*keyword {
            b"GET" => None,
            b"SET" => Some(Action::Set),
            b"INCRBY" => Some(Action::Add),
            b"OVERFLOW" => {
                overflow = parse_overflow(options.value()?)?;
                continue;
            }
            _ => return Err(Error::Syntax),
        };
        let values = options.values(if write.is_some() { 3 } else { 2 })?;
        let field = parse_field(&values[0], &values[1], max_bytes)?;
        let action =
            write.map_or(Ok(Action::Get), |write| options::integer(&values[2]).map(write))?;
        steps.push(Step { field, action, overflow });
    }
    Ok(steps)
}

fn parse_overflow(text: &[u8]) -> Result<Overflow> {
    match &*Keyword::new(text) {
        b"WRAP" => Ok(Overflow::Wrap),
        b"SAT" => Ok(Overflow::Saturate),
        b"FAIL" => Ok(Overflow::Fail),
        _ => Err(Error::other("Invalid OVERFLOW type specified")),
    }
}

fn parse_field(kind: &[u8], offset: &[u8], max_bytes: usize) -> Result<Field> {
    const BAD_TYPE: &str = "Invalid bitfield type. Use something like i16 u8. \
                            Note that u64 is not supported but i64 is.";

    let sized = |signedness, width| Field::new(signedness, parse_integer(width)?.try_into().ok()?);
    let field = match kind {
        [b'i', width @ ..] => sized(Signedness::Signed, width),
        [b'u', width @ ..] => sized(Signedness::Unsigned, width),
        _ => None,
    };
    let field = field.ok_or_else(|| Error::other(BAD_TYPE))?;
    Ok(field.at(match offset {
        [b'#', index @ ..] => bit_offset(index, field.width(), max_bytes)?,
        _ => bit_offset(offset, 1, max_bytes)?,
    }))
}

fn bitfield(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let steps = parse_steps(args.skip(2), cx.max_string_bytes())?;
    let writes = steps.iter().filter(|step| step.action != Action::Get);
    let needed_bytes = writes.map(|step| step.field.bytes().end).max().unwrap_or(0);
    if needed_bytes > 0 && !cx.command.flags.contains(Flags::WRITE) {
        return Err(Error::other("BITFIELD_RO only supports the GET subcommand"));
    }
    let entry = cx.db.entry(&args[1]);
    let entry = if needed_bytes == 0 { entry.counted() } else { entry };
    let text = entry.string()?.unwrap_or_default();

    cx.reply.array(steps.len());
    let mut answer = |step: &Step, text: &[u8]| {
        let (reply, change) = step.evaluate(text);
        match reply {
            Some(value) => cx.reply.integer(value),
            None => cx.reply.null(),
        }
        change
    };
    // Up to the first step that changes anything, all of them see the string as it is now.
    if needed_bytes <= text.len() && steps.iter().all(|step| step.evaluate(text).1.is_none()) {
        steps.iter().for_each(|step| _ = answer(step, text));
        return Ok(());
    }
    Ok(entry.edit_string(|text| {
        write_at(text, needed_bytes, &[]);
        for step in &steps {
            answer(step, text).inspect(|&value| step.field.write(text, value));
        }
    })?)
}
