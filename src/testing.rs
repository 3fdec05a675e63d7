//! Test support that needs the crate's insides. No ordinary build has it. `design/testing.md` says how to run it.

pub mod fuzzing;
#[cfg(test)]
mod layers;
#[cfg(test)]
pub(crate) mod seeds;
#[cfg(test)]
mod simulation;
