//! Scripted faults and time limits of the point-to-point flow.

use std::{
    cell::RefCell,
    rc::Rc,
    time::{Duration, Instant},
};

use super::{Habits, Workload, World, ms};
use crate::{
    Event,
    protocol::{
        Custody, Destination, SequenceId, Ticket, Transmit,
        recv::ReceiveSettings,
        wire::{Body, RunId},
    },
};

fn pair(workload: Workload, habits: Habits) -> (World, RunId) {
    let mut world = World::new(
        Instant::now(),
        1,
        ReceiveSettings {
            window: 100,
            ..ReceiveSettings::default()
        },
    );
    world.add_producer(workload);
    let consumer = world.add_consumer(habits);
    (world, consumer)
}

fn trickle(messages: u64) -> (World, RunId) {
    pair(
        Workload {
            messages,
            pause: ms(2),
            large: 0,
            is_durable: false,
        },
        Habits::default(),
    )
}

fn count(events: &[Event], picks: fn(&Event) -> bool) -> usize {
    events.iter().filter(|event| picks(event)).count()
}

#[test]
fn a_clean_run_resends_nothing_and_never_runs_dry() {
    let (mut world, _) = pair(
        Workload::of(1000),
        Habits {
            duration: |_| ms(1),
            ..Habits::default()
        },
    );
    world.finish();
    let status = world.consumers[0].feed.intake.status(world.now);
    assert_eq!(
        (status.confirmed, status.resends, status.duplicates),
        (1000, 0, 0)
    );
    assert!(
        world.elapsed() < ms(1010),
        "the handler waited: {:?}",
        world.elapsed()
    );
}

#[test]
fn the_loss_of_any_one_frame_is_repaired_within_250_ms() {
    let (mut clean, _) = trickle(20);
    clean.finish();
    for nth in 1..=clean.net.sent as usize {
        let (mut world, _) = trickle(20);
        world.net.lose(nth, |_| true);
        world.finish();
        assert_eq!(world.checker.handled.len(), 20);
        assert!(world.elapsed() < clean.elapsed() + ms(250), "frame {nth}");
    }
}

#[test]
fn a_lost_message_after_a_long_silence_is_repaired_within_250_ms() {
    let (mut world, _) = pair(
        Workload {
            messages: 2,
            pause: ms(60_000),
            large: 0,
            is_durable: false,
        },
        Habits::default(),
    );
    world.net.lose(1, |body| matches!(body, Body::Data(_)));
    world.finish();
    assert_eq!(world.producers[0].out.status.resends, 1);
    assert!(world.elapsed() < ms(60_250));
}

#[test]
fn one_gap_causes_one_resend_however_many_frames_follow_it() {
    let (mut world, _) = trickle(200);
    world.net.latency = ms(30);
    world.net.lose(50, |body| matches!(body, Body::Data(_)));
    world.finish();
    assert_eq!(world.producers[0].out.status.resends, 1);
}

#[test]
fn a_lost_resend_and_a_lost_resent_message_are_repaired() {
    let (mut world, _) = trickle(10);
    let mut losses = [(false, 0), (true, 0), (false, 1)].into_iter().peekable();
    world.net.rule = Some(Box::new(move |frame| {
        let kind = match &frame.body {
            Body::Data(data) if data.first_seq_nr > 4 => (false, data.heard.round),
            Body::Resend(_) => (true, 0),
            _ => return true,
        };
        losses.next_if_eq(&kind).is_none()
    }));
    world.finish();
    assert_eq!(world.producers[0].out.status.resends, 2);
}

#[test]
fn an_hour_in_the_handler_is_no_loss_of_contact() {
    let slow = Habits {
        duration: |nr| ms(if nr == 2 { 3_600_000 } else { 0 }),
        ..Habits::default()
    };
    let (mut world, _) = pair(
        Workload {
            messages: 90,
            pause: ms(50),
            large: 0,
            is_durable: false,
        },
        slow,
    );
    world.finish();
    assert_eq!(world.producers[0].out.events.len(), 1);
    assert_eq!(world.consumers[0].feed.intake.out.events.len(), 1);
}

#[test]
fn an_idle_flow_backs_off_to_a_heartbeat_every_ten_seconds() {
    let (mut world, _) = trickle(1);
    world.run_for(Duration::from_secs(20));
    let before = world.net.sent;
    world.run_for(Duration::from_secs(1000));
    let beats = (world.net.sent - before) / 2;
    assert!((100..=115).contains(&beats), "{beats}");
    assert_eq!(
        world.consumers[0].feed.intake.status(world.now).peers.len(),
        1
    );
}

