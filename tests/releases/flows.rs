//! A producer of one version and a consumer of the other.

use crate::{
    audit,
    peer::{
        parcel::Encoding,
        task::{Conduct, Flow, Pattern, Store},
    },
    running::Peer,
    support::Server,
    version::BOTH_WAYS,
};

async fn both_ways_with_each_store(flow: Flow) {
    for (sender, receiver) in BOTH_WAYS {
        let directory = tempfile::tempdir().unwrap();
        let disk = Store::Disk(directory.path().into());
        for store in [Store::None, disk, Store::JetStream] {
            let server = Server::start();
            let consumer = Peer::consumer(receiver, &server, flow, Conduct::Confirm).await;
            let mut producer = Peer::producer(sender, &server, flow, &store).await;
            producer.send(0..300).await;
            producer.has_confirmed(300).await;
            let (sent, received) = (producer.finish().await, consumer.finish().await);
            audit::delivered(flow.pattern, &[sent], &[received]);
        }
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn point_to_point() {
    both_ways_with_each_store(Pattern::PointToPoint.flow()).await;
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn work_pulling() {
    both_ways_with_each_store(Pattern::WorkPulling.flow()).await;
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn sharding() {
    both_ways_with_each_store(Pattern::Sharding.flow()).await;
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn messages_in_json() {
    let mut flow = Pattern::PointToPoint.flow();
    flow.encoding = Encoding::Json;
    both_ways_with_each_store(flow).await;
}
