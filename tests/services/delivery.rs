use ackline::{
    Node,
    service::{CallError, Service, ServiceError},
    subscription::{ErrorKind, Incoming, SetupError},
};
use async_nats::{ConnectOptions, Event};
use ractor::Actor;

use crate::{
    fixture::{Fixture, replies},
    probe::Gate,
    support::{round_trip, soon},
};

#[tokio::test(flavor = "multi_thread")]
async fn each_endpoint_is_serial_and_waits_for_no_other() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    nats.echo("stuck", &gate).await;
    nats.echo("free", &Gate::opened()).await;

    let mut waiting = nats.send("stuck", 0..5).await;
    gate.has_started(1).await;
    assert_eq!(nats.caller("free").call(&9).await.unwrap(), 9);
    assert_eq!(nats.ask("$SRV.PING").await["name"], "calc");
    assert_eq!(gate.started(), [0]);

    gate.open();
    assert_eq!(replies(&mut waiting, 5).await, [0, 1, 2, 3, 4]);
}

async fn overflow_the_middle_endpoint(nats: Fixture) {
    let gate = Gate::shut();
    nats.echo("before", &Gate::opened()).await;
    nats.echo("slow", &gate).await;
    nats.echo("after", &Gate::opened()).await;
    nats.send("slow", 0..1).await;
    gate.has_started(1).await;

    let mut waiting = nats.send("slow", 1..6).await;
    let error = nats.errors.next().await;
    assert_eq!(error.subject(), "slow");
    assert!(matches!(
        error.kind(),
        ErrorKind::SlowConsumer { dropped: 1, .. }
    ));

    gate.open();
    assert_eq!(replies(&mut waiting, 4).await, [1, 2, 3, 4]);
    assert!(nats.errors.take().is_empty());
    assert_eq!(nats.events.take(), [Event::Connected]);
}

#[tokio::test]
async fn overflow_past_max_pending_names_its_endpoint() {
    let nats = Fixture::with(ConnectOptions::new(), |service| service.max_pending(4));
    overflow_the_middle_endpoint(nats.await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn overflow_names_its_endpoint_on_a_connection_where_others_subscribe() {
    let options = ConnectOptions::new().subscription_capacity(4);
    let nats = Fixture::with(options, |service| service).await;
    let client = nats.node.client().unwrap().clone();
    let neighbour = tokio::spawn(async move {
        loop {
            round_trip(&client).await;
        }
    });
    overflow_the_middle_endpoint(nats).await;
    neighbour.abort();
}

#[tokio::test]
async fn a_borrowed_client_cannot_have_a_limit_of_its_own() {
    let nats = Fixture::new().await;
    let service = Service::builder(&Node::from_client(nats.peer), "other", "1.0.0");
    let refused = service.max_pending(4).on_error(drop).spawn().await;
    assert!(matches!(refused, Err(SetupError::BorrowedClient { .. })));
}

struct Halver;

enum HalverMsg {
    Halve(Incoming<u32, u32>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for HalverMsg {}

#[ractor::actor(message = HalverMsg)]
impl Halver {
    #[ractor::message(HalverMsg::Halve(request))]
    fn halve(&self, request: Incoming<u32, u32>) {
        match *request.payload() {
            0 => drop(request),
            even if even % 2 == 0 => request.reply(even / 2),
            _ => request.fail(ServiceError::new(422, "odd")),
        }
    }
}

#[tokio::test]
async fn an_actor_replies_fails_or_is_answered_for() {
    let nats = Fixture::new().await;
    let (actor, _) = Actor::spawn(None, Halver, ()).await.unwrap();
    nats.endpoint("halve").await.start(actor, HalverMsg::Halve);

    let caller = nats.caller("halve");
    for (request, code) in [(0, 500), (3, 422)] {
        let error = soon(caller.call(&request)).await.unwrap_err();
        assert!(matches!(error, CallError::Service(error) if error.code() == code));
    }
    assert_eq!(caller.call(&8).await.unwrap(), 4);
}
