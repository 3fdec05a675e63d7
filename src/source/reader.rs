//! Reads a stream in order, through one push consumer after another.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use async_nats::{Message, datetime::DateTime};
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::runtime::Handle;

use super::{
    SourceError, StartAt,
    attach::{Attachment, Position, Target},
    push::{Interruption, PushConsumer, Pushed},
    unreadable::{Next, Unreadable},
};
use crate::{
    Event, PermissionDenied, Stuck,
    controller::now,
    protocol::Output,
    transport::{Publisher, Transport},
};

const FIRST_RETRY: Duration = Duration::from_millis(25);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// The connection has dropped at one message this often in a row when that message is blamed unseen.
const SUSPICIOUS_DROPS: u32 = 2;
/// The pause between tries of such a message, where each makes the application's own client reconnect.
const SHARED_RETRY: Duration = Duration::from_secs(30);

enum Attempt {
    Attached {
        attachment: Attachment,
        is_suspect: bool,
    },
    Unreadable(Box<Unreadable>),
    Failed(SourceError),
}

enum Link {
    Attached(Box<PushConsumer>),
    /// The target may come back with another connection.
    Attaching(BoxFuture<'static, (Arc<Target>, Attempt)>),
    Failed(Arc<SourceError>),
}

pub(super) struct Reader {
    target: Arc<Target>,
    position: Position,
    /// Up to here a heartbeat has shown that nothing is left for us. It only keeps losses from being overstated.
    scanned: u64,
    /// From here on, a skipped sequence is a message that was removed before we could read it.
    gapless_from: u64,
    link: Link,
    publisher: Publisher,
    /// Consumers tried since one last made progress or was in step.
    attempts: u32,
    /// How many of those have ended with a drop of the connection.
    drops: u32,
    /// The message that the source waits at, because the client cannot receive it.
    unreadable: Option<u64>,
    /// Why the last of them could not be made.
    refusal: Option<String>,
    last_denial: Option<(PermissionDenied, Instant)>,
    /// How many messages the stream had behind the last one read, when that was sent.
    pending: u64,
    runtime: Handle,
}

impl Reader {
    pub(super) async fn open(
        target: Target,
        start: StartAt,
    ) -> Result<(Self, Output), SourceError> {
        let position = target.locate(start).await?;
        let first = target.attach(position).await?;
        let mut reader = Self {
            publisher: Transport::Nats(target.api.connection.clone()).publisher(),
            target: Arc::new(target),
            position,
            scanned: 0,
            gapless_from: 0,
            link: Link::Failed(SourceError::NodeClosed.into()),
            attempts: 0,
            drops: 0,
            unreadable: None,
            refusal: None,
            last_denial: None,
            pending: 0,
            runtime: Handle::current(),
        };
        let mut out = Output::default();
        reader.attached(first, &mut out);
        Ok((reader, out))
    }

    pub(super) fn epoch(&self) -> u64 {
        self.position.epoch
    }

    /// The sequence up to which the stream has been read.
    pub(super) fn last_read(&self) -> u64 {
        self.position.next - 1
    }

    pub(super) fn pending(&self) -> u64 {
        self.pending
    }

    pub(super) fn trouble(&self) -> Option<Stuck> {
        if let Some(sequence) = self.unreadable {
            return Some(Stuck::UnreadableHeader { sequence });
        } else if let Some(outage) = self.target.api.connection.outage() {
            return Some(outage);
        }
        let failing = || {
            self.refusal
                .clone()
                .map(|error| Stuck::StoreFailing { error })
        };
        self.denial().cloned().map(Stuck::Denied).or_else(failing)
    }

    /// One that lasts comes again with each heartbeat or attempt.
    fn denial(&self) -> Option<&PermissionDenied> {
        let (denied, at) = self.last_denial.as_ref()?;
        (now() < *at + 2 * self.target.idle_heartbeat + LONGEST_RETRY).then_some(denied)
    }

