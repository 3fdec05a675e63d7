//! What idle peers cost a busy one.

use std::time::{Duration, Instant};

use ackline::{ConsumerController, ProducerController, work_pulling};
use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use super::{
    env::Env,
    harness::{Plan, Target},
    sample::{PER_SECOND, Sample, Tally, rate},
};

const RATE_ALONE: &str = "a producer alone on its consumer";
const RATE_BESIDE: &str = "a producer beside 4,000 idle ones";
const TRIP_ALONE: &str = "round trip alone on a consumer";
const TRIP_BESIDE: &str = "round trip beside 4,000 idle ones";
const JOB_ALONE: &str = "a job's round trip with one worker";
const JOB_BESIDE: &str = "a job's round trip with 1,000 workers";

/// After this many milliseconds, a quiet session's heartbeats are as far apart as they get.
const SETTLING_MS: u64 = 13_000;
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn register(plan: &mut Plan) {
    let figures = |rate, trip| [(rate, PER_SECOND), (trip, "µs")];
    plan.case_of(figures(RATE_ALONE, TRIP_ALONE), |env| beside_idle(env, 0));
    plan.case_of(figures(RATE_BESIDE, TRIP_BESIDE), |env| {
        beside_idle(env, 4000)
    });
    plan.row(RATE_BESIDE, Some(RATE_ALONE), Target::AtLeast(0.8));
    plan.row(TRIP_BESIDE, Some(TRIP_ALONE), Target::AtMost(1.25));
    plan.case(JOB_ALONE, "µs", |env| lone_jobs(env, 1));
    plan.case(JOB_BESIDE, "µs", |env| {
        let workers = env.scaled(1000);
        lone_jobs(env, workers)
    });
    plan.row(JOB_BESIDE, Some(JOB_ALONE), Target::AtMost(1.25));
}

/// Messages per second from a task to a stream, and the median time from a lone message's send to its receipt.
async fn beside_idle(env: Env, idle: u64) -> Result<[f64; 2]> {
    let (idle, trips, count) = (env.scaled(idle), env.scaled(2000), env.scaled(3_000_000));
    let consumer = ConsumerController::<Sample>::builder(&env.node().await?, &env.name);
    let consumer = consumer.spawn().await?;
    let mut deliveries = consumer.deliveries();
    let receiving = tokio::spawn(async move {
        let mut tally = Tally::new(trips + count);
        for received in 0..idle + trips + count {
            let delivery = deliveries.next().await.context("the consumer stopped")?;
            if received >= idle {
                tally.check(&delivery)?;
            }
            delivery.confirm();
        }
        anyhow::Ok(())
    });
    let (crowd, mut quiet) = (env.node().await?, Vec::new());
    for _ in 0..idle {
        let producer = ProducerController::builder(&crowd, &env.name)
            .spawn()
            .await?;
        producer.send(Sample::new(0)).await?.await?;
        quiet.push(producer);
    }
    // The case without any rests too, as a process that has rested starts slowly.
    settle(&env).await;

    let producer = ProducerController::builder(&env.node().await?, &env.name);
    let producer = producer.spawn().await?;
    let round_trip = round_trip(&producer, trips).await?;
    let peers = consumer.status().peers.len() as u64;
    ensure!(peers == idle + 1, "the consumer has {peers} producers");

    let start = Instant::now();
    for index in trips..trips + count {
        producer.send(Sample::new(index)).await?;
    }
    producer.shutdown(TIMEOUT).await?;
    let rate = rate(count, start);
    receiving.await??;
    try_join_all(quiet.iter().map(|it| it.shutdown(TIMEOUT))).await?;
    consumer.shutdown(TIMEOUT).await?;
    Ok([rate, round_trip])
}

/// The median time from a lone job's send to its receipt.
async fn lone_jobs(env: Env, workers: u64) -> Result<f64> {
    let (node, mut pool) = (env.node().await?, Vec::new());
    for _ in 0..workers {
        let worker = work_pulling::worker::<Sample>(&node, &env.name);
        let worker = worker.spawn().await?;
        let mut jobs = worker.deliveries();
        tokio::spawn(async move {
            while let Some(job) = jobs.next().await {
                job.confirm();
            }
        });
        pool.push(worker);
    }
    let producer = work_pulling::producer(&env.node().await?, &env.name);
    let producer = producer.spawn().await?;
    let all_joined = async {
        while producer.status().peers.len() < pool.len() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    (timeout(TIMEOUT, all_joined).await).context("not all workers joined")?;
    settle(&env).await;
    let round_trip = round_trip(&producer, env.scaled(10_000)).await?;
    producer.shutdown(TIMEOUT).await?;
    try_join_all(pool.iter().map(|worker| worker.shutdown(TIMEOUT))).await?;
    Ok(round_trip)
}

async fn settle(env: &Env) {
    sleep(Duration::from_millis(
        env.scaled(SETTLING_MS).min(SETTLING_MS),
    ))
    .await;
}

/// In microseconds.
async fn round_trip(producer: &ProducerController<Sample>, trips: u64) -> Result<f64> {
    let mut times = Vec::new();
    for index in 0..trips {
        let start = Instant::now();
        producer.send(Sample::new(index)).await?.await?;
        times.push(start.elapsed());
    }
    times.sort_unstable();
    Ok(times[times.len() / 2].as_secs_f64() * 1e6)
}
