//! The `keysweep` command on Keysweep, beside redis-cli on the peers.

use std::process::Command;

use crate::{
    Figures, figures,
    measure::*,
    support::{Tool, run},
};

/// Shell lines, in which `$0` is the `keysweep` program and `$1` the port.
const OURS: [&str; 2] = [r#""$0" -p $1 report"#, r#""$0" -p $1 delete 'user_token_*' --yes"#];
const THEIRS: [&str; 2] = [
    "redis-cli -p $1 --memkeys",
    "redis-cli -p $1 --scan --pattern 'user_token_*' | xargs redis-cli -p $1 unlink",
];

pub fn report_and_delete(program: &str) -> Figures {
    let server = start(program, "");
    let (mut client, port) = (server.client(), server.port.to_string());
    fill(&mut client, token_names(MILLION));
    let lines = if is_keysweep(program) { OURS } else { THEIRS };
    let [(report, report_millis), (_, delete_millis)] = lines.map(|line| {
        timed(|| run(Command::new("sh").args(["-c", line, Tool::PROGRAM, &port]), b""))
    });
    assert!(report.replace(',', "").contains("1000000 keys"), "{report}");
    client.check("DBSIZE", "0");
    figures([
        ("1M keys, `keysweep report` or `redis-cli --memkeys`: ms", report_millis),
        (
            "`keysweep delete`, or `redis-cli --scan` into `xargs redis-cli unlink`: ms",
            delete_millis,
        ),
    ])
}
