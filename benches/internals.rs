//! The dict, globs, a step of a scan, and commands with no network.
//!
//! ```text
//! cargo bench --features bench --bench internals
//! ```

use std::time::Duration;

use criterion::Criterion;
use keysweep::bench;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The work is prepared only if it is to run.
fn measure<R, W: FnMut() -> R>(criterion: &mut Criterion, name: &str, prepare: impl Fn() -> W) {
    let mut work = None;
    criterion.bench_function(name, |it| it.iter(work.get_or_insert_with(&prepare)));
}

fn main() {
    let second = Duration::from_secs(1);
    let criterion =
        Criterion::default().sample_size(10).warm_up_time(second).measurement_time(2 * second);
    let criterion = &mut criterion.configure_from_args();
    measure(criterion, "dict of 1M/find", || bench::dict(1_000_000, false));
    measure(criterion, "dict of 1M/remove and insert", || bench::dict(1_000_000, true));
    for pattern in ["user_token_99999*", "*token_9*", "*[0-4]?7"] {
        measure(criterion, &format!("glob of 1,000/{pattern}"), || bench::glob(pattern));
    }
    for pattern in ["user_token_99999*", "*"] {
        measure(criterion, &format!("scan step of 1,000/{pattern}"), || bench::scan_step(pattern));
    }
    for (depth, threads) in [(1, 1), (1, 2), (32, 1), (32, 2)] {
        let name = format!("200,000 commands, {depth} at a time/{threads} threads");
        measure(criterion, &name, || bench::commands(threads, depth));
    }
}
