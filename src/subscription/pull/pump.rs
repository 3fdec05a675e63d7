//! Moves messages from the client to the buffer, and sees to it that the subscription ends.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use async_nats::Subscriber;
use futures_util::FutureExt;
use tokio::{
    task::coop,
    time::{Sleep, sleep},
};

use super::buffer::SharedBuffer;
use crate::subscription::{ErrorKind, Inflow, StopError};

/// How long an armed subscription that has lost count waits for another message.
const QUIET: Duration = Duration::from_secs(1);
/// How soon to ask again when the client has no room for a command.
const RETRY: Duration = Duration::from_millis(50);
/// The server reads a larger maximum as "unsubscribe now".
const SERVER_MAX: u64 = 999_999_999;

pub(super) struct Pump {
    pub(super) inflow: Inflow<Subscriber>,
    shared: Arc<SharedBuffer>,
    /// Off where the server would count our own probes towards the maximum.
    server_counts: bool,
    /// The maximum that the client has been told.
    armed: Option<u64>,
    client_limit: usize,
    /// Messages taken since the client's buffer was last seen empty.
    run: usize,
    /// The client's buffer may have been full. It does not count what it drops then, and its reports of that can be
    /// lost, so the maximum may never be seen to arrive.
    lost_count: bool,
    quiet: Option<Pin<Box<Sleep>>>,
    retry: Option<Pin<Box<Sleep>>>,
}

impl Pump {
    pub(super) fn new(
        inflow: Inflow<Subscriber>,
        shared: Arc<SharedBuffer>,
        client_limit: usize,
        server_counts: bool,
    ) -> Self {
        Self {
            inflow,
            shared,
            server_counts,
            armed: None,
            client_limit,
            run: 0,
            lost_count: false,
            quiet: None,
            retry: None,
        }
    }

    /// Passes a new maximum on to the server. Returns false if the client has no room for that now.
    pub(super) fn arm(&mut self) -> bool {
        let max = self.shared.read(|buffer| buffer.max);
        if self.inflow.is_open()
            && let (Some(new), Some(subscriber)) = (max, self.inflow.inlet())
            && self.server_counts
            && new <= SERVER_MAX
            && self.armed != max
        {
            let told = coop::unconstrained(subscriber.unsubscribe_after(new)).now_or_never();
            self.armed = told.and(max).or(self.armed);
            return self.armed == max;
        }
        true
    }

    /// Ready when the subscription has ended.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.shared.pump.register(cx.waker());
        if self.shared.read(|buffer| buffer.draining) {
            self.inflow.drain();
        }
        if !self.arm() {
            let _ = self.retry.insert(Box::pin(sleep(RETRY))).poll_unpin(cx);
        }
        let missed = self.inflow.tend(cx);
        if missed > 0 {
            self.shared.fill(|buffer| buffer.missed(missed));
        }
        let closed = self.transfer(cx).is_ready();
        let (ended, max) = self.shared.read(|buffer| (buffer.ended, buffer.max));
        if closed && !ended {
            self.inflow.handle_end();
        }
        if closed || ended {
            return Poll::Ready(());
        }
        if self.lost_count && max.is_some() && self.inflow.is_open() {
            let quiet = self.quiet.get_or_insert_with(|| Box::pin(sleep(QUIET)));
            if quiet.poll_unpin(cx).is_ready() {
                self.inflow.drain();
                cx.waker().wake_by_ref();
            }
        }
        Poll::Pending
    }

    /// Moves messages for one turn of the task. Ready when no more can come.
    fn transfer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut dropped = 0;
        let closed = loop {
            match self.inflow.poll_next(cx) {
                Poll::Ready(Some((message, ()))) => {
                    dropped += u64::from(self.shared.fill(|buffer| buffer.push(message)));
                    self.run += 1;
                    self.lost_count |= self.run >= self.client_limit;
                    self.quiet = None;
                }
                Poll::Ready(None) => break Poll::Ready(()),
                Poll::Pending => {
                    if coop::has_budget_remaining() {
                        self.run = 0;
                    }
                    break Poll::Pending;
                }
            }
        };
        if dropped > 0 {
            self.inflow.report_own(ErrorKind::SlowConsumer { dropped });
        }
        closed
    }
}

/// However the pump stops, even with its runtime, no reader is left waiting.
impl Drop for Pump {
    fn drop(&mut self) {
        self.shared.fill(|buffer| {
            if let (false, Err(StopError::Denied(denied))) = (buffer.ended, self.inflow.outcome()) {
                buffer.denied = Some(denied);
            }
            buffer.ended = true;
        });
    }
}
