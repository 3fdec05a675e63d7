//! Handler and pull subscriptions, fed by a plain NATS client.

#[path = "../support/mod.rs"]
mod support;

mod actors;
mod client_facts;
mod denied;
mod ending;
mod failures;
mod fixture;
mod limited;
mod order;
mod overflow;
mod probe;
mod pull;
mod pull_ending;
mod settings;
