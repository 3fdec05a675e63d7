//! Who gets which job.

use std::time::Duration;

use ackline::{Node, work_pulling};
use futures_util::FutureExt;

use crate::{
    confirm_all, producer,
    support::{Fate, PATIENCE, Proxy, Server, soon, until},
    worker,
};

async fn each_job_runs_once(producer_node: &Node, worker_node: &Node) {
    let producer = producer(producer_node).await;
    let workers = [
        worker(worker_node).await,
        worker(worker_node).await,
        worker(worker_node).await,
    ];
    let done = workers.each_ref().map(confirm_all);
    until(|| producer.status().peers.len() == 3).await;
    for job in 0..5000 {
        soon(producer.send(job)).await.unwrap();
    }
    producer.shutdown(PATIENCE).await.unwrap();

    let mut all = Vec::new();
    for (worker, done) in workers.iter().zip(done) {
        worker.shutdown(PATIENCE).await.unwrap();
        let done = done.await.unwrap();
        assert!(!done.is_empty());
        all.extend(done);
    }
    all.sort();
    assert!(all.into_iter().eq(0..5000));
}

#[tokio::test]
async fn each_job_runs_once_in_process() {
    let node = Node::in_process();
    each_job_runs_once(&node, &node).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_job_runs_once_on_core_nats_with_frames_lost_and_doubled() {
    let server = Server::without_jetstream();
    let proxy = Proxy::start(&server).await;
    let mut rng = fastrand::Rng::with_seed(1);
    proxy.set_rule(move |_, _| match rng.u8(..20) {
        0 => Fate::Drop,
        1 => Fate::Repeat(2),
        _ => Fate::Pass,
    });
    each_job_runs_once(&proxy.node().await, &proxy.node().await).await;
}

#[tokio::test(start_paused = true)]
async fn there_is_no_permit_without_demand_and_one_already_given_is_honoured() {
    let node = Node::in_process();
    let producer = producer(&node).await;
    let first = worker(&node).await;
    let no_permit = tokio::time::timeout(Duration::from_secs(10), producer.request_next());
    assert!(no_permit.await.is_err(), "the worker has no handler yet");

    let working = confirm_all(&first);
    let permit = soon(producer.request_next()).await.unwrap();
    first.shutdown(PATIENCE).await.unwrap();
    assert!(working.await.unwrap().is_empty());
    let receipt = permit.send(7).unwrap();

    confirm_all(&worker(&node).await);
    assert_eq!(soon(receipt).await, Ok(()));
}

#[tokio::test]
async fn the_concurrency_limit_holds_across_producers_and_each_gets_its_turn() {
    let server = Server::start();
    let worker = work_pulling::worker::<u64>(&server.node().await, "jobs").concurrency(3);
    let worker = worker.spawn().await.unwrap();
    for name in ["a", "b"] {
        let producer = work_pulling::producer(&server.node().await, "jobs").producer_id(name);
        let producer = producer.spawn().await.unwrap();
        tokio::spawn(async move { while producer.send(0u64).await.is_ok() {} });
    }
    let (mut jobs, mut held) = (worker.deliveries(), std::collections::VecDeque::new());
    let mut served = [0, 0];
    while served.iter().any(|&count| count < 50) {
        while held.len() < 3 {
            held.push_back(soon(jobs.next()).await.unwrap());
        }
        tokio::task::yield_now().await;
        assert!(jobs.next().now_or_never().is_none());
        let job = held.pop_front().unwrap();
        served[usize::from(job.producer_id() == "b")] += 1;
        job.confirm();
    }
}

#[tokio::test]
async fn prefetched_jobs_leave_a_worker_that_is_stuck_for_one_that_joins_late() {
    let server = Server::start();
    let producer = producer(&server.node().await).await;
    let sender = producer.clone();
    tokio::spawn(async move {
        for job in 0..3000 {
            sender.send(job).await.unwrap();
        }
    });
    let stuck = worker(&server.node().await).await;
    let mut jobs = stuck.deliveries();
    for _ in 0..1000 {
        soon(jobs.next()).await.unwrap().confirm();
    }
    let long = soon(jobs.next()).await.unwrap();

    confirm_all(&worker(&server.node().await).await);
    until(|| producer.status().confirmed == 2999).await;
    long.confirm();
    producer.shutdown(PATIENCE).await.unwrap();
}

#[tokio::test]
async fn a_stopping_worker_finishes_what_it_started() {
    let server = Server::start();
    let (producer, leaving) = (
        producer(&server.node().await).await,
        worker(&server.node().await).await,
    );
    let mut jobs = leaving.deliveries();
    let (receipt, started) = tokio::join!(producer.send(1), soon(jobs.next()));
    let stopping = tokio::spawn(async move { leaving.shutdown(PATIENCE).await });

    let other = worker(&server.node().await).await;
    let done = confirm_all(&other);
    soon(soon(producer.send(2)).await.unwrap()).await.unwrap();
    started.unwrap().confirm();
    assert_eq!(soon(receipt.unwrap()).await, Ok(()));
    stopping.await.unwrap().unwrap();
    other.shutdown(PATIENCE).await.unwrap();
    assert_eq!(done.await.unwrap(), [2]);
}
