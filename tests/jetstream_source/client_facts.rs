//! Why the source reads its consumer's subject itself.

use std::time::Duration;

use async_nats::jetstream::consumer::{IntoConsumerConfig, push};
use futures_util::{FutureExt, StreamExt};

use crate::{
    fixture::Fixture,
    support::{round_trip, soon},
};

#[test]
fn the_ordered_consumer_has_a_fixed_heartbeat() {
    let config = push::OrderedConfig::default().into_consumer_config();
    assert_eq!(config.idle_heartbeat, Duration::from_secs(5));
}

#[tokio::test]
async fn the_push_consumer_swallows_heartbeats() {
    let nats = Fixture::new().await;
    let config = push::Config {
        deliver_subject: "pushed".to_owned(),
        idle_heartbeat: Duration::from_millis(100),
        ..Default::default()
    };
    let consumer = nats.stream.create_consumer(config).await.unwrap();
    let mut messages = consumer.messages().await.unwrap();
    let mut raw = nats.peer.subscribe("pushed").await.unwrap();

    let heartbeat = soon(raw.next()).await.unwrap();
    assert_eq!(heartbeat.status.unwrap().as_u16(), 100);
    assert_eq!(heartbeat.description.unwrap(), "Idle Heartbeat");
    let headers = heartbeat.headers.unwrap();
    for name in ["Nats-Last-Consumer", "Nats-Last-Stream"] {
        assert_eq!(headers.get(name).unwrap().as_str(), "0");
    }
    round_trip(&nats.peer).await;
    assert!(messages.next().now_or_never().is_none());
}
