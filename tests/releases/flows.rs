//! A producer of one version and a consumer of the other.

use crate::{
    audit,
    peer::task::{Conduct, Encoding, Flow, Pattern, Store},
    running::Peer,
    support::{Server, soon},
    version::{BOTH_WAYS, Version::Today},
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

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn todays_end_counts_a_flow_with_a_release_that_has_no_shapes_as_unchecked() {
    for (sender, receiver) in BOTH_WAYS {
        let (server, flow) = (Server::start(), Pattern::PointToPoint.flow());
        let _consumer = Peer::consumer(receiver, &server, flow, Conduct::Confirm).await;
        let mut producer = Peer::producer(sender, &server, flow, &Store::None).await;
        producer.send(0..10).await;
        producer.has_confirmed(10).await;
        // A busy machine can keep a node out of one survey.
        let unchecked = soon(async {
            loop {
                let mut top =
                    Today.ackline(&server, &["top", "--once", "--json", "--interval", "0.1"]);
                top.succeeds().await;
                let report: serde_json::Value = serde_json::from_slice(&top.stdout()).unwrap();
                let ends = &report["flows"][0]["controllers"];
                if let (Some(one), Some(other)) =
                    (ends[0]["unchecked"].as_u64(), ends[1]["unchecked"].as_u64())
                {
                    return one + other;
                }
            }
        });
        assert_eq!(unchecked.await, 10);
    }
}
