//! Names, settings, frames and payloads that cannot be used.

use std::{collections::BTreeMap, fmt::Debug, time::Duration};

use ackline::{
    ConsumerController, MessageId, Node, ProducerController, SpawnError, codec::Raw,
    consumer::ConsumerError,
};

use crate::{
    fixture::*,
    support::{Fate, round_trip, soon, until},
};

#[tokio::test]
async fn a_name_that_is_no_safe_subject_is_refused() {
    let node = Node::in_process();
    for name in [
        "",
        "a b",
        "a.*",
        ">",
        "a..b",
        "a\r\nPUB b 0",
        &"x".repeat(129),
    ] {
        let errors = [
            ProducerController::<u64>::builder(&node, name)
                .spawn()
                .await
                .err(),
            ConsumerController::<u64>::builder(&node, name)
                .spawn()
                .await
                .err(),
            producer(&node).producer_id(name).spawn().await.err(),
        ];
        for error in errors {
            assert!(
                matches!(error, Some(SpawnError::InvalidName(_))),
                "{name:?}"
            );
        }
        assert!(Node::builder().prefix(name).in_process().is_err());
    }
}

#[track_caller]
fn assert_refused(result: Result<impl Debug, SpawnError>, name: &str) {
    let error = result.unwrap_err();
    assert!(
        matches!(error, SpawnError::InvalidSetting { setting, .. } if setting == name),
        "{error}"
    );
}

#[tokio::test]
async fn a_setting_that_cannot_work_is_refused_by_name() {
    let node = Node::in_process();
    let (p, c) = (|| producer(&node), || consumer(&node));
    let second = Duration::from_secs(1);
    for (builder, setting) in [
        (p().heartbeat_interval(Duration::ZERO), "heartbeat_interval"),
        (p().heartbeat_interval(Duration::MAX), "heartbeat_interval"),
        (p().heartbeat_interval(second * 2), "liveness_timeout"),
        (p().liveness_timeout(Duration::MAX), "liveness_timeout"),
        (p().max_message_size(usize::MAX), "max_message_size"),
    ] {
        assert_refused(builder.spawn().await, setting);
    }
    for (builder, setting) in [
        (c().window(0), "window"),
        (c().window(65_537), "window"),
        (c().window_bytes(100), "window_bytes"),
        (c().window_bytes(usize::MAX), "window_bytes"),
        (c().max_message_size(usize::MAX), "max_message_size"),
        (c().liveness_timeout(Duration::ZERO), "liveness_timeout"),
        (c().concurrency(0), "concurrency"),
        (c().window(4).concurrency(5), "concurrency"),
        (c().retry_backoff(Duration::ZERO, second), "retry_backoff"),
        (c().retry_backoff(second * 2, second), "retry_backoff"),
        (c().max_attempts(0), "max_attempts"),
        (c().max_attempts(3), "max_attempts"),
        (
            c().concurrency(2).resume_after(MessageId::new(1, 1)),
            "resume_after",
        ),
    ] {
        assert_refused(builder.spawn().await, setting);
    }
}

#[tokio::test]
async fn foreign_truncated_and_newer_frames_are_counted_and_dropped() {
    let (rig, seen) = (Rig::start().await, Log::default());
    let record = seen.sink();
    rig.proxy.set_rule(move |subject, frame| {
        record((subject.to_owned(), frame.to_vec()));
        Fate::Pass
    });
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    let one_for_each_subject = BTreeMap::from_iter(seen.take());
    assert_eq!(one_for_each_subject.len(), 4);

    let (client, mut sent) = (rig.server.client().await, 0);
    for (subject, frame) in one_for_each_subject {
        let with = |index: usize, byte| [&frame[..index], &[byte], &frame[index + 1..]].concat();
        // Its fields claim to be 2^56 bytes long.
        let boastful = [&frame[..28], &[0xff; 7], &[0x7f]].concat();
        let others = [
            b"{\"hello\":1}".to_vec(),
            with(2, 2),
            with(3, 200),
            boastful,
        ];
        for bad in (0..frame.len())
            .map(|len| frame[..len].to_vec())
            .chain(others)
        {
            client.publish(subject.clone(), bad.into()).await.unwrap();
            sent += 1;
        }
    }
    round_trip(&client).await;

    transfer(&producer, &consumer, 10..20).await;
    until(|| producer.status().invalid_frames + consumer.status().invalid_frames == sent).await;
}

#[tokio::test]
async fn a_payload_that_does_not_decode_stops_the_flow_and_stays_unconfirmed() {
    let rig = Rig::start().await;
    let producer = ProducerController::builder_with_codec(&rig.sending, FLOW, Raw);
    let producer = producer.producer_id("till-1").spawn().await.unwrap();
    let strict = ConsumerController::<String>::builder_with_codec(&rig.receiving, FLOW, Raw);
    let strict = strict.spawn().await.unwrap();
    let payloads = [b"fine".to_vec(), vec![0xff], b"later".to_vec()];
    for payload in &payloads {
        drop(send(&producer, payload.clone()).await);
    }
    let mut deliveries = strict.deliveries();
    next(&mut deliveries).await.confirm();
    assert!(soon(deliveries.next()).await.is_none());

    let error = soon(strict.stopped()).await.unwrap_err();
    assert!(matches!(error, ConsumerError::Undecodable { .. }));
    let start = "flow orders: message 2 from producer till-1 does not decode";
    assert!(error.to_string().starts_with(start), "{error}");
    until(|| producer.status().confirmed == 1).await;

    let lenient = ConsumerController::<Vec<u8>>::builder_with_codec(&rig.receiving, FLOW, Raw);
    let mut deliveries = lenient.spawn().await.unwrap().deliveries();
    for payload in &payloads[1..] {
        let delivery = next(&mut deliveries).await;
        assert_eq!(&*delivery, payload);
        delivery.confirm();
    }
}
