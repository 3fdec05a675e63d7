//! A decoded message, with what NATS says about it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use async_nats::Subject;

use super::{ErrorKind, SubscriptionError, error::panic_text};
use crate::{
    Headers,
    codec::{Codec, CodecError},
};

/// A message from a NATS peer.
#[derive(Clone, Debug)]
pub struct Message<T> {
    pub(super) subject: Subject,
    reply: Option<Subject>,
    headers: Headers,
    payload: T,
}

impl<T> Message<T> {
    /// The subject that it was published to.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Where its publisher wants an answer, if anywhere.
    pub fn reply_subject(&self) -> Option<&str> {
        self.reply.as_deref()
    }

    /// Its NATS headers. Those with different names are in no particular order.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The decoded payload.
    pub fn payload(&self) -> &T {
        &self.payload
    }

    /// The decoded payload, by value.
    pub fn into_payload(self) -> T {
        self.payload
    }
}

impl<T: 'static> Message<T> {
    pub(super) fn decode(
        raw: async_nats::Message,
        codec: &dyn Codec<T>,
    ) -> Result<Self, SubscriptionError> {
        let decoded = catch_unwind(AssertUnwindSafe(|| codec.decode(&raw.payload)));
        let decoded = decoded.unwrap_or_else(|panic| {
            let text = panic_text(&*panic);
            Err(CodecError::new(format!("the codec panicked: {text}")))
        });
        match decoded {
            Ok(payload) => Ok(Self {
                headers: match &raw.headers {
                    Some(_) => headers_of(&raw).collect(),
                    None => Headers::new(),
                },
                subject: raw.subject,
                reply: raw.reply,
                payload,
            }),
            Err(error) => {
                let payload = raw.payload;
                let kind = ErrorKind::Undecodable { payload, error };
                Err(SubscriptionError::new(raw.subject, kind))
            }
        }
    }
}

pub(crate) fn headers_of(message: &async_nats::Message) -> impl Iterator<Item = (&str, &str)> {
    let headers = message.headers.iter().flat_map(|headers| headers.iter());
    headers.flat_map(|(name, values)| values.iter().map(|value| (name.as_ref(), value.as_str())))
}
