//! What the fuzzer runs. The tests here give the same targets a short, seeded run.
//!
//! A target takes any bytes, and panics if it finds a fault. None opens a socket.

mod commands;
mod files;
mod text;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

#[rustfmt::skip]
pub const TARGETS: [Target; 8] = [
    Target { name: "requests", run: text::requests, seeds: text::request_seeds },
    Target { name: "globs", run: text::globs, seeds: text::glob_seeds },
    Target { name: "config", run: text::config, seeds: text::config_seeds },
    Target { name: "nodes", run: crate::cluster::fuzz::messages, seeds: crate::cluster::fuzz::seeds },
    Target { name: "dispatch", run: commands::dispatch, seeds: commands::dispatch_seeds },
    Target { name: "restore", run: commands::restore, seeds: commands::restore_seeds },
    Target { name: "rdb", run: files::snapshot, seeds: files::snapshot_seeds },
    Target { name: "log", run: files::log, seeds: files::log_seeds },
];

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::TARGETS;

    fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
        let at = rng.usize(..=input.len());
        let end = input.len().min(at + rng.usize(..4));
        let piece = match rng.u8(..5) {
            0 => vec![rng.u8(..)],
            1 => [&b"0"[..], b"-1", b"9223372036854775807", b"\xff\xff\xff\xff", b" ", b"\n"]
                [rng.usize(..6)]
            .to_vec(),
            2 => other
                .iter()
                .skip(rng.usize(..=other.len()))
                .take(rng.usize(..30))
                .copied()
                .collect(),
            3 => input[at..end].iter().map(|byte| byte ^ 1 << rng.u8(..8)).collect(),
            _ => Vec::new(),
        };
        input.splice(at..end, piece);
    }

    fn run(name: &str, rounds: usize) {
        let target = TARGETS.iter().find(|target| target.name == name).unwrap();
        let (seeds, mut rng) = ((target.seeds)(), Rng::with_seed(1));
        seeds.iter().for_each(|seed| (target.run)(seed));
        for _ in 0..rounds {
            let [mut input, other] = [(); 2].map(|()| seeds[rng.usize(..seeds.len())].clone());
            (0..rng.u8(1..4)).for_each(|_| mutate(&mut input, &other, &mut rng));
            let outcome = std::panic::catch_unwind(|| (target.run)(&input));
            assert!(outcome.is_ok(), "the input was \"{}\"", input.escape_ascii());
        }
    }

    #[test]
    fn text_may_be_anything() {
        [("requests", 20_000), ("globs", 20_000), ("config", 2000), ("nodes", 2000)]
            .into_iter()
            .for_each(|(name, rounds)| run(name, rounds));
    }

    #[test]
    fn commands_and_payloads_may_be_anything() {
        run("dispatch", 1500);
        run("restore", 3000);
    }

    #[test]
    fn files_may_hold_anything() {
        run("rdb", 300);
        run("log", 200);
    }
}
