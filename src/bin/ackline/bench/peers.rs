//! What users have today, each tuned for speed: core NATS and JetStream.

use std::{collections::VecDeque, time::Instant};

use ackline::{
    async_nats::{
        Client, Subject, Subscriber,
        jetstream::{
            self, Context as JetStream,
            consumer::{AckPolicy, pull},
            stream::{self, StorageType, Stream},
        },
    },
    codec::{Bincode, Codec},
};
use anyhow::{Context, Result};
use futures_util::StreamExt;

use super::{
    env::Env,
    harness::Plan,
    sample::{PER_SECOND, Sample, Tally, rate},
};

pub const CORE: &str = "core NATS, a publish per message";
pub const CORE_PACKED: &str = "core NATS, 256 messages per publish";
pub const CORE_LARGE: &str = "core NATS, 64 KiB messages";
pub const JETSTREAM_MEMORY: &str = "JetStream in memory";
pub const JETSTREAM_FILE: &str = "JetStream on file storage";
pub const JETSTREAM_ACK_EACH: &str = "JetStream, an ack per message";

const PUBLISHES_IN_FLIGHT: usize = 2000;
const PULL_BATCH: usize = 1000;

pub fn register(plan: &mut Plan) {
    plan.case(CORE, PER_SECOND, |env| core(env, 400_000, Sample::new));
    plan.case(CORE_PACKED, PER_SECOND, core_packed);
    plan.case(CORE_LARGE, PER_SECOND, |env| core(env, 800, Sample::large));
    plan.case(JETSTREAM_MEMORY, PER_SECOND, |env| {
        jetstream(env, StorageType::Memory, 256)
    });
    plan.case(JETSTREAM_FILE, PER_SECOND, |env| {
        jetstream(env, StorageType::File, 256)
    });
    plan.case(JETSTREAM_ACK_EACH, PER_SECOND, |env| {
        jetstream(env, StorageType::Memory, 1)
    });
}

/// A publisher, and a subscriber on another connection that the server already knows of.
///
/// Keep the publisher until all has arrived: `flush` does not wait for the server, and a close can lose the rest.
pub async fn core_pair(env: &Env, pending: u64) -> Result<(Client, Subject, Subscriber)> {
    let (publisher, receiver) = (
        env.client(16).await?,
        env.client(pending as usize + 1).await?,
    );
    let subject = Subject::from(env.subject());
    let mut subscriber = receiver.subscribe(subject.clone()).await?;
    receiver.publish(subject.clone(), "".into()).await?;
    subscriber.next().await.context("the connection closed")?;
    Ok((publisher, subject, subscriber))
}

/// Core NATS has no flow control, so `count` keeps all that is sent under the server's pending limit of 64 MiB.
async fn core(env: Env, count: u64, sample: fn(u64) -> Sample) -> Result<f64> {
    let count = env.scaled(count);
    let (publisher, subject, mut subscriber) = core_pair(&env, count).await?;
    let start = Instant::now();
    let publishing = tokio::spawn(async move {
        for index in 0..count {
            publisher
                .publish(subject.clone(), sample(index).encode()?)
                .await?;
        }
        publisher.flush().await?;
        anyhow::Ok(publisher)
    });
    let mut tally = Tally::new(count);
    while !tally.is_complete() {
        tally.check(&Sample::decode(
            &subscriber
                .next()
                .await
                .context("the connection closed")?
                .payload,
        )?)?;
    }
    publishing.await??;
    Ok(rate(count, start))
}

async fn core_packed(env: Env) -> Result<f64> {
    let packs = env.scaled(1800);
    let (publisher, subject, mut subscriber) = core_pair(&env, packs).await?;
    let start = Instant::now();
    let publishing = tokio::spawn(async move {
        for pack in 0..packs {
            let mut out = Vec::with_capacity(256 * 128);
            (pack * 256..(pack + 1) * 256)
                .try_for_each(|index| Bincode.encode(&Sample::new(index), &mut out))?;
            publisher.publish(subject.clone(), out.into()).await?;
        }
        publisher.flush().await?;
        anyhow::Ok(publisher)
    });
    let mut tally = Tally::new(packs * 256);
    while !tally.is_complete() {
        let mut pack = subscriber
            .next()
            .await
            .context("the connection closed")?
            .payload;
        while pack.len() >= 128 {
            tally.check(&Sample::decode(&pack.split_to(128))?)?;
        }
    }
    publishing.await??;
    Ok(rate(packs * 256, start))
}

/// A stream for all subjects below the run's own.
pub async fn create_stream(env: &Env, storage: StorageType) -> Result<Stream> {
    let config = stream::Config {
        name: env.stream(),
        subjects: vec![format!("{}.>", env.subject())],
        storage,
        ..Default::default()
    };
    env.delete_afterwards(&env.stream());
    let created = jetstream::new(env.client(65_536).await?)
        .create_stream(config)
        .await;
    created.context("cannot create a stream; does the server run with JetStream (-js)?")
}

/// Publishes with many acks outstanding, and waits for them all.
pub async fn publish_to_stream(
    context: JetStream,
    messages: impl Iterator<Item = (Subject, Sample)>,
) -> Result<()> {
    let mut acks = VecDeque::new();
    for (subject, sample) in messages {
        acks.push_back(context.publish(subject, sample.encode()?).await?);
        if acks.len() >= PUBLISHES_IN_FLIGHT
            && let Some(ack) = acks.pop_front()
        {
            ack.await?;
        }
    }
    for ack in acks {
        ack.await?;
    }
    Ok(())
}

async fn jetstream(env: Env, storage: StorageType, ack_every: u64) -> Result<f64> {
    let count = env.scaled(100_000);
    let config = pull::Config {
        ack_policy: if ack_every == 1 {
            AckPolicy::Explicit
        } else {
            AckPolicy::All
        },
        max_ack_pending: 20_000,
        ..Default::default()
    };
    let consumer = create_stream(&env, storage)
        .await?
        .create_consumer(config)
        .await?;
    let mut messages = consumer
        .stream()
        .max_messages_per_batch(PULL_BATCH)
        .messages()
        .await?;
    let (publisher, subject) = (
        jetstream::new(env.client(16).await?),
        Subject::from(format!("{}.all", env.subject())),
    );

    let start = Instant::now();
    let samples = (0..count).map(move |index| (subject.clone(), Sample::new(index)));
    let publishing = tokio::spawn(publish_to_stream(publisher, samples));
    let mut tally = Tally::new(count);
    for nr in 1..=count {
        let message = messages.next().await.context("the consumer ended")??;
        tally.check(&Sample::decode(&message.payload)?)?;
        if nr % ack_every == 0 {
            message.ack().await.map_err(anyhow::Error::from_boxed)?;
        }
    }
    publishing.await??;
    Ok(rate(count, start))
}
