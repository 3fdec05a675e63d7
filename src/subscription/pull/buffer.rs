//! The bounded buffer between the connection and the reader. Its end is a flag, so it takes no slot.

use std::{collections::VecDeque, time::Instant};

use async_nats::Message;
use futures_util::task::AtomicWaker;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::TakeError;
use crate::PermissionDenied;

/// A message, or the end: with its cause, the first time that a denial is the cause.
type Taken = Result<Message, Option<PermissionDenied>>;

/// What a full [`PullSubscription`](super::PullSubscription) does with a new message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OverflowPolicy {
    /// Drops it, as any NATS subscription does, and reports a slow consumer. What is buffered stays.
    #[default]
    DropNewest,
    /// Makes room by evicting the oldest, so that a slow reader samples the most recent messages. That is no error.
    EvictOldest,
}

#[derive(Default)]
pub(super) struct Buffer {
    messages: VecDeque<Message>,
    capacity: usize,
    policy: OverflowPolicy,
    /// What the server is known to have sent, kept or not.
    arrived: u64,
    taken: u64,
    pub(super) max: Option<u64>,
    pub(super) evicted: u64,
    pub(super) dropped: u64,
    pub(super) draining: bool,
    pub(super) ended: bool,
    pub(super) denied: Option<PermissionDenied>,
}

impl Buffer {
    pub(super) fn new(capacity: usize, policy: OverflowPolicy) -> Self {
        Self {
            capacity,
            policy,
            ..Self::default()
        }
    }

    pub(super) fn len(&self) -> usize {
        self.messages.len()
    }

    /// Returns whether the message was dropped for want of room.
    pub(super) fn push(&mut self, message: Message) -> bool {
        if self.ended {
            return false;
        }
        self.messages.push_back(message);
        self.arrived += 1;
        let dropped = self.dropped;
        self.cut_to(self.capacity as u64);
        self.end_at_max();
        self.dropped > dropped
    }

    /// Counts messages that the client dropped before they got here.
    pub(super) fn missed(&mut self, count: u64) {
        self.dropped += count;
    }

    pub(super) fn arm(&mut self, max: u64) {
        let max = self.max.map_or(max, |earlier| earlier.min(max));
        self.max = Some(max);
        self.cut_to(max.saturating_sub(self.taken));
        self.end_at_max();
    }

    pub(super) fn discard(&mut self) {
        self.messages = VecDeque::new();
        self.ended = true;
    }

    fn cut_to(&mut self, len: u64) {
        while self.messages.len() as u64 > len {
            match self.policy {
                OverflowPolicy::DropNewest => {
                    self.messages.pop_back();
                    self.dropped += 1;
                }
                OverflowPolicy::EvictOldest => {
                    self.messages.pop_front();
                    self.evicted += 1;
                }
            }
        }
    }

    fn end_at_max(&mut self) {
        self.ended |= self.max.is_some_and(|max| self.arrived >= max);
    }

    /// `None` while there is neither a message nor the end.
    fn take(&mut self) -> Option<Taken> {
        let Some(message) = self.messages.pop_front() else {
            return self.ended.then(|| Err(self.denied.take()));
        };
        self.taken += 1;
        Some(Ok(message))
    }
}

/// A [`Buffer`], and the ways to wake those who wait on it.
pub(super) struct SharedBuffer {
    buffer: Mutex<Buffer>,
    node_closed: CancellationToken,
    threads: Condvar,
    tasks: Notify,
    pub(super) pump: AtomicWaker,
}

impl SharedBuffer {
    pub(super) fn new(buffer: Buffer, node_closed: CancellationToken) -> Self {
        Self {
            buffer: Mutex::new(buffer),
            node_closed,
            threads: Condvar::new(),
            tasks: Notify::new(),
            pump: AtomicWaker::new(),
        }
    }

    /// The pump may have ended already, or not run for a while, so each look at the buffer checks for a closed node.
    fn lock(&self) -> MutexGuard<'_, Buffer> {
        let mut buffer = self.buffer.lock();
        if !buffer.draining && self.node_closed.is_cancelled() {
            buffer.discard();
        }
        buffer
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&Buffer) -> T) -> T {
        read(&self.lock())
    }

    /// Changes the buffer for the pump, and wakes the readers.
    pub(super) fn fill<T>(&self, change: impl FnOnce(&mut Buffer) -> T) -> T {
        let result = change(&mut self.lock());
        self.threads.notify_all();
        self.tasks.notify_waiters();
        result
    }

    /// Changes the buffer for the application, and wakes the readers and the pump.
    pub(super) fn update(&self, change: impl FnOnce(&mut Buffer)) {
        self.fill(change);
        self.pump.wake();
    }

    pub(super) async fn take(&self) -> Taken {
        // Lets a reader that is never short of messages share its thread with the pump.
        tokio::task::coop::consume_budget().await;
        loop {
            let changed = self.tasks.notified();
            if let Some(taken) = self.lock().take() {
                return taken;
            }
            changed.await;
        }
    }

    pub(super) fn take_blocking(&self, deadline: Option<Instant>) -> Result<Message, TakeError> {
        let mut buffer = self.lock();
        loop {
            if let Some(taken) = buffer.take() {
                return taken.map_err(|cause| cause.map_or(TakeError::Ended, TakeError::Denied));
            }
            match deadline {
                Some(deadline) if Instant::now() >= deadline => return Err(TakeError::TimedOut),
                Some(deadline) => _ = self.threads.wait_until(&mut buffer, deadline),
                None => self.threads.wait(&mut buffer),
            }
        }
    }
}
