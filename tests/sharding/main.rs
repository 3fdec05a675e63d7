//! Sharded delivery, in process, on real servers and with real processes.

#[path = "../support/mod.rs"]
mod support;

#[cfg(all(unix, feature = "cli"))]
mod command_line;
#[cfg(feature = "disk")]
mod durable;
mod entities;
mod fixture;
mod handoff;
mod leases;
mod many_shards;
#[cfg(unix)]
mod processes;
mod routing;
mod setup;