    fn denied(&mut self, denied: PermissionDenied, out: &mut Output) {
        if self.denial().is_none() {
            let denied = denied.clone();
            out.events.push(Event::Denied { denied });
        }
        self.last_denial = Some((denied, now()));
    }

    pub(super) fn consumer_name(&self) -> Option<String> {
        match &self.link {
            Link::Attached(consumer) => Some(consumer.name.clone()),
            Link::Attaching(_) | Link::Failed(_) => None,
        }
    }

    /// The next message and its stream sequence. Call it only when there is room for one. An error is final.
    pub(super) fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut Output,
    ) -> Poll<Result<(u64, Message), Arc<SourceError>>> {
        loop {
            match &mut self.link {
                Link::Failed(error) => return Poll::Ready(Err(error.clone())),
                Link::Attaching(attaching) => {
                    let (target, attempt) = ready!(attaching.poll_unpin(cx));
                    self.publisher = Transport::Nats(target.api.connection.clone()).publisher();
                    self.target = target;
                    if let Some(read) = self.handle_attempt(attempt, out) {
                        return Poll::Ready(Ok(read));
                    }
                }
                Link::Attached(consumer) => {
                    let pushed = consumer.poll_next(cx);
                    let answers = || Some((consumer.next_answer()?, Bytes::new()));
                    self.publisher.publish_all(cx.waker(), answers);
                    if let Some(read) = self.handle(ready!(pushed), out) {
                        return Poll::Ready(Ok(read));
                    }
                }
            }
        }
    }

    fn handle_attempt(&mut self, attempt: Attempt, out: &mut Output) -> Option<(u64, Message)> {
        match attempt {
            Attempt::Attached {
                attachment,
                is_suspect,
            } => {
                self.set_unreadable(is_suspect.then_some(self.position.next), out);
                self.attached(attachment, out);
            }
            Attempt::Unreadable(message) => {
                self.set_unreadable(Some(message.sequence), out);
                if self.target.lossy_headers {
                    self.advance(message.sequence, message.stored, out);
                    // The next one may be like it.
                    self.drops = 1;
                    self.attach_later();
                    return Some((message.sequence, message.lossy));
                }
                self.attach_later();
            }
            Attempt::Failed(error) if error.is_final() => self.link = Link::Failed(error.into()),
            Attempt::Failed(error) => {
                match &error {
                    SourceError::Denied(denied) => self.denied(denied.clone(), out),
                    _ => self.refusal = Some(error.to_string()),
                }
                self.attach_again(error, out);
            }
        }
        None
    }

    fn set_unreadable(&mut self, unreadable: Option<u64>, out: &mut Output) {
        if std::mem::replace(&mut self.unreadable, unreadable) != unreadable {
            (out.events).extend(unreadable.map(|sequence| Event::UnreadableHeader { sequence }));
        }
    }

    /// Moves past a message that is read.
    fn advance(&mut self, sequence: u64, stored: DateTime, out: &mut Output) {
        self.skip_to(sequence, self.gapless_from, out);
        self.position.next = sequence.saturating_add(1);
        self.position.last_stored = self.position.last_stored.max(stored);
        (self.attempts, self.drops, self.unreadable) = (0, 0, None);
    }

    fn handle(&mut self, pushed: Pushed, out: &mut Output) -> Option<(u64, Message)> {
        match pushed {
            Pushed::Message { sequence, .. } if sequence < self.position.next => {
                out.status.duplicates += 1;
            }
            Pushed::Message {
                message,
                sequence,
                stored,
                pending,
            } => {
                self.advance(sequence, stored, out);
                self.pending = pending;
                return Some((sequence, message));
            }
            Pushed::Heartbeat { heartbeat, shows } => {
                out.status.last_consumer_seq = heartbeat.last_consumer_seq;
                out.status.last_stream_seq = heartbeat.last_stream_seq;
                out.events.push(Event::SourceHeartbeat {
                    last_consumer_seq: heartbeat.last_consumer_seq,
                    last_stream_seq: heartbeat.last_stream_seq,
                });
                match shows {
                    Some(interruption) => self.interrupted(interruption, out),
                    None => {
                        (self.attempts, self.drops, self.unreadable) = (0, 0, None);
                        self.scanned = heartbeat.last_stream_seq;
                    }
                }
            }
            Pushed::Interrupted(interruption) => self.interrupted(interruption, out),
            Pushed::Denied(denied) => self.denied(denied, out),
            Pushed::Overflowed(dropped) => out.status.slow_consumer_signals += dropped,
            Pushed::Closed => self.link = Link::Failed(SourceError::NodeClosed.into()),
        }
        None
    }

