//! Measures the round trip to a live peer, without starting a session with it.
//!
//! A consumer answers an `Open`, and forgets it unless it is taken up. A producer answers a frame of a session that it
//! does not have with `Closed`.

use std::time::Duration;

use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::{StreamExt, stream::select};
use tokio::time::{Instant, timeout};

use super::{Report, Trial};
use crate::{
    controller::Pattern,
    id::random,
    protocol::{
        Timing,
        send::Identity,
        wire::{Ack, Body, Frame, HomeId, RunId, SessionId, unbundle},
    },
};

/// A producer that has something to send, or looks for workers, speaks several times in this.
const LISTENING: Duration = Duration::from_secs(1);
/// A link may take a moment to learn of our subscription, so a question is asked again.
const TRIES: usize = 3;
const PATIENCE: Duration = Duration::from_millis(500);

/// The words after the prefix on which `Open`s go: as a permission has them, and for the first lane.
pub(super) fn open_words(pattern: Pattern) -> (&'static str, &'static str) {
    match pattern {
        Pattern::PointToPoint => ("open.flow", "open.flow"),
        Pattern::WorkPulling => ("open.work", "open.work"),
        Pattern::Sharding => ("open.*", "open.shard-0"),
    }
}

fn new_session() -> SessionId {
    SessionId {
        producer: RunId(random()),
        lane: 0,
        number: 1,
    }
}

/// One that a consumer neither acts on nor counts as invalid.
pub(super) fn harmless_frame() -> Bytes {
    Frame {
        session: new_session(),
        consumer: RunId(0),
        body: Body::Closed,
    }
    .encode()
}

/// Returns the home of the region that has answered.
pub(super) async fn check(trial: &Trial<'_>, report: &mut Report) -> Option<HomeId> {
    let (peer, answer) = match trial.sends() {
        true => ("consumer", ask_consumer(trial).await),
        false => ("producer", ask_producer(trial).await),
    };
    let Some((round_trip, frame)) = answer else {
        let remedy = match trial.sends() {
            true => "if one should be running, compare its name, prefix, pattern and account",
            false => {
                "an idle one is not heard; if one has messages waiting, compare its name, prefix, pattern and account"
            }
        };
        report.warn("peer", format!("no {peer} answers"), remedy);
        return None;
    };
    report.ok("peer", format!("a {peer} answers in {round_trip:.1?}"));
    let Body::Request(request) = frame.body else {
        return None;
    };
    if let Some(site) = request.site {
        report.payload("that consumer's server", site.max_payload);
    }
    request.home
}

async fn ask_consumer(trial: &Trial<'_>) -> Option<(Duration, Frame)> {
    let session = new_session();
    let identity = Identity {
        max_reply_size: 0,
        run: session.producer,
        epoch: random(),
        producer_id: trial.flow.clone(),
        timing: Timing::default(),
        history: None,
        bundles: false,
    };
    let answers = subscribe(trial, &format!("producer.{}", session.producer)).await?;
    let open = |number| identity.open(SessionId { number, ..session }, None);
    ask(trial, open_words(trial.pattern).1, open, answers).await
}

async fn ask_producer(trial: &Trial<'_>) -> Option<(Duration, Frame)> {
    let opens = subscribe(trial, open_words(trial.pattern).0).await?;
    // A producer whose messages flow sends no heartbeats. One copy of a frame tells who it is.
    let mut data = subscribe(trial, "data.*").await?;
    data.unsubscribe_after(1).await.ok()?;
    let heard = select(select(opens, data), subscribe(trial, "consumer.*").await?);
    let mut frames = heard
        .filter_map(async |message| Frame::decode(&unbundle(message.payload).next()?).ok())
        .boxed();
    let producer = timeout(LISTENING, frames.next())
        .await
        .ok()??
        .session
        .producer;
    drop(frames);

    let consumer = RunId(random());
    let answers = subscribe(trial, &format!("consumer.{consumer}")).await?;
    let close = |number| {
        let session = SessionId {
            producer,
            lane: u32::MAX,
            number,
        };
        Frame {
            session,
            consumer,
            body: Body::Close(Ack::default()),
        }
        .encode()
    };
    ask(trial, &format!("producer.{producer}"), close, answers).await
}

async fn subscribe(trial: &Trial<'_>, words: &str) -> Option<Subscriber> {
    trial
        .connection
        .client()
        .subscribe(trial.subject(words))
        .await
        .ok()
}

/// `question` gets a session number, by which a late answer is known.
async fn ask(
    trial: &Trial<'_>,
    words: &str,
    question: impl Fn(u32) -> Bytes,
    mut answers: Subscriber,
) -> Option<(Duration, Frame)> {
    let mut asked = Vec::new();
    while asked.len() < TRIES {
        let frame = question(asked.len() as u32);
        asked.push(Instant::now());
        trial
            .connection
            .client()
            .publish(trial.subject(words), frame)
            .await
            .ok()?;
        if let Ok(answer) = timeout(PATIENCE, answers.next()).await {
            let frame = Frame::decode(&answer?.payload).ok()?;
            return Some((asked.get(frame.session.number as usize)?.elapsed(), frame));
        }
    }
    None
}
