//! What `tests/fuzz/run` feeds its inputs to. Only that build and our tests have this module.
//!
//! Each parser has its checks in a `fuzzing.rs` beside it. A check panics when a promise is broken.

mod script;

pub(crate) use script::Script;

use crate::{codec, consumer, durable, protocol, sharding};

/// One parser and the code that acts on what it has read.
#[derive(Debug)]
pub(crate) struct Check {
    pub(crate) run: fn(Script),
    /// Sound inputs to start from.
    pub(crate) seeds: fn() -> Vec<Vec<u8>>,
}

/// Checks that share a corpus. An input's first byte chooses among them.
#[derive(Debug)]
pub struct Target {
    /// What the command line calls it.
    pub name: &'static str,
    checks: &'static [Check],
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target {
        name: "frames",
        checks: &[
            protocol::fuzzing::FRAME,
            protocol::fuzzing::ENVELOPE,
            protocol::fuzzing::SESSIONS,
            codec::fuzzing::PAYLOAD,
        ],
    },
    Target {
        name: "records",
        checks: &[
            durable::fuzzing::LOG,
            consumer::fuzzing::DEAD_LETTER,
            sharding::fuzzing::LEASES,
        ],
    },
    Target {
        name: "shapes",
        checks: &[codec::fuzzing::SHAPE],
    },
    #[cfg(feature = "ibus")]
    Target {
        name: "ibus",
        checks: &[crate::ibus::fuzzing::REPLY, crate::ibus::fuzzing::REQUEST],
    },
];

impl Target {
    /// Panics if `input` breaks a promise.
    pub fn check(&self, input: &[u8]) {
        let mut script = Script::new(input);
        (self.checks[script.below(self.checks.len())].run)(script);
    }

    /// Sound inputs to start from.
    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let mut inputs = Vec::new();
        for (index, check) in (0..).zip(self.checks) {
            let seeds = (check.seeds)().into_iter();
            inputs.extend(seeds.map(|seed| [vec![index], seed].concat()));
        }
        inputs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_fuzzer_has_found_stays_mended() {
        TARGETS[0].check(include_bytes!("../tests/fuzz/found/answer-numbered-zero"));
        TARGETS[1].check(include_bytes!("../tests/fuzz/found/bytes-understated"));
    }

    #[test]
    fn the_seeds_pass_every_check_and_so_do_damaged_ones() {
        for target in TARGETS {
            for sound in target.seeds() {
                target.check(&sound);
                for seed in crate::seeds::seeds(100) {
                    let (mut rng, mut input) = (fastrand::Rng::with_seed(seed), sound.clone());
                    for _ in 0..rng.u8(1..8) {
                        input[rng.usize(1..sound.len())] = rng.u8(..);
                    }
                    let outcome = std::panic::catch_unwind(|| target.check(&input));
                    assert!(outcome.is_ok(), "{} fails on {input:?}", target.name);
                }
            }
        }
    }
}
