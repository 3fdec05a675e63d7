//! Durable producers and their stores.

#![cfg(feature = "disk")]

#[path = "../support/mod.rs"]
mod support;

mod conformance;
mod disk;
mod jetstream;

/// An error and its causes, as a user would print them.
fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    let causes: Vec<_> = causes.map(ToString::to_string).collect();
    causes.join(": ")
}

#[track_caller]
fn assert_says(error: &(dyn std::error::Error + 'static), text: &str) {
    let explanation = explain(error);
    assert!(explanation.contains(text), "{explanation}");
}
