//! Calling the application's code from inside one of the application's own calls.
//!
//! A confirmation hands the next delivery over on the spot, and a send the next permit. That saves a trip through the
//! controller, but it must not chain one message to the next: not its span, its stack or its panic.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::atomic::{
        AtomicUsize,
        Ordering::{AcqRel, Relaxed},
    },
};

use tracing::Span;

use super::Wakeup;

/// A thread is seldom inside more than a few spans. The limit is for a subscriber that never lets go of one.
const MAX_SPANS: usize = 64;

/// After so many rounds of a [`Serial`], the thread gets back to its own work and the controller takes over.
const MAX_ROUNDS: usize = 64;

/// Runs `callback` outside the caller's spans. `None` means that it panicked, which the panic hook has reported.
#[inline]
pub(crate) fn isolated<R>(callback: impl FnOnce() -> R) -> Option<R> {
    outside_spans(MAX_SPANS, || catch_unwind(AssertUnwindSafe(callback)).ok())
}

/// ractor handles a message in the span that it was cast from. tracing has no span that means "none" and no filter can
/// drop, so this leaves the current ones and enters them again, as a future does when it yields.
fn outside_spans<R>(limit: usize, work: impl FnOnce() -> R) -> R {
    let span = Span::current();
    if span.is_disabled() || limit == 0 {
        return work();
    }
    span.with_subscriber(|(id, subscriber)| subscriber.exit(id));
    let result = outside_spans(limit - 1, work);
    span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
    result
}

/// Lets one caller at a time hand things to the application's actor, so that they reach it in order.
///
/// A call that comes meanwhile, from another thread or from further down the same stack, returns at once, and the
/// first caller goes round again in its place.
#[derive(Debug, Default)]
pub(crate) struct Serial {
    /// The calls that have not been served yet.
    calls: AtomicUsize,
}

impl Serial {
    /// `work` must not panic, and the step that `wakeup` brings about must call this too.
    #[inline]
    pub(crate) fn run(&self, wakeup: &Wakeup, work: impl FnMut()) {
        if self.calls.fetch_add(1, AcqRel) == 0 {
            SerialGuard(self).run(wakeup, work);
        }
    }

    /// For a caller that wants to prepare its work. If another is at work, this does not count as a call.
    #[inline]
    pub(crate) fn try_enter(&self) -> Option<SerialGuard<'_>> {
        let taken = self.calls.compare_exchange(0, 1, AcqRel, Relaxed);
        taken.ok().map(|_| SerialGuard(self))
    }
}

#[must_use = "no other caller is served until it has run"]
pub(crate) struct SerialGuard<'a>(&'a Serial);

impl SerialGuard<'_> {
    #[inline]
    pub(crate) fn run(self, wakeup: &Wakeup, mut work: impl FnMut()) {
        let mut calls = 1;
        for _ in 0..MAX_ROUNDS {
            work();
            calls = self.0.calls.fetch_sub(calls, AcqRel) - calls;
            if calls == 0 {
                return;
            }
        }
        self.0.calls.swap(0, AcqRel);
        wakeup.notify();
    }
}