#[test]
fn quiet_sessions_share_a_heartbeat_and_each_recovers_soon_from_an_outage() {
    let seconds = Duration::from_secs;
    for start in 0..20 {
        let (mut world, consumer) = trickle(1);
        for _ in 1..20 {
            world.add_producer(Workload::of(1));
        }
        world.run_for(seconds(30));
        let before = world.net.sent;
        world.run_for(seconds(1000) + ms(500) * start);
        let beats = (world.net.sent - before) / 2;
        assert!(
            beats < 400,
            "{beats}, where each on its own would make 2,100"
        );
        let is_lost = |event: &Event| matches!(event, Event::PeerLost { .. });
        assert_eq!(
            count(&world.consumers[0].feed.intake.out.events, is_lost),
            0
        );

        world.net.cut_off(consumer, world.now + seconds(5));
        world.run_for(seconds(20));
        for producer in &world.producers {
            assert!(!producer.out.events.last().is_some_and(is_lost), "{start}");
        }
        let mut receivers = world.consumers[0].feed.intake.receivers.iter();
        assert!(receivers.all(|receiver| receiver.lost_since().is_none()));
    }
}

#[test]
fn both_sides_report_a_partition_and_recover_from_it() {
    let (mut world, consumer) = trickle(500);
    world.run_for(ms(100));
    world.net.cut_off(consumer, world.now + ms(10_000));
    world.run_for(ms(3200));
    let is_lost = |event: &Event| matches!(event, Event::PeerLost { .. });
    assert_eq!(count(&world.producers[0].out.events, is_lost), 1);
    assert_eq!(
        count(&world.consumers[0].feed.intake.out.events, is_lost),
        1
    );
    world.finish();
    assert_eq!(
        count(&world.producers[0].out.events, |event| matches!(
            event,
            Event::Connected { .. }
        )),
        2
    );
}

#[test]
fn a_replacement_gets_the_unconfirmed_within_a_second_of_starting() {
    for pause in [0, 100, 400, 2000, 30_000] {
        let (mut world, consumer) = pair(
            Workload::of(50),
            Habits {
                duration: |_| ms(10),
                ..Habits::default()
            },
        );
        world.run_for(ms(200));
        world.kill_consumer(consumer);
        world.run_for(ms(pause));
        world.add_consumer(Habits::default());
        assert!(world.settle_within(ms(1000)), "after {pause} ms");
    }
}

#[test]
fn a_standby_takes_over_only_after_the_liveness_timeout() {
    let (mut world, first) = trickle(5000);
    world.run_for(ms(100));
    let standby = world.add_consumer(Habits::default());
    world.run_for(ms(2000));
    world.net.cut_off(first, world.now + ms(2000));
    world.run_for(ms(3000));
    let has_taken_over = |world: &World| {
        world
            .checker
            .handled
            .last()
            .is_some_and(|handled| handled.1 == standby)
    };
    assert!(!has_taken_over(&world));
    world.kill_consumer(first);
    assert!(world.run_until(ms(3100), has_taken_over));
    world.finish();
}

#[test]
fn a_producer_that_was_cut_off_goes_back_to_its_consumer_and_not_the_standby() {
    let (mut world, first) = trickle(500);
    world.run_for(ms(100));
    world.add_consumer(Habits::default());
    world.run_for(ms(500));
    world
        .net
        .cut_off(world.producers[0].run, world.now + ms(20_000));
    world.net.cut_off(first, world.now + ms(21_000));
    world.finish();
    assert!(
        world
            .checker
            .handled
            .iter()
            .all(|handled| handled.1 == first)
    );
}

#[test]
fn an_open_that_reaches_two_consumers_is_delivered_by_one() {
    for seed in 0..20 {
        let mut world = World::new(Instant::now(), seed, ReceiveSettings::default());
        world.net.latency = ms(100);
        world.add_producer(Workload::of(3));
        world.add_consumer(Habits::default());
        world.add_consumer(Habits::default());
        world.finish();
        world.run_for(ms(10_000));
        assert_eq!(world.checker.handled.len(), 3);
    }
}

