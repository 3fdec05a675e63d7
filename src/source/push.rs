//! One push consumer: checks that nothing is missing, keeps the server sending, and notices silence.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use async_nats::{Message, Subject, datetime::DateTime};
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Sleep, sleep};

use super::{
    attach::{Attachment, Target},
    signal::{ACK, FLOW_CONTROL, Heartbeat, Parser, Signal, is_answer},
};
use crate::{
    PermissionDenied,
    transport::{Denials, WatchedSubscriber},
};

/// Why a consumer can no longer be trusted.
#[derive(Debug, thiserror::Error)]
pub(super) enum Interruption {
    #[error("messages were lost: the server has sent {sent}, and {received} arrived in order")]
    MessagesLost { received: u64, sent: u64 },
    #[error("heartbeats were missed")]
    HeartbeatsMissed,
}

pub(super) enum Pushed {
    Message {
        message: Message,
        sequence: u64,
        stored: DateTime,
        pending: u64,
    },
    Heartbeat {
        heartbeat: Heartbeat,
        shows: Option<Interruption>,
    },
    Interrupted(Interruption),
    /// The server refused an answer. It is sent again at the next heartbeat.
    Denied(PermissionDenied),
    /// The client dropped at least this many messages.
    Overflowed(u64),
    /// The connection has closed for good.
    Closed,
}

pub(super) struct PushConsumer {
    pub(super) name: String,
    /// How often the client had connected when this was made.
    pub(super) connects: u64,
    subscription: WatchedSubscriber,
    denials: Denials,
    parser: Parser,
    /// The last consumer sequence that arrived.
    received: u64,
    ack_every: u64,
    /// Where to acknowledge all that has arrived.
    ack_subject: Option<Subject>,
    ack_due: bool,
    flow_control_due: Option<Subject>,
    silence: Silence,
}

impl PushConsumer {
    pub(super) fn new(attachment: Attachment, target: &Target) -> Self {
        let (connection, name) = (&target.api.connection, attachment.consumer.clone());
        Self {
            parser: Parser::new(connection.client(), &name),
            denials: connection.denials_if(move |denied| {
                [ACK, FLOW_CONTROL]
                    .iter()
                    .any(|kind| is_answer(kind, denied.subject(), &name))
            }),
            name: attachment.consumer,
            connects: attachment.connects,
            subscription: attachment.subscription,
            received: 0,
            ack_every: (attachment.window as u64).div_ceil(4),
            ack_subject: None,
            ack_due: false,
            flow_control_due: None,
            silence: Silence {
                tick: target.idle_heartbeat / 2,
                limit: 2 * u64::from(target.missed_heartbeats) + 1,
                ticks: 0,
                timer: None,
            },
        }
    }

    /// Call it only when there is room for a message. Time between calls is not silence.
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Pushed> {
        loop {
            let message = match self.subscription.subscriber.poll_next_unpin(cx) {
                Poll::Ready(Some(message)) => message,
                Poll::Ready(None) => return Poll::Ready(Pushed::Closed),
                Poll::Pending => {
                    if let Some(denied) = self.denials.take(cx.waker()) {
                        return Poll::Ready(Pushed::Denied(denied));
                    } else if let dropped @ 1.. = self.subscription.overflows.take(cx.waker()) {
                        return Poll::Ready(Pushed::Overflowed(dropped));
                    }
                    ready!(self.silence.poll_too_long(cx));
                    return Poll::Ready(Pushed::Interrupted(Interruption::HeartbeatsMissed));
                }
            };
            if let Some(signal) = self.parser.parse(message) {
                self.silence.end();
                if let Some(pushed) = self.handle(signal) {
                    return Poll::Ready(pushed);
                }
            }
        }
    }

    fn handle(&mut self, signal: Signal) -> Option<Pushed> {
        match signal {
            Signal::Data {
                mut message,
                consumer_sequence,
                stream_sequence,
                stored,
                pending,
            } => {
                if consumer_sequence > self.received + 1 {
                    return Some(Pushed::Interrupted(self.lost(consumer_sequence)));
                }
                if consumer_sequence > self.received {
                    self.received = consumer_sequence;
                    self.ack_subject = message.reply.take();
                    self.ack_due |= self.received.is_multiple_of(self.ack_every);
                }
                Some(Pushed::Message {
                    message,
                    sequence: stream_sequence,
                    stored,
                    pending,
                })
            }
            Signal::Heartbeat { heartbeat, stalled } => {
                // The server may be idle because our last answers were lost.
                self.ack_due = true;
                self.flow_control_due = stalled.or(self.flow_control_due.take());
                let sent = heartbeat.last_consumer_seq;
                let shows = (sent != self.received).then(|| self.lost(sent));
                Some(Pushed::Heartbeat { heartbeat, shows })
            }
            Signal::FlowControl(reply) => {
                self.flow_control_due = Some(reply);
                None
            }
        }
    }

    fn lost(&self, sent: u64) -> Interruption {
        let received = self.received;
        Interruption::MessagesLost { received, sent }
    }

    /// A subject on which the server waits for an empty message.
    pub(super) fn next_answer(&mut self) -> Option<Subject> {
        let ack = std::mem::take(&mut self.ack_due).then(|| self.ack_subject.clone());
        ack.flatten().or_else(|| self.flow_control_due.take())
    }
}

/// Counts half intervals in which the subscription was empty. A heartbeat is missed half an interval after it was due.
///
/// However late a tick is, it counts once: a thread that was blocked has not listened, so it has missed nothing.
struct Silence {
    tick: Duration,
    limit: u64,
    ticks: u64,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Silence {
    fn end(&mut self) {
        (self.ticks, self.timer) = (0, None);
    }

    fn poll_too_long(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while self.ticks < self.limit {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(self.tick)));
            ready!(timer.poll_unpin(cx));
            self.timer = None;
            self.ticks += 1;
        }
        Poll::Ready(())
    }
}
