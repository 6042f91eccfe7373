//! Hands libFuzzer the target that `FUZZ_TARGET` names. `fuzz/run` builds and starts this.

#![no_main]

use std::{env, fs, sync::LazyLock};

use keysweep::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|target| target.name)))
});

fn plant_seeds() {
    let Some(corpus) = env::var_os("FUZZ_CORPUS") else { return };
    for (index, seed) in (TARGET.seeds)().iter().enumerate() {
        let path = std::path::Path::new(&corpus).join(format!("seed-{index}"));
        fs::write(path, seed).expect("the corpus can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| (TARGET.run)(input));
