//! One version on the table and the leases that the other has left behind.

use crate::{
    audit,
    peer::task::{Conduct, Pattern, Store, Task},
    running::{Log, Peer},
    support::{Process, Server},
    version::{BOTH_WAYS, Version},
};

/// Sends a parcel or two to each key. Returns the producer's log and the running region.
async fn serve(version: Version, server: &Server, first: u64) -> (Log, Peer) {
    let flow = Pattern::Sharding.flow();
    let region = Peer::consumer(version, server, flow, Conduct::Confirm).await;
    let mut producer = Peer::producer(version, server, flow, &Store::None).await;
    producer.send(first..first + 50).await;
    producer.has_confirmed(50).await;
    (producer.finish().await, region)
}

async fn another_shard_count_is_refused(version: Version, server: &Server) {
    let mut flow = Pattern::Sharding.flow();
    flow.shards += 1;
    let task = serde_json::to_string(&Task::Produce(flow, Store::None)).unwrap();
    let mut producer = Process::spawn(version.peer(server, &task));
    drop(producer.stdin());
    assert!(!producer.exited().await.success(), "it missed the table");
    assert!(producer.stderr().contains("12"), "{}", producer.stderr());
}

async fn takes_over_after(end: impl AsyncFn(Peer) -> Log) {
    for (earlier, later) in BOTH_WAYS {
        let server = Server::start();
        let (sent_before, region) = serve(earlier, &server, 0).await;
        let before = end(region).await;
        another_shard_count_is_refused(later, &server).await;
        let (sent_after, region) = serve(later, &server, 50).await;
        let after = region.finish().await;

        let highest = before.handled.iter().map(|one| one.fencing_token).max();
        let lowest = after.handled.iter().map(|one| one.fencing_token).min();
        assert!(highest < lowest, "token {lowest:?} follows {highest:?}");
        let sent = [sent_before, sent_after];
        audit::delivered(Pattern::Sharding, &sent, &[before, after]);
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn after_a_shutdown() {
    takes_over_after(Peer::finish).await;
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn after_a_crash() {
    takes_over_after(Peer::kill).await;
}
