//! How a handler's result becomes a reply.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use async_nats::{
    Client,
    service::{Request, error::Error as WireError},
};
use bytes::Bytes;

use super::ServiceError;
use crate::{BoxError, codec::Codec, inbox::Inboxes, subscription::ErrorKind};

/// Keeps an error's header, and the statistics that repeat it, small.
const MAX_DESCRIPTION_LEN: usize = 512;
const REMEMBERED_REPLIES: usize = 64;

pub(super) struct Replier<R> {
    codec: Arc<dyn Codec<R>>,
    client: Client,
    inboxes: Inboxes,
    /// Hashes of the subjects of some recent replies. A denial names only a subject, and comes a round trip later.
    recent: [AtomicU32; REMEMBERED_REPLIES],
}

impl<R: 'static> Replier<R> {
    pub(super) fn new(codec: Arc<dyn Codec<R>>, client: &Client, inboxes: &Inboxes) -> Self {
        Self {
            codec,
            client: client.clone(),
            inboxes: inboxes.clone(),
            recent: std::array::from_fn(|_| AtomicU32::new(0)),
        }
    }

    pub(super) fn admit(&self, request: &Request) -> Result<(), ErrorKind> {
        match &request.message.reply {
            Some(reply) if !self.inboxes.contains(reply) => Err(ErrorKind::NotAnInbox {
                reply_subject: reply.to_string(),
            }),
            _ => Ok(()),
        }
    }

    /// Returns what `on_error` should hear.
    pub(super) async fn reply(
        &self,
        request: Request,
        result: Result<R, ErrorKind>,
    ) -> Result<(), ErrorKind> {
        let Some(subject) = &request.message.reply else {
            return result.map(drop);
        };
        let (slot, hash) = self.slot(subject);
        slot.store(hash, Ordering::Relaxed);
        match result.and_then(|reply| self.encode(&reply).map_err(ErrorKind::Reply)) {
            Ok(payload) => {
                let sent = request.respond(Ok(payload)).await;
                sent.map_err(|error| ErrorKind::Reply(error.into()))
            }
            Err(failure) => {
                // If this cannot be sent either, the first failure is still the one to report.
                let _ = request.respond(Err(wire_error(&failure))).await;
                Err(failure)
            }
        }
    }

    pub(super) fn has_replied_to(&self, subject: &str) -> bool {
        let (slot, hash) = self.slot(subject);
        slot.load(Ordering::Relaxed) == hash
    }

    fn slot(&self, subject: &str) -> (&AtomicU32, u32) {
        let hash = crc32fast::hash(subject.as_bytes());
        (&self.recent[hash as usize % REMEMBERED_REPLIES], hash)
    }

    fn encode(&self, reply: &R) -> Result<Bytes, BoxError> {
        let mut payload = Vec::new();
        catch_unwind(AssertUnwindSafe(|| self.codec.encode(reply, &mut payload)))
            .map_err(|_| "the codec panicked")??;
        let (size, limit) = (payload.len(), self.client.max_payload());
        if size > limit {
            return Err(format!("it has {size} bytes, and the server takes {limit}").into());
        }
        Ok(payload.into())
    }
}

/// Of the application's errors, only a [`ServiceError`] was written for callers.
fn wire_error(failure: &ErrorKind) -> WireError {
    let (code, text) = match failure {
        ErrorKind::Undecodable { .. } => (400, failure.to_string()),
        ErrorKind::Handler(error) => match error.downcast_ref::<ServiceError>() {
            Some(error) => (error.code(), error.description().to_owned()),
            None => (500, "the handler failed".to_owned()),
        },
        ErrorKind::Panic(_) => (500, "the handler panicked".to_owned()),
        _ => (500, failure.to_string()),
    };
    let text = &text[..text.floor_char_boundary(MAX_DESCRIPTION_LEN)];
    let text = text.replace(char::is_control, " ");
    WireError {
        code: code as usize,
        // Other clients take an empty description for success.
        status: Some(text)
            .filter(|text| !text.trim().is_empty())
            .unwrap_or_else(|| "error".to_owned()),
    }
}
