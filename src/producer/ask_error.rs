//! Why a request has no reply.

use std::fmt;

use super::{SendError, SendErrorKind, Stopped};
use crate::{
    codec::{Codec, CodecError},
    error_text::Loggable,
    protocol::{
        message::decode_whole,
        wire::{EncodedReply, Hop, ReplyKind, fields::Reader},
    },
};

/// A request ended without a reply. The application's own errors are replies, and never this.
#[derive(Clone, Debug)]
pub struct AskError {
    kind: AskErrorKind,
    may_have_run: bool,
}

impl AskError {
    /// For a request that the producer has accepted, and so may have sent.
    pub(super) fn new(kind: AskErrorKind) -> Self {
        Self {
            may_have_run: true,
            kind,
        }
    }

    pub(super) fn refused(may_have_run: bool) -> Self {
        Self {
            kind: AskErrorKind::RequestTooLarge,
            may_have_run,
        }
    }

    /// What happened.
    pub fn kind(&self) -> &AskErrorKind {
        &self.kind
    }

    /// Whether a handler may have had the request, or may yet get it. If not, asking again cannot apply it twice.
    pub fn may_have_run(&self) -> bool {
        self.may_have_run
    }
}

impl<M> From<SendError<M>> for AskError {
    fn from(error: SendError<M>) -> Self {
        Self {
            kind: match error.into_kind() {
                SendErrorKind::Stopped(stopped) => AskErrorKind::Stopped(stopped),
                SendErrorKind::Circle(names) => AskErrorKind::Circle(names),
                SendErrorKind::TimedOut => AskErrorKind::TimedOut,
                SendErrorKind::TooLarge { .. } => AskErrorKind::RequestTooLarge,
                kind => AskErrorKind::NotSent(kind),
            },
            may_have_run: false,
        }
    }
}

impl fmt::Display for AskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use AskErrorKind::{NoReply, ReplyTooLarge, Undecodable, Unencodable};
        match (&self.kind, self.may_have_run) {
            (NoReply | ReplyTooLarge { .. } | Undecodable(_) | Unencodable(_), _) => {
                self.kind.fmt(f)
            }
            (kind, true) => write!(f, "{kind}; its handler may have run"),
            (kind, false) => write!(f, "{kind}; its handler has not run"),
        }
    }
}

impl std::error::Error for AskError {}

/// What kept a request from its reply.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum AskErrorKind {
    /// Its [timeout](super::asker::Asker::timeout) ran out.
    #[error("the request timed out")]
    TimedOut,
    /// The consumer gave up on it, and its dead-letter handler has taken it.
    #[error("the request went to the consumer's dead-letter handler")]
    DeadLettered,
    /// The producer stopped first. With a store, the next start [recovers](super::asker::Asker::recovered) the reply.
    #[error(transparent)]
    Stopped(Stopped),
    /// It closed a circle of entities that await each other's replies. Each awaits the next, and the last, which made this
    /// request, awaits the first.
    #[error("{}", Circle(.0))]
    Circle(Vec<EntityName>),
    /// It was confirmed without a reply.
    #[error(
        "the request was confirmed without a reply: its consumer takes plain deliveries, is of a release that cannot \
         reply, or no longer keeps the reply"
    )]
    NoReply,
    /// It is over the producer's or the consumer's `max_message_size`.
    #[error("the request is over the producer's or the consumer's max_message_size")]
    RequestTooLarge,
    /// The producer refused it for another reason.
    #[error(transparent)]
    NotSent(SendErrorKind),
    /// The flow does not resend, and the request went missing or its consumer went away.
    #[error("the request is lost, and the flow does not resend")]
    Lost,
    /// The handler's reply has `size` bytes, and `limit` is the consumer's or the producer's `max_message_size`.
    #[error("the handler's reply has {size} bytes, and the limit is {limit}")]
    #[non_exhaustive]
    ReplyTooLarge { size: usize, limit: usize },
    /// The consumer's codec failed on the handler's reply, with this text.
    #[error("the handler's reply does not encode: {}", Loggable(.0))]
    Unencodable(String),
    /// The handler's reply is damaged, or this end's type or codec does not take it.
    #[error("the handler's reply does not decode: {0:#}")]
    Undecodable(CodecError),
}

/// An entity of a sharded flow.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntityName {
    /// The flow's name.
    pub flow: String,
    /// The first 64 bytes of its key. It is empty if the region
    /// [hides its keys](crate::consumer::ConsumerBuilder::name_stuck_keys).
    pub key: Vec<u8>,
}

impl fmt::Display for EntityName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "\"{}\" of {}",
            self.key.escape_ascii(),
            Loggable(&self.flow)
        )
    }
}

pub(super) struct Circle<'a>(pub(super) &'a [EntityName]);

impl fmt::Display for Circle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("entities await each other's replies in a circle: ")?;
        self.0.iter().try_for_each(|name| write!(f, "{name} -> "))?;
        self.0.first().map_or(Ok(()), |first| first.fmt(f))
    }
}

pub(super) fn circle(reply: &EncodedReply) -> Vec<EntityName> {
    let mut hops = Hop::read_all(&mut Reader(&reply.body)).unwrap_or_default();
    // The last hop is the failed request's own.
    let first = hops.pop();
    let name = |Hop { flow, key, .. }| EntityName { flow, key };
    first.into_iter().chain(hops).map(name).collect()
}

/// The handler's reply, or the error that the consumer has sent in its place.
pub(super) fn open<R: 'static>(reply: &EncodedReply, codec: &dyn Codec<R>) -> Result<R, AskError> {
    let mut fields = Reader(&reply.body);
    let kind = match reply.kind {
        ReplyKind::Value => match decode_whole(codec, &reply.body, reply.shape.as_ref()) {
            Ok((value, _)) => return Ok(value),
            Err(error) => AskErrorKind::Undecodable(error.into()),
        },
        ReplyKind::Expired => AskErrorKind::TimedOut,
        ReplyKind::Circle => AskErrorKind::Circle(circle(reply)),
        ReplyKind::TooLarge => AskErrorKind::ReplyTooLarge {
            size: fields.number().unwrap_or_default(),
            limit: fields.number().unwrap_or_default(),
        },
        ReplyKind::Failed => AskErrorKind::Unencodable(String::from_utf8_lossy(&reply.body).into()),
    };
    Err(AskError {
        kind,
        may_have_run: reply.may_have_run,
    })
}
