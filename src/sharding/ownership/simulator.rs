//! Runs members against a faulty store on a virtual clock, and checks that no shard ever has two owners.
//!
//! `ACKLINE_SEED` replays one seed, and `ACKLINE_SEEDS` sets how many are run.

mod world;

use std::{panic::catch_unwind, time::Duration};

use world::{Bug, Faults, LEASE, SHARDS, World};

const SECOND: Duration = Duration::from_secs(1);

fn run(seed: u64, bug: Option<Bug>) {
    let mut world = World::new(seed, 3);
    world.bug = bug;
    world.faults = Faults::random(&mut world.rng);
    for _ in 0..12 {
        world.disturb();
        let pause = SECOND.mul_f64(world.rng.f64().powi(2) * 8.0);
        world.run_for(pause);
    }
    world.faults = Faults::default();
    world.join();
    world.run_for(LEASE * 6);
    world.assert_spread_evenly();
}

#[test]
fn no_shard_has_two_owners_and_all_are_served_after_healing() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let all = 0..number("ACKLINE_SEEDS").unwrap_or(150);
    for seed in number("ACKLINE_SEED").map_or(all, |seed| seed..seed + 1) {
        assert!(
            catch_unwind(|| run(seed, None)).is_ok(),
            "ACKLINE_SEED={seed}"
        );
    }
}

#[test]
fn planted_bugs_are_caught() {
    for bug in [Bug::IgnoreTerm, Bug::ReleaseEarly, Bug::UncheckedWrites] {
        let caught = |seed| catch_unwind(|| run(seed, Some(bug))).is_err();
        assert!((0..300).any(caught), "{bug:?}");
    }
}

fn settled(seed: u64, members: usize) -> World {
    let mut world = World::new(seed, members);
    let time = LEASE + SECOND.mul_f64(world.rng.f64());
    world.run_for(time);
    world.assert_spread_evenly();
    world
}

#[test]
fn a_join_and_a_leave_move_the_fewest_shards_and_wait_for_no_timer() {
    let mut world = settled(1, 4);
    let before = world.starts;
    world.join();
    world.run_for(SECOND / 10);
    world.assert_spread_evenly();
    assert_eq!(world.starts - before, SHARDS / 5);

    world.leave(4);
    world.run_for(SECOND / 10);
    world.assert_spread_evenly();
    assert_eq!(world.starts - before, SHARDS / 5 * 2);
}

#[test]
fn crashed_members_are_replaced_within_the_lease_and_a_bit() {
    for seed in 0..20 {
        let mut world = settled(seed, 5);
        (0..=seed as usize % 4).for_each(|node| world.crash(node));
        world.run_for(LEASE + SECOND * 6 / 10);
        world.assert_spread_evenly();
    }
}

#[test]
fn a_newcomer_replaces_a_whole_dead_cluster_in_one_lease() {
    let mut world = settled(1, 14);
    (0..14).for_each(|node| world.crash(node));
    world.join();
    world.run_for(LEASE + SECOND / 10);
    world.assert_spread_evenly();
}

#[test]
fn an_outage_of_the_store_moves_no_shard() {
    for seed in 0..10 {
        let mut world = settled(seed, 4);
        let before = world.owners();
        world.faults.loss = 1.0;
        world.run_for(LEASE * 3);
        assert!(world.owners().iter().all(Option::is_none));
        world.faults.loss = 0.0;
        world.run_for(LEASE * 2);
        assert_eq!(world.owners(), before);
    }
}

#[test]
fn members_outlive_a_store_that_lost_its_data() {
    for seed in 0..10 {
        let mut world = settled(seed, 4);
        world.wipe(|_| true);
        world.run_for(LEASE * 3);
        world.assert_spread_evenly();
    }
}

#[test]
fn leases_that_outlived_their_table_do_not_lock_newcomers_out() {
    let mut world = settled(1, 4);
    (0..4).for_each(|node| world.crash(node));
    world.wipe(|address| address == super::Address::Table);
    world.join();
    world.run_for(SECOND);
    world
        .owners()
        .iter()
        .for_each(|owner| assert_eq!(*owner, Some(4)));
}

#[test]
fn the_load_on_the_store_per_member_does_not_grow_with_the_members() {
    let requests_each = |members| {
        let mut world = settled(1, members);
        let before = world.requests;
        world.run_for(LEASE);
        (world.requests - before) / members
    };
    assert!(requests_each(40) <= requests_each(6));
}
