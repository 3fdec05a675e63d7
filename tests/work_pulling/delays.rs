//! Jobs that wait for their next attempt.

use std::time::Duration;

use ackline::{ConsumerController, Node, work_pulling};
use tokio::{sync::mpsc, time::Instant};

use crate::support::{PATIENCE, soon, until};

const DELAY: Duration = Duration::from_secs(600);

/// Whether its first attempt fails, and its load.
type Job = (bool, String);

/// Reports the attempt and the time of each job that it confirms.
async fn worker(
    node: &Node,
    done: mpsc::UnboundedSender<(u32, Instant)>,
) -> ConsumerController<Job> {
    let worker = work_pulling::worker::<Job>(node, "jobs");
    let worker = worker.spawn().await.unwrap();
    let mut jobs = worker.deliveries();
    tokio::spawn(async move {
        while let Some(job) = jobs.next().await {
            if job.0 && job.attempt() == 1 {
                job.retry_after(DELAY);
            } else {
                done.send((job.attempt(), Instant::now())).unwrap();
                job.confirm();
            }
        }
    });
    worker
}

async fn put_off(count: u64) {
    let (node, start) = (Node::in_process(), Instant::now());
    let producer = work_pulling::producer::<Job>(&node, "jobs");
    let producer = producer.spawn().await.unwrap();
    let (done, mut confirmed) = mpsc::unbounded_channel();
    let first = worker(&node, done.clone()).await;
    for _ in 0..count {
        let job = (true, "x".repeat(64 << 10));
        soon(producer.send(job)).await.unwrap();
    }
    for _ in 0..10 {
        let receipt = soon(producer.send((false, String::new()))).await.unwrap();
        assert_eq!(soon(receipt).await, Ok(()));
        assert_eq!(confirmed.recv().await.unwrap().0, 1);
    }
    until(|| producer.status().delayed == count).await;
    let status = producer.status();
    assert_eq!((status.backlog, status.in_flight), (count, 0));
    assert_eq!(
        (status.confirmed_seq_nr, first.status().unconfirmed),
        (0, 0)
    );

    let _second = worker(&node, done).await;
    first.shutdown(PATIENCE).await.unwrap();
    for _ in 0..count {
        let next = tokio::time::timeout(DELAY + PATIENCE, confirmed.recv());
        let (attempt, at) = next.await.unwrap().unwrap();
        assert_eq!(attempt, 2);
        assert!(at >= start + DELAY, "it ran after {:?}", at - start);
    }
    producer.shutdown(PATIENCE).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn delayed_jobs_take_no_room_and_keep_their_time_on_the_next_worker() {
    put_off(100).await;
}

#[tokio::test(start_paused = true)]
async fn so_do_a_thousand() {
    put_off(1000).await;
}

#[tokio::test(start_paused = true)]
async fn a_producer_that_stops_counts_its_delayed_jobs_as_left() {
    let node = Node::in_process();
    let producer = work_pulling::producer::<Job>(&node, "jobs");
    let producer = producer.spawn().await.unwrap();
    let _worker = worker(&node, mpsc::unbounded_channel().0).await;
    soon(producer.send((true, "late".into()))).await.unwrap();
    until(|| producer.status().delayed == 1).await;
    let left = producer.shutdown(Duration::ZERO).await.unwrap_err();
    assert_eq!(left.unconfirmed(), 1);
    assert_eq!(producer.status().confirmed_seq_nr, 0);
}
