use ackline::{
    service::{CallError, StopError},
    subscription::SetupError,
};
use async_nats::ConnectOptions;
use futures_util::FutureExt;

use crate::{
    fixture::{Fixture, replies},
    probe::Gate,
    support::{PATIENCE, soon},
};

#[tokio::test]
async fn shutdown_answers_the_backlog_then_leaves() {
    let own_connection = Fixture::with(ConnectOptions::new(), |s| s.max_pending(1000)).await;
    for nats in [Fixture::new().await, own_connection] {
        let gate = Gate::shut();
        nats.echo("work", &gate).await;
        let mut waiting = nats.send("work", 0..100).await;

        assert!(nats.service.shutdown(PATIENCE).now_or_never().is_none());
        nats.has_no_responders("work").await;
        gate.open();
        soon(nats.service.shutdown(PATIENCE)).await.unwrap();

        assert_eq!(replies(&mut waiting, 100).await, Vec::from_iter(0..100));
        nats.has_no_responders("$SRV.PING").await;
        assert!(nats.errors.take().is_empty());
    }
}

#[tokio::test]
async fn stop_discards_the_backlog_and_lets_the_running_handler_reply() {
    let nats = Fixture::with(ConnectOptions::new(), |service| service.max_pending(100)).await;
    let gate = Gate::shut();
    nats.echo("work", &gate).await;
    let mut waiting = nats.send("work", 0..10).await;
    gate.has_started(1).await;

    nats.service.stop();
    nats.service.stop();
    gate.open();
    soon(nats.service.stopped()).await.unwrap();

    assert_eq!(replies(&mut waiting, 1).await, [0]);
    assert_eq!(gate.started(), [0]);
    let late = nats.service.endpoint::<u32, u32>("late", "late").await;
    assert!(matches!(late, Err(SetupError::ServiceStopped)));
}

#[tokio::test]
async fn closing_the_node_ends_the_service_and_its_calls() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    nats.echo("work", &gate).await;
    let caller = nats.caller("work");
    let call = tokio::spawn(async move { caller.call(&1).await });
    gate.has_started(1).await;

    nats.node.close().await;
    assert!(matches!(
        soon(nats.service.stopped()).await,
        Err(StopError::NodeClosed)
    ));
    assert!(matches!(call.await.unwrap(), Err(CallError::NodeClosed)));
    nats.has_no_responders("work").await;
    nats.has_no_responders("$SRV.PING").await;
}

#[tokio::test]
async fn it_runs_on_without_its_handles() {
    let nats = Fixture::new().await;
    nats.echo("work", &Gate::opened()).await;
    let caller = nats.caller("work");
    drop(nats.service);
    for number in 0..3 {
        assert_eq!(caller.call(&number).await.unwrap(), number);
    }
}

#[tokio::test]
async fn shutdown_gives_up_on_a_stuck_handler() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    nats.echo("work", &gate).await;
    nats.send("work", 0..1).await;
    gate.has_started(1).await;
    let ending = soon(nats.service.shutdown(std::time::Duration::from_millis(10))).await;
    assert!(matches!(ending, Err(StopError::TimedOut)));
    nats.has_no_responders("$SRV.PING").await;
}

#[tokio::test]
async fn a_connection_that_closes_for_good_ends_the_service() {
    let nats = Fixture::new().await;
    nats.echo("work", &Gate::opened()).await;
    nats.node.client().unwrap().drain().await.unwrap();
    let ending = soon(nats.service.stopped()).await;
    assert!(matches!(ending, Err(StopError::ConnectionClosed)));
}
