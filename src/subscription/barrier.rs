//! Knowing how far the server has got, for which async-nats has no call.

use std::{
    task::Waker,
    time::{Duration, Instant},
};

use async_nats::{Client, Message, Request, Subscriber, UnsubscribeError};

use super::SetupError;
use crate::transport::{Connection, Denials, matches};

const TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_SUFFIX: &str = "-ackline-probe";

/// Returns once the server has handled all that we sent, and the client has read all that came before the answer.
///
/// A refusal is an answer too. It gives up in silence, as a subscription is still good without a server.
pub(crate) async fn round_trip(connection: Connection) {
    if !connection.is_connected() {
        return;
    }
    let probe = probe_subject(connection.client());
    let denials = connection.denials(&[&probe], &[&probe]);
    // A `no_echo` connection gets "no responders" in place of the probe.
    let to_oneself = Request::new().inbox(probe.clone()).timeout(None);
    let echo = connection.client().send_request(probe, to_oneself);
    let _ = tokio::time::timeout(TIMEOUT, denials.unless_denied(echo)).await;
}

/// Waits until the server has the subscriptions that `denials` watches, or has refused one.
pub(crate) async fn confirm(connection: &Connection, denials: &Denials) -> Result<(), SetupError> {
    let started = Instant::now();
    round_trip(connection.clone()).await;
    // A refusal came before the echo, but the client passes it on through another task.
    tokio::task::yield_now().await;
    // If the subscription was one too many, so was the probe's.
    if connection.has_hit_subscription_limit(started) {
        return Err(SetupError::SubscriptionLimit);
    }
    denials
        .take(Waker::noop())
        .map_or(Ok(()), |denied| Err(SetupError::Denied(denied)))
}

/// Has the server end the subscription while the client keeps it, so that a [`round_trip`] brings its last messages.
///
/// After a plain unsubscribe the client drops those. A maximum that the server cannot read means "now" to it alone.
pub(crate) async fn leave(subscriber: &mut Subscriber) -> Result<(), UnsubscribeError> {
    subscriber.unsubscribe_after(u64::MAX).await
}

fn probe_subject(client: &Client) -> String {
    client.new_inbox() + PROBE_SUFFIX
}

/// Whether this is a [`round_trip`]'s message, which a wide wildcard catches too.
pub(super) fn is_probe(message: &Message) -> bool {
    message.payload.is_empty() && message.subject.ends_with(PROBE_SUFFIX)
}

pub(super) fn catches_probes(client: &Client, pattern: &str) -> bool {
    matches(pattern, &probe_subject(client))
}
