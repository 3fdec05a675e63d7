//! A controller's subscription on NATS, which comes back after the server has refused or dropped it.
//!
//! The server never says that it has accepted a subscription, and its refusal may be lost. So one that was refused is
//! made anew until a frame shows that it works, or until some renewals in a row have not been refused. After a flood of
//! other denials, one that stays silent for long is made anew once. A refusal for `max_subscriptions` names no
//! subject, so it counts for each subscription that has had no frame yet.

use std::{
    ops::Range,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::{Duration, Instant},
};

use async_nats::Subject;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use tokio::time::Sleep;

use super::{
    Connection, Denials, WatchedSubscriber,
    denials::{DenialCounts, Doubt},
    unconstrained,
};

const AFTER_REFUSAL_MILLIS: Range<u64> = 500..1000;
/// Long, as a renewal drops the frames that are on their way, and this one most likely hits a sound subscription.
const AFTER_FLOOD_MILLIS: Range<u64> = 10_000..20_000;
const QUIET_RENEWALS: u8 = 3;
/// The server's refusal of a subscription comes within this time.
const REFUSED_WITHIN: Duration = Duration::from_secs(3);

pub(crate) struct Renewing {
    connection: Connection,
    subject: Subject,
    group: Option<String>,
    state: RenewalState,
    denials: Denials,
    doubts_seen: DenialCounts,
    made_at: Instant,
    /// It has had no frame, and a refusal may yet be heard of.
    is_untried: bool,
    /// How many quick renewals are still to come.
    renewals_left: u8,
    next_renewal: Option<Pin<Box<Sleep>>>,
}

enum RenewalState {
    Subscribing(BoxFuture<'static, Option<WatchedSubscriber>>),
    Subscribed(WatchedSubscriber),
    /// The connection has closed for good.
    Ended,
}

impl Renewing {
    pub(super) fn new(
        connection: &Connection,
        subject: Subject,
        group: Option<String>,
        denials: Denials,
    ) -> Self {
        let mut this = Self {
            connection: connection.clone(),
            subject,
            group,
            state: RenewalState::Ended,
            doubts_seen: denials.doubts_so_far(),
            denials,
            made_at: Instant::now(),
            is_untried: true,
            renewals_left: 0,
            next_renewal: None,
        };
        this.subscribe();
        // The first poll takes our place in the client's command queue.
        let _ = unconstrained(Waker::noop(), |cx| this.poll_subscribed(cx));
        this
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.state, RenewalState::Ended)
    }

    pub(super) fn take_overflows(&mut self, waker: &Waker) -> u64 {
        let _ = unconstrained(waker, |cx| self.poll_subscribed(cx));
        match &self.state {
            RenewalState::Subscribed(watched) => watched.overflows.take(waker),
            RenewalState::Subscribing(_) | RenewalState::Ended => 0,
        }
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        loop {
            ready!(self.poll_subscribed(cx));
            let RenewalState::Subscribed(watched) = &mut self.state else {
                return Poll::Ready(None);
            };
            match watched.subscriber.poll_next_unpin(cx) {
                Poll::Ready(Some(message)) => {
                    (self.next_renewal, self.renewals_left) = (None, 0);
                    self.is_untried = false;
                    return Poll::Ready(Some(message.payload));
                }
                Poll::Ready(None) => self.state = RenewalState::Ended,
                // Doubt starts only while we are empty, so that no older frame can lay it to rest.
                Poll::Pending => {
                    ready!(self.poll_renewal_due(cx));
                    self.subscribe();
                }
            }
        }
    }

    fn poll_renewal_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let pause = |millis| {
            self.connection
                .timer(Duration::from_millis(fastrand::u64(millis)))
        };
        let doubts = self.denials.doubts(cx.waker());
        let seen = std::mem::replace(&mut self.doubts_seen, doubts);
        let is_limited = doubts.has_more(Doubt::LimitOnAll, &seen)
            || (doubts.has_more(Doubt::LimitOnNew, &seen) && self.is_untried);
        // Only a poll can tell, as a consumer without room leaves its subscription alone for any time.
        self.is_untried &= self.made_at.elapsed() < REFUSED_WITHIN;
        if is_limited {
            self.denials.note_limit();
        }
        if doubts.refusals != seen.refusals || is_limited {
            if self.renewals_left == 0 {
                self.next_renewal = pause(AFTER_REFUSAL_MILLIS);
            }
            self.renewals_left = QUIET_RENEWALS;
        } else if doubts.has_more(Doubt::Flood, &seen) && self.next_renewal.is_none() {
            self.next_renewal = pause(AFTER_FLOOD_MILLIS);
        }
        let Some(renewal) = &mut self.next_renewal else {
            return Poll::Pending;
        };
        ready!(renewal.poll_unpin(cx));
        self.renewals_left = self.renewals_left.saturating_sub(1);
        self.next_renewal = match self.renewals_left {
            0 => None,
            _ => pause(AFTER_REFUSAL_MILLIS),
        };
        Poll::Ready(())
    }

    fn subscribe(&mut self) {
        let (connection, subject) = (self.connection.clone(), self.subject.clone());
        let group = self.group.clone();
        let subscribing = async move { connection.subscribe(subject, group).await.ok() };
        self.state = RenewalState::Subscribing(subscribing.boxed());
        (self.made_at, self.is_untried) = (Instant::now(), true);
    }

    fn poll_subscribed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let RenewalState::Subscribing(subscribing) = &mut self.state {
            self.state = ready!(subscribing.poll_unpin(cx))
                .map_or(RenewalState::Ended, RenewalState::Subscribed);
        }
        Poll::Ready(())
    }
}
