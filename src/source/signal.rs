//! What arrives on a push consumer's subject.

use async_nats::{
    Client, Message, StatusCode, Subject,
    datetime::DateTime,
    header::{NATS_LAST_CONSUMER, NATS_LAST_STREAM},
    jetstream,
};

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
    },
    Heartbeat {
        heartbeat: Heartbeat,
        /// A flow-control request that the server still waits on.
        stalled: Option<Subject>,
    },
    FlowControl(Subject),
}

/// Reads messages with async-nats' parser, which wants a context beside each one. This lends it the same one each time.
pub(super) struct Parser(Option<jetstream::Context>);

impl Parser {
    pub(super) fn new(client: &Client) -> Self {
        Self(Some(jetstream::new(client.clone())))
    }

    /// `None` for what no consumer sends.
    pub(super) fn parse(&mut self, message: Message) -> Option<Signal> {
        let context = self.0.take()?;
        let lent = jetstream::Message { message, context };
        let info = lent.info().ok();
        let info = info.map(|info| (info.consumer_sequence, info.stream_sequence, info.published));
        let message = lent.message;
        self.0 = Some(lent.context);

        // Data comes first: a publisher can put any status into a stored message.
        if let Some((consumer_sequence, stream_sequence, stored)) = info {
            return Some(Signal::Data {
                message,
                consumer_sequence,
                stream_sequence,
                stored,
            });
        }
        if message.status != Some(StatusCode::IDLE_HEARTBEAT) {
            return None;
        }
        if let Some(reply) = message.reply {
            return Some(Signal::FlowControl(reply));
        }
        let headers = message.headers?;
        let number = |name| headers.get(name)?.as_str().parse().ok();
        Some(Signal::Heartbeat {
            heartbeat: Heartbeat {
                last_consumer_seq: number(NATS_LAST_CONSUMER)?,
                last_stream_seq: number(NATS_LAST_STREAM)?,
            },
            stalled: headers.get(CONSUMER_STALLED).map(|to| to.as_str().into()),
        })
    }
}
