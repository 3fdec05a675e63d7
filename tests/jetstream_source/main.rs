//! A JetStream stream as ordinary deliveries, on a sound link and a faulty one.

#[path = "../subscriptions/probe.rs"]
mod probe;
#[path = "../support/mod.rs"]
mod support;

mod client_facts;
mod cluster;
mod delivery;
mod fixture;
mod heartbeats;
mod recovery;
mod starting;
