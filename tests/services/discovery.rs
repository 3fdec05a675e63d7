use std::time::Duration;

use ackline::{BoxError, Node, service::Service, subscription::SetupError};
use async_nats::ConnectOptions;
use serde_json::json;

use crate::{fixture::Fixture, probe::Gate};

#[tokio::test]
async fn any_client_can_ping_inspect_and_call() {
    let nats = Fixture::with(ConnectOptions::new(), |service| {
        let service = service.description("Does sums").metadata("zone", "eu");
        service.queue_group("calculators")
    })
    .await;
    nats.echo("echo", &Gate::opened()).await;

    let id = nats.service.id();
    for subject in [
        "$SRV.PING",
        "$SRV.PING.calc",
        &format!("$SRV.PING.calc.{id}"),
    ] {
        let ping = nats.ask(subject).await;
        assert_eq!([&ping["name"], &ping["version"]], ["calc", "1.2.3"]);
        assert_eq!(ping["id"], id);
    }
    let info = nats.ask("$SRV.INFO.calc").await;
    assert_eq!(info["description"], "Does sums");
    assert_eq!(info["metadata"], json!({"zone": "eu"}));
    assert_eq!(
        info["endpoints"],
        json!([{"name": "echo", "subject": "echo", "queue_group": "calculators", "metadata": {}}])
    );

    let reply = nats.peer.request("echo", "7".into()).await.unwrap();
    assert_eq!((&reply.payload[..], reply.headers), (&b"7"[..], None));
    assert_eq!(nats.stats_after(1).await["num_errors"], 0);
}

#[tokio::test]
async fn processing_time_includes_the_awaited_handler() {
    const WORK: Duration = Duration::from_millis(60);
    let nats = Fixture::new().await;
    nats.endpoint("slow").await.start_fn(|_| async {
        tokio::time::sleep(WORK).await;
        Ok::<_, BoxError>(0)
    });

    nats.send("slow", 0..2).await;
    let stats = nats.stats_after(2).await;
    let time = |field: &str| Duration::from_nanos(stats[field].as_u64().unwrap());
    assert!(time("processing_time") >= WORK * 2, "{stats}");
    assert!(time("average_processing_time") >= WORK, "{stats}");
}

#[tokio::test]
async fn bad_names_are_refused() {
    let (nats, long) = (Fixture::new().await, "x".repeat(5000));
    let setting = |error| match error {
        SetupError::InvalidSetting { setting, .. } => setting,
        other => panic!("{other}"),
    };
    let service = async |name, version| {
        let refused = Service::builder(&nats.node, name, version).spawn().await;
        setting(refused.unwrap_err())
    };
    let endpoint = async |name, subject| {
        let refused = nats.service.endpoint::<u32, u32>(name, subject).await;
        setting(refused.unwrap_err())
    };
    for name in ["", "a.b", "a b", &long] {
        assert_eq!(service(name, "1.0.0").await, "the service's name");
        assert_eq!(endpoint(name, "fine").await, "the endpoint's name");
    }
    assert_eq!(service("fine", "1.0").await, "version");
    assert_eq!(endpoint("fine", "a..b").await, "subject");
    nats.endpoint("twice").await;
    assert_eq!(endpoint("twice", "other").await, "the endpoint's name");

    let offline = Service::builder(&Node::in_process(), "calc", "1.0.0");
    assert!(matches!(offline.spawn().await, Err(SetupError::InProcess)));
}
