//! Streamed replies: each side against a scripted peer, and the two together, on a real server.

#![cfg(feature = "ibus")]

#[path = "../subscriptions/limited.rs"]
mod limited;
#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod denied;
mod handler_failures;
mod harness;
mod limits;
mod lost_packets;
mod pacing;
mod parser;
mod reading;
mod serving;
mod wire_format;
