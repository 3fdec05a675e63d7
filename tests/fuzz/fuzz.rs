//! Hands libFuzzer's inputs to the target that `ACKLINE_FUZZ_TARGET` names. Start it with `tests/fuzz/run`.

#![no_main]

use std::{env, fs, sync::LazyLock};

use ackline::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("ACKLINE_FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.unwrap_or_else(|| panic!("there is no target {name:?}"))
});

fn write_seeds() {
    for (index, seed) in TARGET.seeds().iter().enumerate() {
        fs::write(format!("corpus/seed-{index}"), seed).expect("a folder for the corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| TARGET.check(input));
