//! Today's code against the programs of a release, which `tests/releases/run` builds before it runs these tests.

#![cfg(feature = "cli")]

#[path = "../support/mod.rs"]
mod support;

// Compiled here too, for its types and so that it is formatted and linted.
#[allow(dead_code)]
mod peer;

mod audit;
mod commands;
mod dead_letters;
mod flows;
mod mixed;
mod monitor;
mod outbox;
mod replies;
mod running;
mod shard_table;
mod usage;
mod version;
