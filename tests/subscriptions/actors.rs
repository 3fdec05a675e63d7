use ackline::subscription::{ErrorKind, Incoming, Subscription, SubscriptionError};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};

use crate::{
    fixture::{Fixture, numbers},
    probe::{Gate, Heard},
    support::soon,
};

const PANICS: u32 = 100;
const RETURNS_ERROR: u32 = 101;
const FAILS: u32 = 102;
const DROPS: u32 = 103;
const STOPS: u32 = 104;

struct Counter(Gate);

enum CounterMsg {
    Number(Incoming<u32>),
    Handled(RpcReplyPort<Vec<u32>>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for CounterMsg {}

#[ractor::actor(message = CounterMsg)]
impl Counter {
    #[ractor::message(CounterMsg::Number(number))]
    async fn number(
        &self,
        myself: ActorRef<CounterMsg>,
        number: Incoming<u32>,
    ) -> Result<(), ActorProcessingErr> {
        match *number.payload() {
            PANICS => panic!("a poisoned number"),
            RETURNS_ERROR => return Err("a bad number".into()),
            FAILS => number.fail("refused"),
            DROPS => drop(number),
            STOPS => {
                number.done();
                // Gives the next message time to reach the mailbox.
                self.0.clone().pass(STOPS).await?;
                myself.stop(None);
            }
            _ => {
                let (message, responder) = number.into_parts();
                self.0.clone().pass(message.into_payload()).await?;
                responder.done();
            }
        }
        Ok(())
    }

    #[ractor::message(CounterMsg::Handled(reply))]
    fn handled(&self, reply: RpcReplyPort<Vec<u32>>) {
        let _ = reply.send(self.0.finished());
    }
}

async fn attach(subscription: &Subscription<u32>, gate: &Gate) -> ActorRef<CounterMsg> {
    let (actor, _) = Actor::spawn(None, Counter(gate.clone()), ()).await.unwrap();
    subscription.start(actor.clone(), CounterMsg::Number);
    actor
}

async fn subscribe(nats: &Fixture) -> (Subscription<u32>, Heard<SubscriptionError>) {
    let errors = Heard::new();
    let builder = nats.handled().on_error(errors.callback());
    (builder.spawn().await.unwrap(), errors)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_mailbox_never_holds_more_than_one() {
    let (nats, gate) = (Fixture::new().await, Gate::shut());
    let (subscription, _) = subscribe(&nats).await;
    let actor = attach(&subscription, &gate).await;
    nats.publish(0..50).await;
    gate.has_started(1).await;

    // This goes behind whatever the mailbox holds.
    let (reply, handled) = ractor::concurrency::oneshot();
    actor.cast(CounterMsg::Handled(reply.into())).unwrap();
    gate.open();
    assert_eq!(soon(handled).await.unwrap(), [0]);

    soon(subscription.drain()).await.unwrap();
    assert_eq!(gate.finished(), numbers(0..50));
}

#[tokio::test]
async fn a_slow_actor_trips_the_clients_detection() {
    let (nats, errors) = (Fixture::new().await, Heard::new());
    let subscription = nats.handled().max_pending(4).on_error(errors.callback());
    attach(&subscription.spawn().await.unwrap(), &Gate::shut()).await;

    nats.publish(0..6).await;
    let kind = errors.next().await.into_kind();
    assert!(matches!(kind, ErrorKind::SlowConsumer { .. }));
}

#[tokio::test]
async fn a_failed_or_dropped_message_is_reported_and_the_next_follows() {
    let (nats, gate) = (Fixture::new().await, Gate::opened());
    let (subscription, errors) = subscribe(&nats).await;
    attach(&subscription, &gate).await;

    nats.publish(FAILS..DROPS + 1).await;
    nats.publish(0..1).await;
    soon(subscription.drain()).await.unwrap();

    assert_eq!(gate.finished(), [0]);
    let kinds: Vec<_> = errors.take().into_iter().map(|e| e.into_kind()).collect();
    let expected = matches!(kinds[..], [ErrorKind::Handler(_), ErrorKind::Abandoned]);
    assert!(expected, "{kinds:?}");
}

#[tokio::test]
async fn an_actor_that_dies_loses_only_the_message_that_killed_it() {
    let nats = Fixture::new().await;
    for fatal in [PANICS, RETURNS_ERROR] {
        let ((subscription, errors), gate) = (subscribe(&nats).await, Gate::opened());
        attach(&subscription, &gate).await;
        nats.publish(fatal..fatal + 1).await;
        nats.publish(0..5).await;

        match (fatal, errors.next().await.into_kind()) {
            (PANICS, ErrorKind::Panic(_)) | (RETURNS_ERROR, ErrorKind::Abandoned) => {}
            other => panic!("{other:?}"),
        }
        let kind = errors.next().await.into_kind();
        assert!(matches!(kind, ErrorKind::ActorStopped), "{kind:?}");

        attach(&subscription, &gate).await;
        soon(subscription.drain()).await.unwrap();
        assert_eq!((gate.finished(), errors.take().len()), (numbers(0..5), 0));
    }
}

#[tokio::test]
async fn a_message_left_in_a_mailbox_goes_to_the_next_actor() {
    let (nats, first, second) = (Fixture::new().await, Gate::shut(), Gate::opened());
    let (subscription, errors) = subscribe(&nats).await;
    attach(&subscription, &first).await;
    nats.publish(STOPS..STOPS + 1).await;
    nats.publish(0..3).await;
    first.open();

    let kind = errors.next().await.into_kind();
    assert!(matches!(kind, ErrorKind::ActorStopped), "{kind:?}");
    attach(&subscription, &second).await;
    soon(subscription.drain()).await.unwrap();
    assert_eq!(first.finished(), [STOPS]);
    assert_eq!(second.finished(), numbers(0..3));
}

#[tokio::test]
async fn drain_does_not_wait_for_an_actor_that_is_gone() {
    let nats = Fixture::new().await;
    let (subscription, errors) = subscribe(&nats).await;
    let actor = attach(&subscription, &Gate::opened()).await;
    actor.stop_and_wait(None, None).await.unwrap();
    nats.publish(0..3).await;

    soon(subscription.drain()).await.unwrap();
    let kind = errors.take().pop().unwrap().into_kind();
    assert!(matches!(kind, ErrorKind::NoHandler { discarded: 3, .. }));
}
