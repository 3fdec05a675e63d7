//! Handler and pull subscriptions, fed by a plain NATS client.

#[path = "../support/mod.rs"]
mod support;

mod actors;
mod client_facts;
mod ending;
mod failures;
mod fixture;
mod order;
mod overflow;
mod probe;
mod pull;
mod pull_ending;
mod settings;
