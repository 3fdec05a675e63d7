//! Service endpoints and their callers, checked with a plain NATS client.

#[path = "../subscriptions/limited.rs"]
mod limited;
#[path = "../subscriptions/probe.rs"]
mod probe;
#[path = "../support/mod.rs"]
mod support;

mod calling;
mod client_facts;
mod delivery;
mod denied;
mod discovery;
mod ending;
mod failures;
mod fixture;
