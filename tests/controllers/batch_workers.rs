//! Workers that take their jobs in batches.

use std::time::Duration;

use ackline::{Node, ProducerController, codec::Raw, work_pulling};
use tokio::time::{Instant, sleep};

use crate::{
    fixture::*,
    patterns::*,
    support::{Server, soon},
};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn saturate(producer: ProducerController<u64>) {
    tokio::spawn(async move {
        for number in 0.. {
            producer.send(number).await.unwrap();
        }
    });
}

/// The mean size of twenty batches, after a few to warm up.
async fn mean_batch(flow: &Flow, limit: usize, time: Duration) -> usize {
    let (mut batches, mut jobs) = (flow.consumer().await.batches(limit), 0);
    saturate(flow.producer().await);
    for round in 0..25 {
        let batch = soon(batches.next()).await.unwrap();
        jobs += if round < 5 { 0 } else { batch.len() };
        sleep(time).await;
        batch.confirm();
    }
    jobs / 20
}

#[tokio::test(start_paused = true)]
async fn slow_batches_are_full_under_a_backlog() {
    for (limit, time) in [(256, 20), (2560, 20), (256, 200), (256, 2000), (2, 20)] {
        let flow = Flow::new(Pattern::WorkPulling);
        let _idle = [flow.producer().await, flow.producer().await];
        assert_eq!(mean_batch(&flow, limit, ms(time)).await, limit, "{time} ms");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn they_are_at_least_half_full_through_a_server() {
    let server = Server::without_jetstream();
    let flow = Flow {
        node: server.node().await,
        ..Flow::new(Pattern::WorkPulling)
    };
    let mean = mean_batch(&flow, 256, ms(20)).await;
    assert!(mean >= 128, "{mean}");
}

#[tokio::test(start_paused = true)]
async fn the_next_batch_does_not_wait_behind_one_that_hangs() {
    let flow = Flow::new(Pattern::WorkPulling);
    let mut batches = flow.consumer().await.batches(100);
    let producer = flow.producer().await;
    let sending = tokio::spawn(async move { send_all(&producer, 0..1000).await });
    let mut done = 0;
    for _ in 0..3 {
        let batch = soon(batches.next()).await.unwrap();
        sleep(ms(50)).await;
        done += batch.len();
        batch.confirm();
    }
    let (hanging, start) = (soon(batches.next()).await.unwrap(), Instant::now());
    let mut others = flow.consumer().await.deliveries();
    for _ in done + hanging.len()..1000 {
        next(&mut others).await.confirm();
    }
    assert!(start.elapsed() < ms(1000));
    hanging.confirm();
    all_confirmed(sending.await.unwrap()).await;
}

#[tokio::test(start_paused = true)]
async fn a_job_that_failed_runs_again_after_its_backoff_and_a_prefetch() {
    for (limit, time) in [(100, 1), (100, 20), (1000, 1)] {
        let flow = Flow::new(Pattern::WorkPulling);
        let mut batches = flow.consumer().await.batches(limit);
        saturate(flow.producer().await);
        // The round in which a job failed that has not come again yet.
        let (mut failed, mut retries) = (None, 0);
        for round in 0..200 {
            let batch = soon(batches.next()).await.unwrap();
            sleep(ms(time)).await;
            for job in batch {
                if job.attempt() > 1 {
                    (failed, retries) = (None, retries + 1);
                } else if failed.is_none() && *job % 97 == 50 {
                    failed = Some(round);
                    job.retry();
                    continue;
                }
                job.confirm();
            }
            assert!(
                failed.is_none_or(|then| round - then < 30),
                "{limit} in {time} ms"
            );
        }
        assert!(retries >= 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_that_does_not_decode_is_judged_though_it_comes_in_the_middle_of_a_batch() {
    let node = Node::in_process();
    let worker = work_pulling::worker_with_codec::<String>(&node, FLOW, Raw);
    let worker = worker
        .dead_letters(|_| async { Ok(()) })
        .spawn()
        .await
        .unwrap();
    let producer = work_pulling::producer_with_codec::<Vec<u8>>(&node, FLOW, Raw);
    let producer = producer.spawn().await.unwrap();
    tokio::spawn(async move {
        for number in 0.. {
            let job = if number == 1050 { [0xff] } else { *b"a" };
            producer.send(job.to_vec()).await.unwrap();
        }
    });
    let mut batches = worker.batches(100);
    for _ in 0..20 {
        let batch = soon(batches.next()).await.unwrap();
        sleep(ms(1)).await;
        batch.confirm();
    }
    assert_eq!(worker.status().dead_letters, 1);
}