    /// Moves on to `sequence`, and reports as lost what that skips from `lost_from` on.
    fn skip_to(&mut self, sequence: u64, lost_from: u64, out: &mut Output) {
        let count = sequence.saturating_sub(self.position.next.max(lost_from));
        if count > 0 {
            let peer = self.target.api.stream.clone();
            out.status.lost += count;
            out.events.push(Event::MessagesLost { peer, count });
        }
        self.position.next = self.position.next.max(sequence);
    }

    fn attached(&mut self, attachment: Attachment, out: &mut Output) {
        let lost_from = match self.target.filter {
            Some(_) => self.scanned.saturating_add(1),
            None => 0,
        };
        self.skip_to(attachment.first_sequence, lost_from, out);
        (self.gapless_from, self.refusal, self.pending) = (attachment.gapless_from, None, 0);
        let peer = attachment.consumer.clone();
        out.events.push(Event::Connected { peer });
        self.link = Link::Attached(Box::new(PushConsumer::new(attachment, &self.target)));
    }

    fn interrupted(&mut self, why: Interruption, out: &mut Output) {
        out.status.resends += u64::from(matches!(why, Interruption::MessagesLost { .. }));
        let connects = self.target.api.connection.connects();
        let has_dropped = matches!(&self.link, Link::Attached(it) if it.connects != connects);
        self.drops = self.drops.saturating_add(has_dropped.into());
        self.attach_again(why, out);
    }

    fn attach_again(&mut self, why: impl fmt::Display, out: &mut Output) {
        let reason = why.to_string();
        out.events.push(Event::SourceRestarting { reason });
        self.attach_later();
    }

    fn attach_later(&mut self) {
        let (target, position, old) = (self.target.clone(), self.position, self.consumer_name());
        let backoff = (FIRST_RETRY * ((1 << self.attempts.min(8)) - 1)).min(LONGEST_RETRY);
        let would_disturb = self.unreadable.is_some() && old.is_some() && !target.is_isolated;
        let backoff = if would_disturb { SHARED_RETRY } else { backoff };
        let (delay, drops) = (backoff.mul_f32(1.0 - fastrand::f32() / 2.0), self.drops);
        self.attempts = self.attempts.saturating_add(1);
        self.link = Link::Attaching(Box::pin(async move {
            tokio::time::sleep(delay).await;
            if let Some(old) = old {
                target.delete(&old).await;
            }
            attempt(target, position, drops).await
        }));
    }
}

async fn attempt(
    mut target: Arc<Target>,
    position: Position,
    drops: u32,
) -> (Arc<Target>, Attempt) {
    let next = match drops {
        0 => Next::Readable,
        _ => target.inspect(position.next).await,
    };
    let is_suspect = drops >= SUSPICIOUS_DROPS && matches!(next, Next::Unknown);
    if (is_suspect || matches!(next, Next::Unreadable(_)))
        && let Some(isolated) = target.isolated().await
    {
        target = Arc::new(isolated);
    }
    let attempt = match next {
        Next::Unreadable(message) => Attempt::Unreadable(message),
        _ => match target.attach(position).await {
            Ok(attachment) => Attempt::Attached {
                attachment,
                is_suspect,
            },
            Err(error) => Attempt::Failed(error),
        },
    };
    (target, attempt)
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(consumer) = self.consumer_name() {
            let target = self.target.clone();
            let delete = async move { target.delete(&consumer).await };
            self.runtime.spawn(delete);
        }
    }
}
