//! Only a message that a handler began uses up an attempt.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use ackline::{Batch, ConsumerController, Delivery, Node};
use ractor::{Actor, ActorProcessingErr, ActorRef};

use crate::{fixture::*, patterns::*, support::soon};

/// Sends the numbers below `count`, waits for their ends, and returns the dead ones.
async fn run(flow: &Flow, count: u64) -> Vec<u64> {
    let producer = flow.producer().await;
    send_all(&producer, 0..count).await;
    soon(producer.shutdown(NEVER)).await.unwrap();
    flow.dead()
}

/// Each pattern, with a few messages and with ten times as many.
fn flows(max_attempts: u32) -> impl Iterator<Item = Flow> {
    let sizes = UNSHARDED
        .into_iter()
        .flat_map(|pattern| [(pattern, 8), (pattern, 80)]);
    sizes.map(move |(pattern, concurrency)| Flow {
        concurrency,
        max_attempts,
        ..Flow::new(pattern)
    })
}

#[tokio::test(start_paused = true)]
async fn what_waits_in_the_mailbox_of_an_actor_that_panics_keeps_its_attempts() {
    for flow in flows(1).chain(flows(3)) {
        let (begun, count) = (Log::default(), flow.concurrency as u64);
        let record = begun.sink();
        flow.serve(job(move |delivery: Delivery<u64>| {
            record((*delivery, delivery.attempt()));
            if *delivery == 0 {
                crash();
            }
            delivery.confirm();
        }))
        .await;
        assert_eq!(run(&flow, count).await, [0]);
        let mut begun = begun.take();
        begun.sort_unstable();
        let poison = (1..=flow.max_attempts).map(|attempt| (0, attempt));
        assert_eq!(
            begun,
            Vec::from_iter(poison.chain((1..count).map(|nr| (nr, 1))))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn when_wrap_takes_the_deliveries_apart_the_suspects_are_tried_alone() {
    for flow in flows(1).chain(flows(3)) {
        flow.serve(|delivery| {
            let (number, confirmer) = delivery.into_parts();
            Job::new(move || match number {
                0 | 5 => crash(),
                _ => confirmer.confirm(),
            })
        })
        .await;
        assert_eq!(run(&flow, flow.concurrency as u64).await, [0, 5]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_never_looks_still_runs_out_of_attempts() {
    for flow in flows(3).chain(ALL.map(Flow::new)) {
        flow.serve(job(drop)).await;
        assert_eq!(run(&flow, 4).await, [0, 1, 2, 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_panics_after_confirming_costs_the_next_message_nothing() {
    for pattern in ALL {
        let flow = Flow {
            max_attempts: 1,
            ..Flow::new(pattern)
        };
        flow.serve(job(|delivery: Delivery<u64>| {
            delivery.confirm();
            crash();
        }))
        .await;
        assert_eq!(run(&flow, 20).await, [0; 0], "{pattern:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn nor_does_it_cost_a_message_that_is_left_in_a_mailbox_again_and_again() {
    for flow in flows(1).chain(UNSHARDED.map(Flow::new)) {
        let flow = Flow {
            max_attempts: 1,
            ..flow
        };
        // It leaves a whole batch unread, and then its messages as they come one by one.
        flow.serve_batches(
            4,
            job(|batch: Batch<u64>| {
                batch.confirm();
                crash();
            }),
        )
        .await;
        assert_eq!(run(&flow, 200).await, [0; 0], "{:?}", flow.pattern);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_ends_each_actor_that_keeps_it_unread_runs_out_of_attempts() {
    for pattern in ALL {
        let flow = Flow {
            max_attempts: 2,
            ..Flow::new(pattern)
        };
        flow.serve(|delivery| match *delivery {
            7 => Job::awaiting(async move |myself| {
                // With the mailbox, it goes as the actor's state would.
                myself.stop(None);
                let _ = myself.cast(Job::new(move || drop(delivery)));
            }),
            _ => Job::new(move || delivery.confirm()),
        })
        .await;
        assert_eq!(run(&flow, 200).await, [7], "{pattern:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_fails_takes_no_neighbour_to_the_dead_letters() {
    let whole = |batch: Batch<u64>| match batch.contains(&3) {
        true => crash(),
        false => batch.confirm(),
    };
    fn one(delivery: Delivery<u64>) {
        match *delivery {
            3 => crash(),
            _ => delivery.confirm(),
        }
    }
    let each = |batch: Batch<u64>| batch.into_iter().for_each(one);
    let collected = |batch: Batch<u64>| Vec::from_iter(batch).into_iter().for_each(one);
    for handle in [whole, each, collected] {
        for flow in flows(1) {
            flow.serve_batches(10, job(handle)).await;
            assert_eq!(run(&flow, 200).await, [3]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_waits_in_a_streams_own_queue_keeps_its_attempts() {
    for flow in flows(1) {
        let mut deliveries = flow.consumer().await.deliveries();
        tokio::spawn(async move {
            loop {
                let mut queue = vec![next(&mut deliveries).await];
                let more = Duration::from_millis(5);
                while let Ok(Some(delivery)) = tokio::time::timeout(more, deliveries.next()).await {
                    queue.push(delivery);
                }
                let good = queue.into_iter().take_while(|delivery| **delivery != 0);
                good.for_each(Delivery::confirm);
            }
        });
        assert_eq!(run(&flow, 8).await, [0]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_suspect_does_not_keep_the_other_places_idle_beside_a_long_job() {
    for flow in flows(3) {
        let (kept, drops) = (Log::default(), AtomicU32::new(0));
        let keep = kept.sink();
        flow.serve(move |delivery| match *delivery {
            0 => Job::new({
                keep(delivery);
                || {}
            }),
            1 if drops.fetch_add(1, Ordering::Relaxed) < 2 => Job::new(move || drop(delivery)),
            _ => Job::new(move || delivery.confirm()),
        })
        .await;
        let producer = flow.producer().await;
        let receipts = send_all(&producer, 0..200).await;
        all_confirmed(receipts.into_iter().skip(1).collect::<Vec<_>>()).await;
        assert_eq!((kept.len(), flow.dead()), (1, vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_settles_only_full_groups_goes_on_after_it_has_failed_on_some() {
    for flow in flows(3) {
        let (size, group, failures) = (flow.concurrency, Log::default(), AtomicU32::new(0));
        let gather = group.sink();
        flow.serve(job(move |delivery: Delivery<u64>| {
            gather(delivery);
            if group.len() == size {
                let all = group.take();
                if failures.fetch_add(1, Ordering::Relaxed) >= 2 {
                    all.into_iter().for_each(Delivery::confirm);
                }
            }
        }))
        .await;
        assert_eq!(run(&flow, size as u64 * 3).await, [0; 0]);
    }
}

/// Asks for deliveries, and then finds that its database is away.
struct Unready;

#[ractor::actor(message = Job, arguments = ConsumerController<u64>)]
impl Unready {
    async fn pre_start(
        &self,
        myself: ActorRef<Job>,
        consumer: ConsumerController<u64>,
    ) -> Result<(), ActorProcessingErr> {
        consumer.start(myself, job(Delivery::confirm));
        tokio::time::sleep(Duration::from_secs(1)).await;
        Err("no database".into())
    }

    async fn handle(&self, _: ActorRef<Job>, _: Job, _: &mut ()) -> Result<(), ActorProcessingErr> {
        unreachable!("it never starts")
    }
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_keeps_failing_to_start_uses_up_no_attempt() {
    let node = Node::in_process();
    let consumer = consumer(&node)
        .max_attempts(1)
        .dead_letters(|_| async { Ok(()) });
    let consumer = consumer.spawn().await.unwrap();
    let receipts = send_all(&producer(&node).spawn().await.unwrap(), 0..3).await;
    for _ in 0..10 {
        Actor::spawn(None, Unready, consumer.clone())
            .await
            .unwrap_err();
    }
    expect(&mut consumer.deliveries(), 0..3).await;
    all_confirmed(receipts).await;
}
