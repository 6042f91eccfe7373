//! The functions of `redis` that take a command.

use crate::{
    number::format_double,
    script::{
        run::{Run, State},
        stack::{Answer, Item, Native},
    },
};

/// `redis.call` raises an error, and `redis.pcall` returns it.
pub struct Call<const RAISES: bool>;

impl<const RAISES: bool> Native for Call<RAISES> {
    fn answer<'a, 'b>(
        mut run: Run<'a>,
        args: impl ExactSizeIterator<Item = Item<'b>>,
    ) -> Answer<&'a [u8]> {
        run.state.forget_command();
        if let Some(reason) = run.reason_to_stop() {
            return refuse(run.state, reason);
        }
        let Run { host, state } = run;
        if let Err(problem) = gather(args, state) {
            return Answer { is_raised: RAISES, ..refuse(state, problem) };
        }
        host.call(state.args.as_args(), &mut state.reply);
        let reply = state.whole_reply();
        Answer { reply, is_counted: true, is_raised: RAISES && reply.starts_with(b"-") }
    }
}

/// `redis.acl_check_cmd`
pub struct Check;

impl Native for Check {
    fn answer<'a, 'b>(
        Run { host, state }: Run<'a>,
        args: impl ExactSizeIterator<Item = Item<'b>>,
    ) -> Answer<&'a [u8]> {
        state.forget_command();
        let verdict = gather(args, state).and_then(|()| {
            let verdict = host.may_call(state.args.as_args());
            verdict.ok_or("Invalid command passed to server.acl_check_cmd()")
        });
        let reply = match verdict {
            Ok(true) => b"#t\r\n",
            Ok(false) => b"#f\r\n",
            Err(problem) => return refuse(state, problem),
        };
        Answer { reply, is_counted: false, is_raised: false }
    }
}

#[cold]
fn refuse<'a>(state: &'a mut State, problem: &str) -> Answer<&'a [u8]> {
    state.reply.error(format_args!("ERR {problem}"));
    Answer { reply: state.whole_reply(), is_counted: false, is_raised: true }
}

/// Makes a command of a function's arguments.
fn gather<'a>(
    args: impl ExactSizeIterator<Item = Item<'a>>,
    state: &mut State,
) -> Result<(), &'static str> {
    if args.len() == 0 {
        return Err("Please specify at least one argument for this redis lib call");
    }
    let (command, mut room) = (&mut state.args, state.max_output_bytes);
    for arg in args {
        match arg {
            Item::String(text) => {
                room = room.checked_sub(text.len()).ok_or("The command is too large")?;
                command.push(text);
            }
            // That includes -0. The cast makes the greatest integer of 2⁶³, which is not one.
            Item::Number(number) if number as i64 as f64 == number && number as i64 != i64::MAX => {
                command.push(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            Item::Number(number) => command.push(&format_double(number)),
            _ => return Err("Command arguments must be strings or integers"),
        }
    }
    Ok(())
}
