//! What arrives on a push consumer's subject.

use async_nats::{
    Client, Message, StatusCode, Subject,
    datetime::DateTime,
    header::{NATS_LAST_CONSUMER, NATS_LAST_STREAM},
    jetstream,
};

use crate::inbox::is_literal;

pub(super) const ACK: &str = "$JS.ACK.";
pub(super) const FLOW_CONTROL: &str = "$JS.FC.";
const CONSUMER_STALLED: &str = "Nats-Consumer-Stalled";

#[derive(Clone, Copy)]
pub(super) struct Heartbeat {
    /// How many messages the server has sent through this consumer.
    pub(super) last_consumer_seq: u64,
    pub(super) last_stream_seq: u64,
}

pub(super) enum Signal {
    Data {
        message: Message,
        consumer_sequence: u64,
        stream_sequence: u64,
        stored: DateTime,
        /// How many more the stream had for us when this was sent.
        pending: u64,
    },
    Heartbeat {
        heartbeat: Heartbeat,
        /// A flow-control request that the server still waits on.
        stalled: Option<Subject>,
    },
    FlowControl(Subject),
}

/// Reads the messages of one consumer. Whoever can publish to its subject may send others, to have us answer elsewhere.
pub(super) struct Parser {
    /// async-nats' parser wants a context beside each message. It is lent this one each time.
    context: Option<jetstream::Context>,
    consumer: String,
}

impl Parser {
    pub(super) fn new(client: &Client, consumer: &str) -> Self {
        Self {
            context: Some(jetstream::new(client.clone())),
            consumer: consumer.to_owned(),
        }
    }

    /// `None` for what our consumer does not send.
    pub(super) fn parse(&mut self, message: Message) -> Option<Signal> {
        let context = self.context.take()?;
        let lent = jetstream::Message { message, context };
        let info = lent
            .info()
            .ok()
            .filter(|info| info.consumer == self.consumer);
        let info = info.map(|info| {
            (
                info.consumer_sequence,
                info.stream_sequence,
                info.published,
                info.pending,
            )
        });
        let message = lent.message;
        self.context = Some(lent.context);

        // Data comes first: a publisher can put any status into a stored message.
        if let Some((consumer_sequence, stream_sequence, stored, pending)) = info {
            return Some(Signal::Data {
                message,
                consumer_sequence,
                stream_sequence,
                stored,
                pending,
            });
        }
        if message.status != Some(StatusCode::IDLE_HEARTBEAT) {
            return None;
        }
        let is_ours = |subject: &Subject| is_answer(FLOW_CONTROL, subject, &self.consumer);
        if let Some(reply) = message.reply {
            return Some(reply).filter(is_ours).map(Signal::FlowControl);
        }
        let headers = message.headers?;
        let number = |name| headers.get(name)?.as_str().parse().ok();
        Some(Signal::Heartbeat {
            heartbeat: Heartbeat {
                last_consumer_seq: number(NATS_LAST_CONSUMER)?,
                last_stream_seq: number(NATS_LAST_STREAM)?,
            },
            stalled: headers
                .get(CONSUMER_STALLED)
                .map(|to| to.as_str().into())
                .filter(is_ours),
        })
    }
}

/// Whether the server waits on `subject` for this `kind` of answer about `consumer`. The layout varies with its version.
pub(super) fn is_answer(kind: &str, subject: &str, consumer: &str) -> bool {
    subject.starts_with(kind)
        && subject.split('.').any(|word| word == consumer)
        && is_literal(subject)
}
