//! Work pulling: tiny jobs for speed, and mixed jobs for the schedule.

use std::time::{Duration, Instant};

use ackline::{ConsumerController, work_pulling};
use anyhow::{Result, ensure};
use tokio::task::JoinSet;

use super::{
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, Sample, rate},
};

const EMPTY: &str = "work pulling, empty jobs on 4 workers";
const MIXED: &str = "work pulling, 400 mixed jobs on 8 workers";
const IDEAL: &str = "those jobs first come, first served";

pub fn register(plan: &mut Plan) {
    plan.case(EMPTY, PER_SECOND, |env| async move {
        let count = env.scaled(1_000_000);
        Ok(rate(count, run(&env, 4, count, |_| Duration::ZERO).await?))
    });
    plan.case_of([(MIXED, "s"), (IDEAL, "s")], |env| async move {
        let count = env.scaled(400);
        let elapsed = run(&env, 8, count, mixed_length).await?.elapsed();
        Ok([elapsed, ideal_schedule(8, count)].map(|time| time.as_secs_f64()))
    });
    plan.row(EMPTY, Some(peers::JETSTREAM_ACK_EACH), Target::AtLeast(3.0));
    plan.row(MIXED, Some(IDEAL), Target::AtMost(1.15));
}

/// From 1 ms to 1 s, each order of magnitude as likely as the others.
fn mixed_length(index: u64) -> Duration {
    Duration::from_millis(1).mul_f64(1000f64.powf(fastrand::Rng::with_seed(index).f64()))
}

/// When the last job ends if each starts, in order, the moment that a worker is free.
fn ideal_schedule(workers: usize, count: u64) -> Duration {
    let mut free_at = vec![Duration::ZERO; workers];
    for index in 0..count {
        free_at.sort();
        free_at[0] += mixed_length(index);
    }
    free_at.into_iter().max().unwrap_or_default()
}

/// Returns the start, moved on by the time that went into checking and cleaning up.
async fn run(
    env: &Env,
    workers: usize,
    count: u64,
    length: fn(u64) -> Duration,
) -> Result<Instant> {
    let (node, mut pool, mut working) = (env.node().await?, Vec::new(), JoinSet::new());
    for _ in 0..workers {
        let worker = work_pulling::worker(&node, &env.name).spawn().await?;
        working.spawn(work(worker.clone(), length));
        pool.push(worker);
    }
    let producer = work_pulling::producer(&env.node().await?, &env.name)
        .spawn()
        .await?;

    let start = Instant::now();
    for index in 0..count {
        producer.send(Sample::new(index)).await?;
    }
    producer.shutdown(Duration::from_secs(60)).await?;
    let end = Instant::now();

    for worker in pool {
        worker.shutdown(Duration::from_secs(1)).await?;
    }
    let mut done = working.join_all().await.concat();
    done.sort_unstable();
    ensure!(done.into_iter().eq(0..count), "not every job ran once");
    Ok(start + end.elapsed())
}

async fn work(worker: ConsumerController<Sample>, length: fn(u64) -> Duration) -> Vec<u64> {
    let (mut jobs, mut done) = (worker.deliveries(), Vec::new());
    while let Some(job) = jobs.next().await {
        let length = length(job.index());
        if !length.is_zero() {
            tokio::time::sleep(length).await;
        }
        done.push(job.index());
        job.confirm();
    }
    done
}
