use ackline::{
    BoxError,
    codec::{Codec, CodecError},
    subscription::{ErrorKind, Subscription, SubscriptionBuilder},
};
use bytes::Bytes;

use crate::{
    fixture::{Fixture, SUBJECT},
    probe::{Gate, Heard},
    support::soon,
};

/// Sends five messages, of which only the last can be handled.
async fn run_failures(nats: &Fixture, builder: SubscriptionBuilder<u32>) {
    let (subscription, gate) = (builder.spawn().await.unwrap(), Gate::opened());
    let passing = gate.clone();
    subscription.start_fn(move |message| {
        let (number, gate) = (message.into_payload(), passing.clone());
        assert_ne!(number, 2, "before the future");
        async move {
            tokio::task::yield_now().await;
            match number {
                0 => Err(BoxError::from("no zeros")),
                1 => panic!("in the future"),
                _ => gate.pass(number).await.map(drop),
            }
        }
    });
    nats.peer.publish(SUBJECT, "junk".into()).await.unwrap();
    nats.publish(0..4).await;
    soon(subscription.drain()).await.unwrap();
    assert_eq!(gate.finished(), [3]);
}

#[tokio::test]
async fn errors_panics_and_bad_payloads_go_to_on_error_whatever_the_limit() {
    let nats = Fixture::new().await;
    for builder in [nats.handled(), nats.handled().max_pending(16)] {
        let errors = Heard::new();
        run_failures(&nats, builder.on_error(errors.callback())).await;

        let errors = errors.take();
        assert!(errors.iter().all(|error| error.subject() == SUBJECT));
        let kinds: Vec<_> = errors.iter().map(|error| error.kind()).collect();
        use ErrorKind::{Handler, Panic, Undecodable};
        let [
            Undecodable { payload, .. },
            Handler(error),
            Panic(late),
            Panic(early),
        ] = kinds[..]
        else {
            panic!("{kinds:?}");
        };
        assert_eq!(payload, "junk");
        assert_eq!(error.to_string(), "no zeros");
        assert_eq!(late, "in the future");
        assert!(early.contains("before the future"));
    }
}

#[tokio::test]
async fn it_carries_on_with_no_on_error_or_one_that_panics() {
    let nats = Fixture::new().await;
    run_failures(&nats, nats.handled()).await;
    run_failures(&nats, nats.handled().on_error(|_| panic!("in on_error"))).await;
}

#[tokio::test]
async fn a_codec_that_panics_is_a_payload_that_does_not_decode() {
    struct FirstByte;
    impl Codec<u32> for FirstByte {
        fn encode(&self, _: &u32, _: &mut Vec<u8>) -> Result<(), CodecError> {
            unreachable!("a subscription only decodes")
        }
        fn decode(&self, payload: &Bytes) -> Result<u32, CodecError> {
            Ok(payload[0].into())
        }
    }
    let (nats, gate, errors) = (Fixture::new().await, Gate::opened(), Heard::new());
    let subscription = Subscription::builder_with_codec(&nats.node, SUBJECT, FirstByte);
    let subscription = subscription.on_error(errors.callback()).spawn().await;
    subscription.unwrap().start_fn(gate.handler());

    for payload in ["", "\x07"] {
        nats.peer.publish(SUBJECT, payload.into()).await.unwrap();
    }
    gate.has_finished(1).await;
    let error = errors.next().await;
    assert!(matches!(error.kind(), ErrorKind::Undecodable { .. }));
    assert_eq!(gate.finished(), [7]);
}
