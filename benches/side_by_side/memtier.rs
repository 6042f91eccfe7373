//! The usual load generator. On one core it is slower than a server, so what counts is the server's
//! processor time.

use std::process::Command;

use crate::{Figures, measure::*, support::run};

/// Its figures are missing if it is not installed.
pub fn memtier(program: &str) -> Figures {
    const PROGRAM: &str = "memtier_benchmark";
    let is_installed = Command::new(PROGRAM).arg("--version").output().is_ok();
    pinned(program, "", |server| {
        fill(&mut server.client(), token_names(MILLION));
        let row = |(depth, each): (usize, usize)| {
            let options = format!(
                "-s 127.0.0.1 -p {} -t 1 -c 50 -n {each} --pipeline {depth} -d 16 --key-prefix user_token_ --key-maximum 999999",
                server.port
            );
            let work = || _ = run(Command::new(PROGRAM).args(options.split(' ')), b"");
            let cpu = if is_installed { cost(&server, work)[1] } else { f64::NAN };
            (
                format!("memtier, 1 SET to 10 GETs, pipeline {depth}: CPU ns"),
                cpu * 1e6 / (50 * each) as f64,
            )
        };
        [(1, 2000), (32, 16_000)].map(row).into()
    })
}
