//! Workers that die, fail or come back.

use ackline::{
    Event, Node,
    consumer::{DeadLetter, DeadLetterReason},
    producer::ReceiptError,
    work_pulling,
};
use futures_util::StreamExt;
use tokio::sync::mpsc;

use crate::{
    confirm_all, producer,
    support::{PATIENCE, Proxy, Server, soon, until},
    worker,
};

/// Cuts a busy worker off, once the producer has heard that it took its job.
async fn fall_silent(proxy: &Proxy, server: &Server) {
    let mut answers = server
        .client()
        .await
        .subscribe("ackline.producer.>")
        .await
        .unwrap();
    soon(answers.next()).await.unwrap();
    proxy.swallow(true);
}

#[tokio::test]
async fn a_worker_thought_dead_confirms_late_and_the_new_attempt_is_untouched() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let producer = producer(&server.node().await).await;
    let cut_off = worker(&proxy.node().await).await;
    let mut first_jobs = cut_off.deliveries();
    let (receipt, first) = tokio::join!(producer.send(7), soon(first_jobs.next()));
    fall_silent(&proxy, &server).await;

    let mut second_jobs = worker(&server.node().await).await.deliveries();
    let second = soon(second_jobs.next()).await.unwrap();
    assert_eq!(
        (*second, second.attempt(), second.is_redelivered()),
        (7, 2, true)
    );

    proxy.swallow(false);
    first.unwrap().confirm();
    until(|| producer.status().peers.len() == 2).await;
    assert_eq!(producer.status().unconfirmed, 1);
    second.confirm();
    assert_eq!(soon(receipt.unwrap()).await, Ok(()));
}

#[tokio::test]
async fn a_server_that_is_away_for_longer_than_the_timeout_costs_no_worker() {
    let mut server = Server::start();
    let (events, mut heard) = mpsc::unbounded_channel();
    let producer = work_pulling::producer(&server.node().await, "jobs")
        .on_event(move |event| drop(events.send(event)));
    let producer = producer.spawn().await.unwrap();
    let busy = worker(&server.node().await).await;
    let mut jobs = busy.deliveries();
    let (receipt, job) = tokio::join!(producer.send(7u64), soon(jobs.next()));
    let idle = worker(&server.node().await).await;
    let done = confirm_all(&idle);
    until(|| producer.status().peers.len() == 2).await;

    server.kill();
    while !matches!(soon(heard.recv()).await, Some(Event::PeerLost { .. })) {}
    job.unwrap().confirm();
    server.restart();
    assert_eq!(soon(receipt.unwrap()).await, Ok(()));
    idle.shutdown(PATIENCE).await.unwrap();
    assert!(done.await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn attempts_are_counted_across_workers_and_end_in_a_dead_letter() {
    let node = Node::in_process();
    let producer = producer(&node).await;
    let (letters, mut buried) = mpsc::unbounded_channel();
    let spawn_worker = || {
        let letters = letters.clone();
        let bury =
            move |letter: DeadLetter| std::future::ready(letters.send(letter).map_err(Into::into));
        work_pulling::worker::<u64>(&node, "jobs")
            .max_attempts(3)
            .dead_letters(bury)
            .spawn()
    };
    let receipt = tokio::spawn(async move { producer.send(7).await.unwrap().await });
    for attempt in 1..=2 {
        let worker = spawn_worker().await.unwrap();
        let mut jobs = worker.deliveries();
        let job = soon(jobs.next()).await.unwrap();
        assert_eq!(job.attempt(), attempt);
        job.retry();
        worker.shutdown(PATIENCE).await.unwrap();
    }

    let last = spawn_worker().await.unwrap();
    let mut jobs = last.deliveries();
    soon(jobs.next()).await.unwrap().retry();
    let letter = soon(buried.recv()).await.unwrap();
    assert!(matches!(
        (letter.attempts, letter.reason),
        (3, DeadLetterReason::OutOfAttempts { .. })
    ));
    assert_eq!(
        soon(receipt).await.unwrap(),
        Err(ReceiptError::DeadLettered)
    );
}

#[tokio::test]
async fn a_job_that_has_killed_too_many_workers_is_buried_without_running() {
    let server = Server::start();
    let producer = producer(&server.node().await).await;
    let proxy = Proxy::start(&server).await;
    let mut doomed = worker(&proxy.node().await).await.deliveries();
    let (killer, _running) = tokio::join!(producer.send(0), soon(doomed.next()));
    fall_silent(&proxy, &server).await;

    let heir = work_pulling::worker::<u64>(&server.node().await, "jobs").max_attempts(1);
    let heir = heir
        .dead_letters(|_| async { Ok(()) })
        .spawn()
        .await
        .unwrap();
    let done = confirm_all(&heir);
    let innocent = soon(producer.send(1)).await.unwrap();
    assert_eq!(soon(killer.unwrap()).await, Err(ReceiptError::DeadLettered));
    assert_eq!(soon(innocent).await, Ok(()));
    heir.shutdown(PATIENCE).await.unwrap();
    assert_eq!(done.await.unwrap(), [1]);
}

#[tokio::test]
async fn the_backlog_drains_when_the_only_worker_is_replaced_and_nothing_more_is_sent() {
    let server = Server::start();
    let producer = producer(&server.node().await).await;
    let first = work_pulling::worker::<u64>(&server.node().await, "jobs").concurrency(5);
    let first = first.spawn().await.unwrap();
    let mut jobs = first.deliveries();
    let mut held = Vec::new();
    for job in 0..5 {
        held.push(tokio::join!(producer.send(job), soon(jobs.next())).1);
    }
    first.actor().kill();

    confirm_all(&worker(&server.node().await).await);
    until(|| producer.status().confirmed == 5).await;
}
