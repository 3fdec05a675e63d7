//! What becomes of a message that its handler does not confirm: another try, the dead-letter handler, or a stop.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    Blame, ConsumerError, DeadLetter, DeadLetterReason, RetryPolicy, Settle, Verdict,
    dead_letter::AnyHandler, patience::Patience,
};
use crate::{
    Event, Headers, Role, Status, Stuck,
    codec::{Codec, DecodeError},
    controller::{Reporter, deadline, now},
    error_text::Chain,
    protocol::{
        Custody, Incoming, LONGEST_DELAY, Mismatch,
        wire::{
            Outcome,
            envelope::{Envelope, message_size},
        },
    },
};

/// How often a dead letter that waits for word from its producer looks again.
const CUSTODY_CHECK: Duration = Duration::from_millis(100);

/// What the controller is to do with a message.
pub(crate) enum Ruling {
    Settle(Outcome),
    RetryAt(Instant),
    /// Offer it again at once. It has not used an attempt.
    PutBack,
    /// The same, though it may have failed.
    Doubt,
    /// It is not understood. Offer it again at this time, or without one, hand it back to its producer.
    Mismatch(Mismatch, Option<Instant>),
    /// Leave it unconfirmed, and stop.
    Stop(ConsumerError),
}

pub(crate) struct Failures {
    reporter: Arc<Reporter>,
    retry: RetryPolicy,
    max_message_size: usize,
    patience: Patience,
    dead_letters: Option<Arc<dyn AnyHandler>>,
    /// A delivery may be settled on a thread outside the runtime.
    runtime: Handle,
    stopped: CancellationToken,
    /// Each dead letter that its handler has failed on holds a clone.
    refused: Arc<()>,
}

impl Failures {
    pub(super) fn new(
        reporter: Reporter,
        retry: RetryPolicy,
        max_message_size: usize,
        mismatch_timeout: Duration,
        dead_letters: Option<Arc<dyn AnyHandler>>,
    ) -> Self {
        Self {
            reporter: Arc::new(reporter),
            retry,
            max_message_size,
            patience: Patience::new(mismatch_timeout),
            dead_letters,
            runtime: Handle::current(),
            stopped: CancellationToken::new(),
            refused: Arc::default(),
        }
    }

    pub(crate) fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    /// The pause after so many failures.
    pub(crate) fn backoff(&self, failures: u32) -> Duration {
        self.retry.delay(failures)
    }

    /// Says which handler holds the messages up, unless something else is known to. `is_moving` means that old messages
    /// only wait their turn.
    pub(crate) fn diagnose(
        &self,
        mut status: Status,
        is_retrying: bool,
        is_moving: bool,
    ) -> Status {
        let reason = if Arc::strong_count(&self.refused) > 1 {
            Stuck::DeadLettersFailing
        } else if !status.is_waiting() {
            return status;
        } else if is_retrying {
            Stuck::HandlerFailing
        } else if is_moving {
            return status;
        } else {
            Stuck::HandlerBusy
        };
        status.stuck.get_or_insert(reason);
        status
    }

    /// Cancels the dead letters that are under way.
    pub(crate) fn stop(&self) {
        self.stopped.cancel();
    }

    pub(crate) async fn stopped(&self) {
        self.stopped.cancelled().await;
    }

