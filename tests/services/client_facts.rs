//! What async-nats does, where the services rely on it or make up for it.

use async_nats::service::ServiceExt;

use crate::{fixture::Fixture, support::round_trip};

#[tokio::test]
async fn an_endpoint_takes_exactly_the_next_subscription_id() {
    let nats = Fixture::new().await;
    let service = nats.peer.service_builder().start("theirs", "1.0.0").await;
    let next_id = async || {
        let text = format!("{:?}", nats.peer.subscribe("marker").await.unwrap());
        let id = text.split_once("sid: ").unwrap().1.split(',').next();
        id.unwrap().parse::<u64>().unwrap()
    };
    let before = next_id().await;
    let _endpoint = service.unwrap().endpoint("theirs").await.unwrap();
    assert_eq!(next_id().await, before + 2);
}

#[tokio::test]
async fn a_service_that_is_only_dropped_still_answers_pings() {
    let nats = Fixture::new().await;
    let service = nats.peer.service_builder().start("theirs", "1.0.0").await;
    drop(service.unwrap());
    round_trip(&nats.peer).await;
    assert_eq!(nats.ask("$SRV.PING.theirs").await["name"], "theirs");
}
