//! Single frames that go missing or come more than once.

use ackline::Event;

use crate::{
    fixture::*,
    support::{Fate, round_trip, soon, until},
};

#[tokio::test]
async fn the_first_message_is_resent_until_it_is_answered() {
    let rig = Rig::start().await;
    let lost = rig.lose(Kind::Open, 0..3);
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    assert_eq!(lost.len(), 3);
}

#[tokio::test]
async fn a_lost_first_request_is_repeated() {
    let rig = Rig::start().await;
    let lost = rig.lose(Kind::Request, 0..1);
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    assert_eq!(lost.len(), 1);
}

#[tokio::test]
async fn lost_first_heartbeats_are_repeated() {
    let rig = Rig::start().await;
    let lost = rig.lose(Kind::Heartbeat, 0..2);
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    assert_eq!(lost.len(), 2);
}

#[tokio::test]
async fn lost_later_requests_do_not_stall_a_full_window() {
    let rig = Rig::start().await;
    let consumer = consumer(&rig.receiving).window(4).spawn().await.unwrap();
    let producer = rig.producer().await;
    transfer(&producer, &consumer, 0..10).await;
    let lost = rig.lose(Kind::Request, 0..6);
    transfer(&producer, &consumer, 10..100).await;
    assert_eq!(lost.len(), 6);
}

#[tokio::test]
async fn a_lost_last_message_is_repaired_with_no_further_send() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    let lost = rig.lose(Kind::Data, 0..1);
    transfer(&producer, &consumer, 10..11).await;
    assert_eq!((lost.len(), producer.status().resends), (1, 1));
}

#[tokio::test]
async fn a_lost_resent_message_is_asked_for_again() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    let lost = rig.lose(Kind::Data, 0..3);
    transfer(&producer, &consumer, 10..11).await;
    assert_eq!((lost.len(), producer.status().resends), (3, 3));
}

#[tokio::test]
async fn a_lost_resend_is_repeated() {
    let rig = Rig::start().await;
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..10).await;
    let mut to_lose = vec![Kind::Resend, Kind::Resend, Kind::Data];
    let lost = Log::default();
    let record = lost.sink();
    rig.proxy.set_rule(move |_, frame| {
        let kind = to_lose.pop_if(|kind| kind.matches(frame));
        kind.map(&record).map_or(Fate::Pass, |()| Fate::Drop)
    });
    transfer(&producer, &consumer, 10..11).await;
    assert_eq!(lost.len(), 3);
}

#[tokio::test]
async fn one_gap_causes_one_resend_however_many_frames_follow_it() {
    let rig = Rig::start().await;
    let events = Log::default();
    let consumer = consumer(&rig.receiving).on_event(events.sink());
    let (producer, consumer) = (rig.producer().await, consumer.spawn().await.unwrap());
    transfer(&producer, &consumer, 0..10).await;

    rig.lose(Kind::Data, 0..1);
    let mut receipts = Vec::new();
    for number in 10..40 {
        receipts.push(send(&producer, number).await);
        round_trip(rig.sending.client().unwrap()).await;
    }
    expect(&mut consumer.deliveries(), 10..40).await;
    all_confirmed(receipts).await;

    assert_eq!(producer.status().resends, 1);
    assert_eq!(consumer.status().resends, 1);
    events
        .gets(|event| matches!(event, Event::Resend { from: 11, .. }))
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_clean_start_and_a_clean_run_cause_no_resend() {
    let rig = Rig::start().await;
    let resends = rig.watch(Kind::Resend);
    let (producer, consumer) = rig.flow().await;
    transfer(&producer, &consumer, 0..40_000).await;
    assert_eq!((resends.len(), consumer.status().duplicates), (0, 0));
}

#[tokio::test]
async fn frames_that_arrive_three_times_at_a_blocked_handler_are_delivered_once() {
    let rig = Rig::start().await;
    rig.proxy.set_rule(|_, _| Fate::Repeat(3));
    let consumer = consumer(&rig.receiving).window(50).spawn().await.unwrap();
    let producer = rig.producer().await;
    let mut deliveries = consumer.deliveries();
    let mut receipts = send_all(&producer, 0..50).await;
    let blocked = next(&mut deliveries).await;
    round_trip(rig.sending.client().unwrap()).await;
    round_trip(rig.receiving.client().unwrap()).await;
    assert_eq!(consumer.status().unconfirmed, 1, "the rest is not taken");
    assert_eq!(producer.status().demand, 0);

    blocked.confirm();
    let (more, ()) = tokio::join!(
        send_all(&producer, 50..500),
        expect(&mut deliveries, 1..500)
    );
    receipts.extend(more);
    all_confirmed(receipts).await;
    let status = consumer.status();
    assert_eq!((status.confirmed, status.resends), (500, 0));
    assert!(status.duplicates >= 2 * 49, "{status:?}");
}

#[tokio::test]
async fn a_new_producer_is_served_while_a_resend_from_another_is_awaited() {
    let rig = Rig::start().await;
    let (first, consumer) = rig.flow().await;
    transfer(&first, &consumer, 0..1).await;
    rig.lose(Kind::Data, 0..usize::MAX);
    let mut deliveries = consumer.deliveries();
    let stuck = send(&first, 1).await;
    let newcomer = async {
        until(|| consumer.status().resends > 0).await;
        let second = rig.producer().await;
        soon(send(&second, 100).await).await.unwrap();
    };
    tokio::join!(newcomer, expect(&mut deliveries, 100..101));

    rig.heal();
    expect(&mut deliveries, 1..2).await;
    soon(stuck).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_link_that_loses_a_tenth_of_all_frames_loses_no_message() {
    let rig = Rig::start().await;
    lose_at_random(&rig.proxy, 10);
    let consumer = consumer(&rig.receiving).window(32).spawn().await.unwrap();
    transfer(&rig.producer().await, &consumer, 0..3000).await;
    assert!(consumer.status().resends > 0);
}
