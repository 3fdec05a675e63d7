//! One producer, one consumer, and all that can come between them.

#[path = "../support/mod.rs"]
mod support;

mod actors;
mod bad_input;
mod codecs;
mod failover;
mod fixture;
mod flow_control_only;
mod handles;
mod logs;
mod lost_frames;
mod outages;
mod overflow;
mod quiet_sessions;
mod shutdown;
mod supervision;
mod timing;
