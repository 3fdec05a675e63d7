//! A handler subscription against a bare async-nats loop, and the JetStream source against a pull consumer.

use std::{future::ready, time::Instant};

use ackline::{
    async_nats::{
        Subject,
        jetstream::{self, stream::StorageType},
    },
    codec::Bincode,
    source,
    subscription::Subscription,
};
use anyhow::{Context, Result};
use tokio::sync::mpsc;

use super::{
    env::Env,
    harness::{Plan, Target},
    peers::{CORE, JETSTREAM_MEMORY, create_stream, publish_to_stream},
    sample::{PER_SECOND, Sample, Tally, rate},
};

const HANDLER: &str = "handler subscription";
const SOURCE: &str = "JetStream source";

pub fn register(plan: &mut Plan) {
    plan.case(HANDLER, PER_SECOND, handler);
    plan.row(HANDLER, Some(CORE), Target::AtLeast(0.85));
    plan.case(SOURCE, PER_SECOND, source);
    plan.row(SOURCE, Some(JETSTREAM_MEMORY), Target::None);
}

/// As many messages as the peer takes, with as much room for them.
async fn handler(env: Env) -> Result<f64> {
    let count = env.scaled(400_000);
    let (publisher, subject) = (env.client(16).await?, Subject::from(env.subject()));
    let (finish, mut finished) = mpsc::channel(1);
    let fail = finish.clone();
    let subscription =
        Subscription::<Sample>::builder_with_codec(&env.node().await?, &subject, Bincode)
            .max_pending(count as usize)
            .on_error(move |error| drop(fail.try_send(Err(error))))
            .spawn()
            .await?;
    let mut tally = Tally::new(count);
    subscription.start_fn(move |message| {
        let checked = tally.check(message.payload());
        if tally.is_complete() {
            let _ = finish.try_send(Ok(()));
        }
        ready(checked)
    });

    let start = Instant::now();
    for index in 0..count {
        let payload = Sample::new(index).encode()?;
        publisher.publish(subject.clone(), payload).await?;
    }
    let outcome = finished.recv().await;
    let rate = rate(count, start);
    subscription.unsubscribe();
    outcome.context("the subscription ended")??;
    Ok(rate)
}

async fn source(env: Env) -> Result<f64> {
    let count = env.scaled(100_000);
    create_stream(&env, StorageType::Memory).await?;
    let node = env.node().await?;
    let source = source::consumer_with_codec::<Sample>(&node, &env.stream(), Bincode);
    let mut deliveries = source.spawn().await?.deliveries();
    let publisher = jetstream::new(env.client(16).await?);
    let subject = Subject::from(format!("{}.all", env.subject()));

    let start = Instant::now();
    let samples = (0..count).map(move |index| (subject.clone(), Sample::new(index)));
    let publishing = tokio::spawn(publish_to_stream(publisher, samples));
    let mut tally = Tally::new(count);
    while !tally.is_complete() {
        let delivery = deliveries.next().await.context("the source ended")?;
        tally.check(delivery.message())?;
        delivery.confirm();
    }
    publishing.await??;
    let rate = rate(count, start);
    node.close().await;
    Ok(rate)
}
