//! The time from the send of a lone message to its handler.

use std::time::{Duration, Instant};

use ackline::{ConsumerController, ProducerController};
use anyhow::{Context, Result};
use futures_util::StreamExt;
use tokio::sync::mpsc;

use super::{
    env::Env,
    harness::{Plan, Target},
    peers::core_pair,
    sample::{Sample, Tally},
};

const MEDIAN: &str = "latency of a lone message, median";
const P99: &str = "latency of a lone message, p99";
const CORE_MEDIAN: &str = "core NATS latency, median";
const CORE_P99: &str = "core NATS latency, p99";

const MESSAGES: u64 = 500;
/// Long enough for all that a message sets off to have ended before the next.
const PAUSE: Duration = Duration::from_millis(1);

type Arrivals = mpsc::Receiver<(Instant, Sample)>;

pub fn register(plan: &mut Plan) {
    plan.case_of([(CORE_MEDIAN, "µs"), (CORE_P99, "µs")], core);
    plan.case_of([(MEDIAN, "µs"), (P99, "µs")], ackline);
    plan.row(MEDIAN, Some(CORE_MEDIAN), Target::AtMost(1.3));
    plan.row(P99, Some(CORE_P99), Target::None);
}

async fn core(env: Env) -> Result<[f64; 2]> {
    let (publisher, subject, mut subscriber) = core_pair(&env, MESSAGES).await?;
    let (arrived, arrivals) = mpsc::channel(1);
    let receiving = tokio::spawn(async move {
        while let Some(message) = subscriber.next().await {
            let sample = Sample::decode(&message.payload)?;
            arrived.send((Instant::now(), sample)).await?;
        }
        anyhow::Ok(())
    });
    let send = |sample: Sample| {
        let (publisher, subject) = (&publisher, subject.clone());
        async move { Ok(publisher.publish(subject, sample.encode()?).await?) }
    };
    let latencies = measure(&env, send, arrivals).await;
    receiving.abort();
    latencies
}

async fn ackline(env: Env) -> Result<[f64; 2]> {
    let consumer = ConsumerController::<Sample>::builder(&env.node().await?, &env.name)
        .spawn()
        .await?;
    let producer = ProducerController::builder(&env.node().await?, &env.name)
        .spawn()
        .await?;
    let (arrived, arrivals) = mpsc::channel(1);
    let mut deliveries = consumer.deliveries();
    tokio::spawn(async move {
        while let Some(delivery) = deliveries.next().await {
            let (now, (sample, confirmer)) = (Instant::now(), delivery.into_parts());
            confirmer.confirm();
            arrived.send((now, sample)).await?;
        }
        anyhow::Ok(())
    });
    let send = |sample| async { Ok(producer.send(sample).await.map(drop)?) };
    let latencies = measure(&env, send, arrivals).await;
    producer.shutdown(Duration::from_secs(1)).await?;
    consumer.shutdown(Duration::from_secs(1)).await?;
    latencies
}

/// The median and the 99th percentile, in microseconds.
async fn measure<F: Future<Output = Result<()>>>(
    env: &Env,
    send: impl Fn(Sample) -> F,
    mut arrivals: Arrivals,
) -> Result<[f64; 2]> {
    let count = env.scaled(MESSAGES);
    let (mut tally, mut latencies) = (Tally::new(count), Vec::new());
    for index in 0..count {
        tokio::time::sleep(PAUSE).await;
        let sent = Instant::now();
        send(Sample::new(index)).await?;
        let (arrived, sample) = arrivals.recv().await.context("the consumer ended")?;
        tally.check(&sample)?;
        latencies.push(arrived - sent);
    }
    latencies.sort();
    Ok([50, 99].map(|percent| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e6))
}
