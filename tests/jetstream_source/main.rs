//! A JetStream stream as ordinary deliveries, on a sound link and a faulty one.

#[path = "../subscriptions/limited.rs"]
mod limited;
#[path = "../subscriptions/probe.rs"]
mod probe;
#[path = "../support/mod.rs"]
mod support;

mod client_facts;
mod cluster;
mod delivery;
mod denied;
mod election;
mod fixture;
mod heartbeats;
mod recovery;
mod starting;
mod status;