#[test]
fn a_pending_limit_of_8_shrinks_the_window_which_then_grows_back() {
    let slow_at_first = Habits {
        duration: |nr| ms(if nr < 200 { 10 } else { 0 }),
        ..Habits::default()
    };
    let (mut world, _) = pair(
        Workload {
            messages: 3000,
            pause: ms(1),
            large: 0,
            is_durable: false,
        },
        slow_at_first,
    );
    world.net.pending_limit = 8;
    assert!(world.run_until(ms(2000), |world| {
        world.consumers[0].feed.intake.status(world.now).window <= 25
    }));
    world.finish();
    let status = world.consumers[0].feed.intake.status(world.now);
    assert_eq!(status.window, 100);
    assert!(status.resends < 20, "{status:?}");
}

#[test]
fn a_graceful_stop_during_a_long_outage_still_gets_its_last_ack_out() {
    for stop_after in [1000, 8050] {
        let (mut world, consumer) = pair(
            Workload::of(20),
            Habits {
                duration: |_| ms(10),
                ..Habits::default()
            },
        );
        world.run_for(ms(50));
        world.net.cut_off(consumer, world.now + ms(8000));
        world
            .net
            .cut_off(world.producers[0].run, world.now + ms(8500));
        world.run_for(ms(stop_after));
        world.consumers[0].shut_down(world.now);
        world.add_consumer(Habits::default());
        world.finish();
        assert_eq!(world.checker.handled.len(), 20);
    }
}

#[test]
fn a_producer_that_died_long_ago_does_not_delay_a_close() {
    let (mut world, _) = trickle(5);
    world.finish();
    world.producers.clear();
    world.run_for(ms(20_000));
    world.consumers[0].shut_down(world.now);
    assert!(world.run_until(ms(10), |world| world.consumers.is_empty()));
}

#[test]
fn a_graceful_stop_outwaits_a_producer_that_is_out_of_reach() {
    for (stop_after, outage) in [(100, 5000), (6000, 10_000), (100, 100_000)] {
        let slow = Habits {
            duration: |_| ms(10),
            ..Habits::default()
        };
        let (mut world, _) = pair(Workload::of(20), slow);
        world.run_for(ms(50));
        world
            .net
            .cut_off(world.producers[0].run, world.now + ms(outage));
        world.run_for(ms(stop_after));
        world.consumers[0].shut_down(world.now);
        world.add_consumer(Habits::default());
        world.finish();
        assert_eq!(world.checker.handled.len(), 20);
    }
}

#[test]
fn silence_after_a_slow_message_loses_no_peer_even_if_old_frames_arrive_in_it() {
    let durations: [fn(u64) -> Duration; 3] = [|_| ms(1), |_| ms(1000), |_| ms(10_000)];
    for duration in durations {
        let (mut world, _) = pair(
            Workload::of(3),
            Habits {
                duration,
                ..Habits::default()
            },
        );
        let sent = Rc::new(RefCell::new(Vec::new()));
        let record = sent.clone();
        world.net.rule = Some(Box::new(move |frame| {
            record.borrow_mut().push(frame.clone());
            true
        }));
        world.finish();
        world.run_for(ms(30_000));
        let old = sent
            .borrow()
            .iter()
            .find(|frame| matches!(frame.body, Body::Heartbeat(_)))
            .cloned();
        let (to, frame) = (
            Destination::Consumer(world.consumers[0].run),
            old.unwrap().encode(),
        );
        for _ in 0..5 {
            let frame = frame.clone();
            world.consumers[0].handle_arrival(world.now, &Transmit { to, frame });
            world.run_for(ms(7000));
        }
        let events = &world.consumers[0].feed.intake.out.events;
        assert!(
            matches!(events[..], [Event::Connected { .. }]),
            "{events:?}"
        );
    }
}

#[test]
fn a_session_that_sleeps_through_an_outage_counts_silence_from_its_end() {
    let mut world = World::new(Instant::now(), 1, ReceiveSettings::default());
    world.add_producer(Workload::of(1));
    world.add_consumer(Habits {
        duration: |_| ms(1_000_000),
        ..Habits::default()
    });
    world.run_for(ms(100));
    let (epoch, intake) = (
        world.producers[0].epoch,
        &mut world.consumers[0].feed.intake,
    );
    for (after, connected) in [(4000, false), (9000, true)] {
        intake.handle_time(world.now + ms(after), connected);
        while intake
            .poll_transmit(world.now + ms(after), 1 << 20)
            .is_some()
        {}
    }
    let sequence_id = SequenceId { epoch, lane: 0 };
    let custody = |after| {
        intake.custody(
            world.now + ms(after),
            true,
            Ticket {
                sequence_id,
                number: 1,
            },
        )
    };
    assert!([38_000, 40_000].map(custody) == [Custody::InDoubt, Custody::Ours]);
}
