//! The roles that use plain NATS messages and no flow.

use ackline::{
    BoxError, Node,
    monitor::{self, NodeState, Observer},
    service::{Caller, Service, ServiceError},
    subscription::Subscription,
};

use crate::{fixture::Heard, least::Role, support::PATIENCE};

#[test]
fn subscription() {
    Role::new("Subscription").check(async |trial| {
        let rooms = Subscription::<u32>::builder(&trial.node, "rooms.*");
        let rooms = rooms.on_error(trial.heard.sink()).spawn().await?;
        let (readings, mut read) = tokio::sync::mpsc::unbounded_channel();
        rooms.start_fn(move |reading| std::future::ready(readings.send(reading.into_payload())));
        let sensor = trial.peer.client().unwrap();
        sensor.publish("rooms.hall", "19".into()).await?;
        assert_eq!(read.recv().await.ok_or("the subscription ended")?, 19);
        Ok(rooms.drain().await?)
    });
}

pub async fn start_calc(node: &Node, heard: &Heard) -> Result<Service, BoxError> {
    let service = Service::builder(node, "calc", "1.0.0").on_error(heard.sink());
    let service = service.spawn().await?;
    let double = service.endpoint::<u32, u32>("double", "calc.double");
    let double = double.await?;
    double.start_fn(|number| async move { Ok::<_, ServiceError>(number.payload() * 2) });
    Ok(service)
}

async fn call_calc(node: &Node) -> Result<(), BoxError> {
    let caller = Caller::<u32, u32>::new(node, "calc.double")?;
    assert_eq!(caller.call(&21).await?, 42);
    Ok(())
}

#[test]
fn service() {
    Role::new("Service").check(async |trial| {
        let service = start_calc(&trial.node, &trial.heard).await?;
        call_calc(&trial.peer).await?;
        for scope in ["", ".calc", &format!(".calc.{}", service.id())] {
            let asker = trial.peer.client().unwrap();
            asker
                .request(format!("$SRV.INFO{scope}"), "".into())
                .await?;
        }
        Ok(service.shutdown(PATIENCE).await?)
    });
}

#[test]
fn caller() {
    Role::new("Caller").check(async |trial| {
        let _service = start_calc(&trial.peer, &Heard::default()).await?;
        call_calc(&trial.node).await
    });
}

/// Surveys until a node has answered in full.
pub async fn see_a_node(observing: &Node) -> Result<(), BoxError> {
    let mut observer = Observer::new(observing);
    loop {
        let nodes = observer.survey().await?.nodes;
        if nodes.iter().any(|node| node.state == NodeState::Complete) {
            return Ok(());
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
}

#[test]
fn monitored_node() {
    let all = &[
        "ackline.monitor.ping",
        "ackline.monitor.status.*",
        "_INBOX.>",
    ];
    let role = Role::new("Monitored node")
        .only_logs(all)
        .may_be_refused("$SRV.");
    role.check(async |trial| {
        monitor::serve(&trial.node, "till");
        see_a_node(&trial.peer).await
    });
}

#[test]
fn observer() {
    Role::new("Observer").check(async |trial| {
        monitor::serve(&trial.peer, "till");
        see_a_node(&trial.node).await
    });
}
