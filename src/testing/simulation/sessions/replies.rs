//! Requests and their replies: what the random worlds must excuse or seldom reach, and bugs that they must catch.

use std::time::{Duration, Instant};

use super::{
    Habits, Workload, World, ms,
    seeded::{assert_caught, habits, pick},
};
use crate::{
    protocol::{
        recv::{MAX_REPLY_BACKLOG, ReceiveSettings},
        wire::{Body, Data, Frame, Heartbeat, ReplyCredit},
    },
    testing::simulation::replies::Asking,
};

fn world(seed: u64, ordered: bool, reply_len: fn(&mut fastrand::Rng) -> usize) -> World {
    let settings = ReceiveSettings {
        ordered,
        ..ReceiveSettings::default()
    };
    let mut world = World::new(Instant::now(), seed, settings);
    world.checker.replies.asking = Some(Asking::always(reply_len));
    world
}

fn durable(messages: u64) -> Workload {
    Workload {
        is_durable: true,
        ..Workload::of(messages)
    }
}

fn change_credit(frame: &mut Frame, change: fn(&mut ReplyCredit)) -> bool {
    if let Body::Data(Data { heard, .. }) | Body::Heartbeat(Heartbeat { heard, .. }) =
        &mut frame.body
    {
        heard.credit.iter_mut().for_each(change);
    }
    true
}

#[test]
fn a_producer_that_does_not_read_costs_little_and_holds_no_other_up() {
    for ordered in [true, false] {
        let mut world = world(1, ordered, |_| 1000);
        world.add_producer(Workload::of(200));
        world.add_producer(Workload::of(200));
        world.add_consumer(Habits::default());
        world.producers[0].set_reading(world.now, false);
        assert!(world.run_until(ms(20_000), |world| world.producers[1].is_done()));
        world.run_for(ms(20_000));
        let kept = world.checker.replies.outstanding(world.producers[0].epoch);
        assert!((1..=MAX_REPLY_BACKLOG / 1000 + 1).contains(&kept), "{kept}");
        world.producers[0].set_reading(world.now, true);
        world.finish();
    }
}

/// The checker allows no duplicate here.
#[test]
fn a_consumer_that_leaves_loses_no_reply_whether_or_not_its_producer_reads() {
    for seed in 0..100 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut world = world(seed, rng.bool(), |rng| rng.usize(..3000));
        (world.net.max_frame, world.net.faults.loss) = (2048, pick(rng, [0.0, 0.1]));
        world.add_producer(pick(rng, [Workload::of(40), durable(40)]));
        world.add_consumer(habits(rng, 16));
        assert!(world.run_until(ms(20_000), |world| !world.checker.handled.is_empty()));
        world.producers[0].set_reading(world.now, rng.bool());
        world.run_for(ms(pick(rng, [0, 3, 40])));
        world.consumers[0].shut_down(world.now);
        assert!(
            world.run_until(ms(20_000), |world| world.consumers.is_empty()),
            "{seed}"
        );
        assert_eq!(
            world.checker.replies.outstanding(world.producers[0].epoch),
            0,
            "{seed}"
        );
        world.producers[0].set_reading(world.now, true);
        world.add_consumer(Habits::default());
        world.finish();
    }
}

#[test]
fn a_crash_before_the_checkpoint_brings_the_replies_again_without_a_second_run() {
    let mut world = world(1, true, |_| 100);
    world.add_producer(durable(10));
    world.add_consumer(Habits::default());
    for _ in 0..3 {
        world.finish();
        world.producers[0].restart(world.now);
        assert!(!world.producers[0].is_done());
    }
    world.finish();
    assert_eq!(world.checker.handled.len(), 10);
    assert!(!world.is_released());
    assert!(world.run_until(ms(1000), World::is_released));
}

/// The store has the confirmation, so the next run has no cause to open that lane and end the old session.
#[test]
fn what_a_crashed_run_left_in_one_lane_does_not_hold_the_next_up_in_another() {
    let mut world = world(1, true, |_| MAX_REPLY_BACKLOG);
    world.net.rule = Some(Box::new(|frame| change_credit(frame, |it| it.released = 0)));
    world.add_producer(durable(1));
    world.add_consumer(Habits::default());
    world.finish();
    world.run_for(ms(1000));
    world.net.rule = None;
    let producer = &mut world.producers[0];
    (producer.lane, producer.workload.messages) = (1, 3);
    producer.restart(world.now);
    assert!(world.settle_within(Duration::from_secs(5)));
}

/// Their sessions would otherwise linger for an hour, each with all that it has in line.
#[test]
fn the_replies_to_producers_that_crashed_are_bounded() {
    let mut world = world(1, true, |_| 9 << 20);
    world.add_consumer(Habits::default());
    for _ in 0..10 {
        world.add_producer(Workload::of(1));
        world.producers[0].set_reading(world.now, false);
        world.run_for(ms(500));
        world.producers.clear();
    }
    world.run_for(ms(10_000));
    assert_eq!(world.checker.handled.len(), 10);
    assert_eq!(world.consumers[0].feed.intake.receivers.len(), 64 / 9);
}

#[test]
fn a_wrong_byte_in_a_reply_is_caught() {
    assert_caught("reply", true, |frame| {
        if let Body::Request(request) = &mut frame.body
            && let Some(piece) = request.replies.as_mut().filter(|it| it.bytes.len() > 500)
        {
            let mut bytes = piece.bytes.to_vec();
            bytes[500] ^= 1;
            piece.bytes = bytes.into();
        }
        true
    });
}

#[test]
fn confirming_a_request_ahead_of_its_reply_is_caught() {
    assert_caught("unanswered", false, |frame| {
        if let Body::Request(request) = &mut frame.body
            && request
                .replies
                .as_ref()
                .is_some_and(|it| it.bytes.len() > 100)
        {
            request.ack.confirmed_seq_nr += 1;
        }
        true
    });
}

#[test]
fn releasing_a_reply_before_the_store_knows_is_caught() {
    assert_caught("unanswered", true, |frame| {
        change_credit(frame, |it| it.released = it.received)
    });
}

#[test]
fn never_releasing_is_caught() {
    assert_caught("kept", true, |frame| {
        change_credit(frame, |it| it.released = 0)
    });
}

#[test]
fn never_going_back_after_a_gap_is_caught() {
    assert_caught("progress", false, |frame| {
        change_credit(frame, |it| it.round = 0)
    });
}

#[test]
fn a_clock_that_is_read_ahead_is_caught() {
    assert_caught("expired", true, |frame| {
        change_credit(frame, |it| it.clock_ms += 50)
    });
}
