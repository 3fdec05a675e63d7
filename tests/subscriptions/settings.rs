use ackline::{
    Node,
    subscription::{PullSubscription, SetupError, Subscription},
};
use async_nats::ConnectOptions;

use crate::fixture::{Fixture, SUBJECT, publish, read_to_end};

#[track_caller]
fn assert_invalid<T: std::fmt::Debug>(result: Result<T, SetupError>, expected: &str) {
    let error = result.unwrap_err();
    assert!(!error.to_string().contains(char::is_control), "{error:?}");
    let named = matches!(error, SetupError::InvalidSetting { setting, .. } if setting == expected);
    assert!(named, "{error:?}");
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let (nats, long) = (Fixture::new().await, "x".repeat(5000));
    for subject in ["", "a..b", ".a", "a b", "a\r\n", "a.>.b", "\x1b", &long] {
        let handled = Subscription::<u32>::builder(&nats.node, subject);
        assert_invalid(handled.spawn().await, "subject");
        let pulled = PullSubscription::<u32>::builder(&nats.node, subject);
        assert_invalid(pulled.spawn().await, "subject");
    }
    for group in ["", "a b", &long] {
        let (handled, pulled) = (nats.handled(), nats.pulled());
        assert_invalid(handled.queue_group(group).spawn().await, "queue_group");
        assert_invalid(pulled.queue_group(group).spawn().await, "queue_group");
    }
    for limit in [0, usize::MAX] {
        let handled = nats.handled().max_pending(limit).on_error(drop);
        assert_invalid(handled.spawn().await, "max_pending");
        assert_invalid(nats.pulled().capacity(limit).spawn().await, "capacity");
    }
}

#[tokio::test]
async fn an_in_process_node_has_no_subscriptions() {
    let handled = Subscription::<u32>::builder(&Node::in_process(), SUBJECT);
    let refused = handled.spawn().await;
    assert!(matches!(refused, Err(SetupError::InProcess)));
}

#[tokio::test]
async fn a_connection_that_does_not_hear_itself_can_subscribe_and_drain() {
    let nats = Fixture::with_options(ConnectOptions::new().no_echo()).await;
    let pulled = nats.pulled().spawn().await.unwrap();
    publish(&nats.peer, SUBJECT, 0..3).await;
    pulled.drain();
    assert_eq!(read_to_end(&pulled).await, [0, 1, 2]);
}