    /// Decodes a message for its handler, or says why the handler must not get it.
    #[inline]
    pub(crate) fn open<T: 'static>(
        &self,
        codec: &dyn Codec<T>,
        incoming: &Incoming,
    ) -> Result<(T, Headers), Verdict> {
        if self.retry.is_exhausted(incoming.message.attempts) {
            let reason = DeadLetterReason::OutOfAttempts { last_error: None };
            return Err(Verdict::GiveUp(reason));
        }
        let body = &incoming.message.body;
        if message_size(body.len()) > self.max_message_size {
            return Err(Verdict::GiveUp(DeadLetterReason::TooLarge));
        }
        incoming.message.decode(codec).map_err(|error| match error {
            DecodeError::Damaged(error) => Verdict::GiveUp(DeadLetterReason::Undecodable(error)),
            DecodeError::Mismatch(error) => Verdict::Mismatch(error),
        })
    }

    /// Whether messages have no order, and wait at their producer when they must wait.
    pub(super) fn is_worker(&self) -> bool {
        self.reporter.role() == Role::Worker
    }

    /// `None` if the message has waited long enough.
    fn wait_for_another(&self, incoming: &Incoming, mismatch: Mismatch) -> Option<Ruling> {
        let (message, timeout) = (&incoming.message, self.patience.timeout);
        let has_run_out = || match self.is_worker() {
            true => message.marks.waited_ms() > 0 && message.has_waited(timeout),
            false => self.patience.has_run_out(now(), message, mismatch.kind),
        };
        let timeout = match self.dead_letters {
            Some(_) if has_run_out() => return None,
            Some(_) => timeout,
            None => LONGEST_DELAY,
        };
        let producer = incoming.origin.producer_id.to_string();
        self.reporter
            .report([mismatch.event(incoming.id().epoch(), producer)]);
        Some(Ruling::Mismatch(
            mismatch,
            (!self.is_worker()).then(|| deadline(timeout)),
        ))
    }

    /// `None` means that the dead-letter handler has the message. It then comes back to `settler` with a last verdict.
    #[inline]
    pub(crate) fn rule<S: Settle>(
        &self,
        incoming: Incoming,
        verdict: Verdict,
        settler: &Arc<S>,
    ) -> Option<(Incoming, Ruling)> {
        match verdict {
            Verdict::Confirm => Some((incoming, Ruling::Settle(Outcome::Processed))),
            _ => self.rule_on_any(incoming, verdict, settler),
        }
    }

    /// Too large to inline, which the usual verdict gains from.
    fn rule_on_any<S: Settle>(
        &self,
        mut incoming: Incoming,
        verdict: Verdict,
        settler: &Arc<S>,
    ) -> Option<(Incoming, Ruling)> {
        let ticket = incoming.ticket;
        let has_moved = || settler.custody(ticket) == Custody::Moved;
        let reason = match verdict {
            Verdict::Confirm => return Some((incoming, Ruling::Settle(Outcome::Processed))),
            Verdict::DeadLettered => {
                return Some((incoming, Ruling::Settle(Outcome::DeadLettered)));
            }
            Verdict::Unseen => return Some((incoming, Ruling::PutBack)),
            Verdict::Dropped(dropped) => {
                let attempts = incoming.message.attempts.saturating_add(1);
                let is_last = self.retry.is_exhausted(attempts);
                return match (settler.blame(&incoming, dropped), is_last) {
                    (Blame::None, _) => Some((incoming, Ruling::PutBack)),
                    (Blame::Unknown, _) | (Blame::Likely, true) => Some((incoming, Ruling::Doubt)),
                    _ => self.rule_on_any(incoming, Verdict::Retry(None), settler),
                };
            }
            Verdict::Retry(delay) => match self.next_try(&mut incoming, delay) {
                Some(due) => return Some((incoming, Ruling::RetryAt(due))),
                None => DeadLetterReason::OutOfAttempts { last_error: None },
            },
            Verdict::Fail(_) | Verdict::GiveUp(_) | Verdict::Mismatch(_) if has_moved() => {
                return Some((incoming, Ruling::PutBack));
            }
            Verdict::Fail(error) => match self.next_try(&mut incoming, None) {
                Some(due) => {
                    let (attempt, id) = (incoming.message.attempts, incoming.id());
                    self.reporter
                        .report([Event::DeliveryFailed { id, attempt, error }]);
                    return Some((incoming, Ruling::RetryAt(due)));
                }
                None => DeadLetterReason::OutOfAttempts {
                    last_error: Some(error),
                },
            },
            Verdict::Mismatch(error) => {
                let mismatch = Mismatch::new(incoming.message.message_nr, &error);
                match self.wait_for_another(&incoming, mismatch) {
                    Some(ruling) => return Some((incoming, ruling)),
                    None => DeadLetterReason::Undecodable(error),
                }
            }
            Verdict::GiveUp(reason) => {
                let attempts = &mut incoming.message.attempts;
                *attempts =
                    attempts.saturating_add(matches!(reason, DeadLetterReason::Rejected(_)).into());
                reason
            }
        };
        let letter = self.letter(&incoming, reason);
        match &self.dead_letters {
            Some(handler) => {
                self.dead_letter(handler.clone(), letter, incoming, settler.clone());
                None
            }
            None => Some((incoming, Ruling::Stop(stop_for(letter)))),
        }
    }

    /// Counts a failed attempt. `None` if that was the last.
    fn next_try(&self, incoming: &mut Incoming, delay: Option<Duration>) -> Option<Instant> {
        let attempts = &mut incoming.message.attempts;
        *attempts = attempts.saturating_add(1);
        let delay = delay.unwrap_or_else(|| self.retry.delay(*attempts));
        (!self.retry.is_exhausted(*attempts)).then(|| deadline(delay))
    }

    fn letter(&self, incoming: &Incoming, reason: DeadLetterReason) -> DeadLetter {
        let body = &incoming.message.body;
        let envelope = Envelope::read(body).ok();
        DeadLetter {
            flow: self.reporter.flow().to_string(),
            producer_id: incoming.origin.producer_id.to_string(),
            id: incoming.id(),
            attempts: incoming.message.attempts,
            reason,
            key: envelope
                .filter(|_| self.reporter.role() == Role::Region)
                .and_then(|envelope| Some(envelope.key().ok()?.to_vec())),
            headers: envelope
                .and_then(|envelope| envelope.headers().ok())
                .unwrap_or_default(),
            payload: body.slice(envelope.map_or(0, |envelope| envelope.payload_start)..),
            shape: (incoming.message.payload_shape().ok().flatten())
                .map(|shape| shape.bytes().clone()),
        }
    }

    fn dead_letter(
        &self,
        handler: Arc<dyn AnyHandler>,
        letter: DeadLetter,
        incoming: Incoming,
        settler: Arc<dyn Settle>,
    ) {
        let (reporter, retry, id) = (self.reporter.clone(), self.retry, letter.id);
        let refused = Arc::downgrade(&self.refused);
        self.runtime
            .spawn(self.stopped.clone().run_until_cancelled_owned(async move {
                let (mut failures, mut mark) = (0u32, None);
                loop {
                    match settler.custody(incoming.ticket) {
                        Custody::Ours => {}
                        Custody::InDoubt => {
                            tokio::time::sleep(CUSTODY_CHECK).await;
                            continue;
                        }
                        Custody::Moved => return settler.settle(incoming, Verdict::Unseen),
                    }
                    let error = match AssertUnwindSafe(handler.handle_boxed(letter.clone()))
                        .catch_unwind()
                        .await
                    {
                        Ok(Ok(())) => break,
                        Ok(Err(error)) => Chain(&*error).to_string(),
                        Err(_) => "it panicked".to_owned(),
                    };
                    mark = mark.or_else(|| refused.upgrade());
                    reporter.report([Event::DeadLetterFailed { id, error }]);
                    failures = failures.saturating_add(1);
                    tokio::time::sleep(retry.delay(failures)).await;
                }
                drop(mark);
                reporter.report([Event::DeadLettered { id }]);
                settler.settle(incoming, Verdict::DeadLettered);
            }));
    }
}

fn stop_for(letter: DeadLetter) -> ConsumerError {
    let DeadLetter {
        flow,
        producer_id,
        id,
        reason,
        ..
    } = letter;
    let reason = match reason {
        DeadLetterReason::Undecodable(error) => {
            return ConsumerError::Undecodable {
                flow,
                producer_id,
                id,
                error,
            };
        }
        DeadLetterReason::Rejected(reason) => reason,
        other => other.to_string(),
    };
    ConsumerError::Rejected {
        flow,
        producer_id,
        id,
        reason,
    }
}
