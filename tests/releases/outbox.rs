//! Today's producer on an outbox that the release wrote.

use crate::{
    audit,
    peer::{
        parcel::is_stuck,
        task::{Conduct, Pattern, Store},
    },
    running::{Log, Peer},
    support::Server,
    version::Version::{Released, Today},
};

/// Leaves an outbox with gaps among its confirmations, two runs and a crash. Returns the logs of those runs, less
/// what is confirmed.
async fn leave_a_backlog(server: &Server, pattern: Pattern, store: &Store) -> [Log; 2] {
    let flow = pattern.flow();
    let consumer = Peer::consumer(Released, server, flow, Conduct::LeaveGaps).await;
    let mut producer = Peer::producer(Released, server, flow, store).await;
    producer.send(0..100).await;
    let confirmable = (0..100).filter(|&number| !is_stuck(number));
    producer.has_confirmed(confirmable.count()).await;
    let mut first = producer.finish().await;
    // A region has to give up its shards. Any other's shutdown could wait for the stuck parcels.
    match pattern {
        Pattern::Sharding => consumer.finish().await,
        _ => consumer.kill().await,
    };
    first.accepted.retain(|sent| is_stuck(sent.number));

    let mut producer = Peer::producer(Released, server, flow, store).await;
    producer.send(100..400).await;
    let has_stored = |log: &Log| log.accepted.len() == 300;
    producer.until("storing", has_stored).await;
    [first, producer.kill().await]
}

async fn delivers_what_is_left_and_goes_on(pattern: Pattern, store: Store) {
    let (server, flow) = (Server::start(), pattern.flow());
    let [first, second] = leave_a_backlog(&server, pattern, &store).await;
    let left = first.accepted.len() + second.accepted.len();

    let mut consumer = Peer::consumer(Today, &server, flow, Conduct::Confirm).await;
    let mut producer = Peer::producer(Today, &server, flow, &store).await;
    producer.send(400..410).await;
    producer.has_confirmed(10).await;
    let has_all = |log: &Log| log.handled.len() >= left + 10;
    consumer.until("the backlog", has_all).await;
    let (received, third) = (consumer.finish().await, producer.finish().await);

    let (old, new) = (&first.accepted[0], &third.accepted[0]);
    assert_eq!((new.epoch, &new.producer_id), (old.epoch, &old.producer_id));
    assert_eq!(new.seq_nr, new.number + 1, "the numbering goes on");
    audit::delivered(pattern, &[first, second, third], &[received]);
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn on_disk() {
    for pattern in Pattern::ALL {
        let directory = tempfile::tempdir().unwrap();
        delivers_what_is_left_and_goes_on(pattern, Store::Disk(directory.path().into())).await;
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn in_jetstream() {
    for pattern in Pattern::ALL {
        delivers_what_is_left_and_goes_on(pattern, Store::JetStream).await;
    }
}

/// The crash forgets the last confirmations, so the consumer has to know the upgraded producer's repeats.
#[tokio::test]
#[ignore = "needs a release's programs"]
async fn a_producer_is_upgraded_under_a_running_consumer() {
    let flow = Pattern::PointToPoint.flow();
    for version in [Released, Today] {
        let directory = tempfile::tempdir().unwrap();
        for store in [Store::Disk(directory.path().into()), Store::JetStream] {
            let server = Server::start();
            let consumer = Peer::consumer(version, &server, flow, Conduct::Confirm).await;
            let mut producer = Peer::producer(Released, &server, flow, &store).await;
            producer.send(0..100).await;
            producer.has_confirmed(100).await;
            let before = producer.kill().await;

            let mut producer = Peer::producer(Today, &server, flow, &store).await;
            producer.send(100..200).await;
            producer.has_confirmed(100).await;
            let sent = [before, producer.finish().await];
            audit::delivered(flow.pattern, &sent, &[consumer.kill().await]);
        }
    }
}
