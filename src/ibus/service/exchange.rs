//! One request's reply, which is brought to an end whatever becomes of its handler.

use std::{pin::pin, sync::Arc};

use async_nats::Subject;
use futures_util::future::{Either, join, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{ReplyError, SendError};
use crate::{
    BoxError,
    ibus::{OverLimit, Response, link::Link, packet::Packet},
};

/// Room for all of a plain-text response but its text.
const RESPONSE_OVERHEAD: usize = 16;

#[derive(Debug)]
pub(super) struct Exchange {
    pub(super) link: Arc<Link>,
    pub(super) reply_to: Subject,
    pub(super) aborting: CancellationToken,
    subject: Subject,
    phase: Mutex<ExchangePhase>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ExchangePhase {
    Unanswered,
    Streaming,
    Ended,
}

/// Why the service ends a reply in the handler's place.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("malformed request: {0}")]
    BadRequest(serde_json::Error),
    #[error("{0}")]
    Returned(BoxError),
    #[error("the handler panicked")]
    Panicked,
    #[error("the handler dropped its reply unfinished")]
    Dropped,
    #[error("the service has stopped")]
    Stopped,
}

impl Failure {
    /// The application's own errors were not written for requesters.
    fn text_for_requester(&self) -> String {
        match self {
            Self::Returned(error)
                if !(error.is::<SendError>()
                    || error.is::<ReplyError>()
                    || error.is::<OverLimit>()) =>
            {
                "the handler failed".to_owned()
            }
            _ => self.to_string(),
        }
    }

    /// An everyday event, which a handler's `?` turns into an error.
    fn is_requester_leaving(&self) -> bool {
        let Self::Returned(error) = self else {
            return false;
        };
        let send_error = match error.downcast_ref() {
            Some(ReplyError::Incomplete(error)) => Some(error),
            _ => error.downcast_ref(),
        };
        matches!(send_error, Some(SendError::NoConsumer))
    }
}

impl Exchange {
    pub(super) fn new(
        link: Arc<Link>,
        subject: Subject,
        reply_to: Subject,
        aborting: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            link,
            reply_to,
            aborting,
            subject,
            phase: Mutex::new(ExchangePhase::Unanswered),
        })
    }

    /// Runs the handler, and returns when both it and the reply have ended. `released` fires when the responder or
    /// its writer is gone.
    pub(super) async fn supervise(
        self: Arc<Self>,
        handling: impl Future<Output = Result<(), Failure>>,
        released: oneshot::Receiver<()>,
    ) {
        let attending = async {
            // `?` and a panic release the responder within the handler's last poll, so their cause is seen first.
            match select(pin!(handling), released).await {
                Either::Left((Err(failure), _)) => self.fail(failure).await,
                Either::Left((Ok(()), released)) => {
                    let _ = released.await;
                    self.fail(Failure::Dropped).await;
                }
                Either::Right((_, handling)) => {
                    if let ((), Err(failure)) = join(self.fail(Failure::Dropped), handling).await {
                        self.fail(failure).await;
                    }
                }
            }
        };
        if self.aborting.run_until_cancelled(attending).await.is_none() {
            self.fail(Failure::Stopped).await;
        }
    }

    pub(super) fn start_streaming(&self) {
        let mut phase = self.phase.lock();
        if *phase == ExchangePhase::Unanswered {
            *phase = ExchangePhase::Streaming;
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        *self.phase.lock() == ExchangePhase::Ended
    }

    /// Tells the requester of `failure`, unless the reply has ended.
    pub(super) async fn fail(&self, failure: Failure) {
        let (subject, phase) = (&self.subject, *self.phase.lock());
        if phase == ExchangePhase::Ended && matches!(failure, Failure::Dropped | Failure::Stopped) {
            return;
        }
        let mut text = failure.text_for_requester();
        let max_payload = self.link.client().max_payload();
        text.truncate(text.floor_char_boundary(max_payload.saturating_sub(RESPONSE_OVERHEAD)));
        let status = match failure {
            Failure::BadRequest(_) => 400,
            Failure::Stopped => 503,
            Failure::Returned(_) | Failure::Panicked | Failure::Dropped => 500,
        };
        if status == 500 && !failure.is_requester_leaving() {
            tracing::warn!(%subject, cause = ?failure.to_string(), "a handler failed");
        }
        let last = match phase {
            ExchangePhase::Unanswered => Response::from_text(status, text).into_packet(),
            ExchangePhase::Streaming | ExchangePhase::Ended => close_with_error(text),
        };
        let _ = self.end(last).await;
    }

    /// Publishes the last packet. If this is dropped half way the reply stays open, for the supervisor to end.
    pub(super) async fn end(&self, last: Packet) -> Result<(), ReplyError> {
        if self.has_ended() {
            return Err(ReplyError::Stopped);
        }
        let outcome = match last.encode(self.link.client().max_payload()) {
            Ok(packet) => {
                let published = self.link.publish(&self.reply_to, packet).await;
                published.map_err(|_| ReplyError::Unpublished)
            }
            Err(error) => Err(error.into()),
        };
        *self.phase.lock() = ExchangePhase::Ended;
        outcome.inspect_err(|error| {
            tracing::warn!(subject = %self.subject, %error, "a reply could not be ended; its requester will time out");
        })
    }
}

pub(super) fn close_with_error(text: String) -> Packet {
    // A close without a text would read as success.
    Packet::Close(match text.is_empty() {
        true => "unknown error".to_owned(),
        false => text,
    })
}
