//! Large and durable jobs.

use ackline::{codec::Raw, durable::JetStreamStore, work_pulling};

use crate::{
    confirm_all,
    support::{PATIENCE, Server, soon, until},
    worker,
};

#[tokio::test]
async fn jobs_larger_than_the_servers_payload_and_the_window_arrive_whole() {
    let server = Server::start();
    let node = server.node().await;
    let mut workers = Vec::new();
    for _ in 0..2 {
        let worker = work_pulling::worker_with_codec::<Vec<u8>>(&node, "jobs", Raw)
            .spawn()
            .await
            .unwrap();
        workers.push((confirm_all(&worker), worker));
    }
    let producer = work_pulling::producer_with_codec(&server.node().await, "jobs", Raw)
        .spawn()
        .await
        .unwrap();
    let jobs: Vec<Vec<u8>> = (0..4).map(|job| [job, 1, 2].repeat(2 << 20)).collect();
    for job in &jobs {
        soon(producer.send(job.clone())).await.unwrap();
    }
    producer.shutdown(PATIENCE).await.unwrap();

    let mut done = Vec::new();
    for (jobs, worker) in workers {
        worker.shutdown(PATIENCE).await.unwrap();
        done.extend(jobs.await.unwrap());
    }
    done.sort();
    assert!(done == jobs);
}

#[tokio::test]
async fn stored_jobs_outlive_their_producer_and_numbering_goes_on() {
    let server = Server::start();
    for backlog in [0, 1, 20_000] {
        let node = server.node().await;
        let spawn = async || {
            let store = JetStreamStore::builder(&node, &format!("jobs-{backlog}"))
                .open()
                .await
                .unwrap();
            work_pulling::producer::<u64>(&node, "jobs")
                .store(store)
                .spawn()
                .await
                .unwrap()
        };
        let (first, mut last_receipt) = (spawn().await, None);
        for job in 0..backlog {
            last_receipt = Some(soon(first.send(job)).await.unwrap());
        }
        if let Some(receipt) = last_receipt {
            soon(receipt.stored()).await.unwrap();
        }
        first.actor().kill_and_wait(None).await.unwrap();

        let second = spawn().await;
        assert_eq!(
            soon(second.send(backlog)).await.unwrap().id().seq_nr(),
            backlog + 1
        );
        let worker = worker(&node).await;
        let done = confirm_all(&worker);
        until(|| second.status().unconfirmed == 0).await;
        second.shutdown(PATIENCE).await.unwrap();
        worker.shutdown(PATIENCE).await.unwrap();
        let mut done = done.await.unwrap();
        done.sort();
        assert!(done.into_iter().eq(0..=backlog));
    }
}
