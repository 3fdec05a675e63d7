//! Whole controllers, mostly on the in-process node, used as a hurried application uses them: with a tracing subscriber, with
//! ractor's spans, and with handlers that panic, stop, stall and call back in.

#[path = "../point_to_point/fixture.rs"]
mod fixture;
#[path = "../support/mod.rs"]
mod support;

mod attempts;
mod batch_workers;
mod callbacks;
mod full_keys;
mod out_of_reach;
mod patterns;
mod seeded;
mod spans;
mod tracer;
