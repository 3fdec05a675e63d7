use ackline::{
    Operation::{Publish, Subscribe},
    subscription::{PullSubscription, SetupError, Subscription},
};

use crate::{
    fixture::{SUBJECT, publish, read_to_end},
    limited::{Limited, assert_names},
};

#[tokio::test]
async fn a_denied_subject_fails_the_start() {
    let nats = Limited::denying(Subscribe, SUBJECT).await;
    let handled = || Subscription::<u32>::builder(&nats.node, SUBJECT);
    let pulled = PullSubscription::<u32>::builder(&nats.node, SUBJECT);
    for error in [
        handled().spawn().await.unwrap_err(),
        handled().queue_group("team").spawn().await.unwrap_err(),
        handled()
            .max_pending(8)
            .on_error(drop)
            .spawn()
            .await
            .unwrap_err(),
        pulled.spawn().await.unwrap_err(),
    ] {
        let SetupError::Denied(denied) = error else {
            panic!("{error}");
        };
        assert_names(&denied, Subscribe, SUBJECT);
    }
    Subscription::<u32>::builder(&nats.node, "other")
        .spawn()
        .await
        .unwrap();
}

#[tokio::test]
async fn a_subscriber_needs_no_inbox() {
    for operation in [Publish, Subscribe] {
        let nats = Limited::denying(operation, "_INBOX.>").await;
        let pulled = PullSubscription::builder(&nats.node, SUBJECT)
            .spawn()
            .await
            .unwrap();
        publish(&nats.server.client().await, SUBJECT, 0..3).await;
        pulled.drain();
        assert_eq!(read_to_end(&pulled).await, [0, 1, 2]);
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn a_permission_that_is_taken_away_ends_it_after_the_backlog() {
    use ackline::subscription::{ErrorKind, StopError, TakeError};

    use crate::{
        probe::{Gate, Heard},
        support::{PATIENCE, soon},
    };

    let nats = Limited::denying(Subscribe, "other").await;
    let (gate, errors) = (Gate::shut(), Heard::new());
    let handled = Subscription::builder(&nats.node, SUBJECT).on_error(errors.callback());
    let handled = handled.spawn().await.unwrap();
    handled.start_fn(gate.handler());
    let pull = || PullSubscription::<u32>::builder(&nats.node, SUBJECT).spawn();
    let (by_task, by_thread) = (pull().await.unwrap(), pull().await.unwrap());
    publish(&nats.server.client().await, SUBJECT, 0..2).await;

    nats.deny_instead(Subscribe, SUBJECT);
    assert!(matches!(errors.next().await.kind(), ErrorKind::Denied(_)));
    gate.open();
    let Err(StopError::Denied(denied)) = soon(handled.stopped()).await else {
        panic!("another ending");
    };
    assert_names(&denied, Subscribe, SUBJECT);
    assert_eq!((gate.finished(), errors.take().len()), (vec![0, 1], 0));

    for number in 0..2 {
        for pulled in [&by_task, &by_thread] {
            let message = soon(pulled.next_message()).await.unwrap();
            assert_eq!(message.unwrap().into_payload(), number);
        }
    }
    let last = soon(by_task.next_message()).await.unwrap().unwrap_err();
    assert!(matches!(last.kind(), ErrorKind::Denied(_)));
    assert!(by_task.next_message().await.is_none());
    let taken =
        tokio::task::spawn_blocking(move || [(); 2].map(|()| by_thread.take_message(PATIENCE)));
    let taken = taken.await.unwrap();
    assert!(matches!(
        taken,
        [Err(TakeError::Denied(_)), Err(TakeError::Ended)]
    ));
}
