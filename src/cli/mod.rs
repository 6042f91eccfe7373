//! The `keysweep` command. It is a client like any other, and knows a server only by its socket.

mod connection;
mod delete;
mod failure;
mod interrupt;
mod meta;
mod name;
mod options;
mod page;
mod progress;
mod report;
mod scan;
mod session;
mod target;
mod units;
mod walk;

use std::{
    ffi::OsString,
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use clap::Parser;

use failure::{Failure, Result};
use options::{Job, Options};
use session::Session;
use target::Target;

/// Does all that the `keysweep` command does with `args`, the first of which is the program's name.
///
/// It sets the process's handlers for SIGINT and SIGTERM.
pub fn run_tool(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let outcome = match Options::try_parse_from(args) {
        Ok(options) => run(options),
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(error.exit_code() as u8);
        }
    };
    match outcome {
        Err(failure) if !failure.is_closed_pipe() => {
            tell(format_args!("keysweep: {failure}"));
            ExitCode::from(failure.exit_code())
        }
        _ => ExitCode::SUCCESS,
    }
}

fn run(options: Options) -> Result {
    let session = Session::new(Target::new(options.server)?);
    interrupt::install().map_err(Failure::Setup)?;
    match options.job {
        Job::Scan(options) => scan::run(session, &options),
        Job::Report(options) => report::run(session, &options),
        Job::Delete(options) => delete::run(session, &options),
    }
}

/// Writes results, and leaves nothing in a buffer.
fn print(bytes: &[u8]) -> Result {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(Failure::Output)
}

/// Writes a line for the operator. If nobody is listening, the work goes on.
fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
