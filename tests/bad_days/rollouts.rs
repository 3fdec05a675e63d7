//! Four regions that are replaced in turn, under traffic.

use std::{cell::Cell, collections::VecDeque, time::Duration};

use ackline::Node;
use tokio::time::sleep;

use crate::{
    app::{App, Host, KEYS, Pattern, deliver, producer, region, spread},
    scaled, secs,
    support::{Server, until},
};

struct Fleet<'a> {
    /// Without one, all share `node`.
    server: Option<&'a Server>,
    node: Node,
    app: App,
    /// The oldest first.
    hosts: VecDeque<Host>,
    /// How long the deploy waits between its steps.
    pause: Duration,
}

impl<'a> Fleet<'a> {
    async fn of_four(server: Option<&'a Server>, pause: Duration) -> Self {
        let node = match server {
            Some(server) => server.node().await,
            None => Node::in_process(),
        };
        let mut fleet = Self {
            server,
            node,
            app: App::healthy(),
            hosts: VecDeque::new(),
            pause,
        };
        for _ in 0..4 {
            fleet.start("1.9").await;
        }
        spread(&Vec::from_iter(&fleet.hosts)).await;
        fleet
    }

    async fn start(&mut self, version: &str) {
        let node = match self.server {
            Some(server) => server.node().await,
            None => self.node.clone(),
        };
        let host = self.app.host(region(&node).version(version)).await;
        self.hosts.push_back(host);
    }

    /// Replaces the `count` hosts from `first` on, and returns how many shards moved.
    async fn replace(&mut self, first: usize, count: usize, version: &str) -> usize {
        self.hosts.iter().for_each(|host| drop(host.events.take()));
        for _ in 0..count {
            self.start(version).await;
            sleep(self.pause).await;
            let old = self.hosts.remove(first).unwrap();
            old.shut_down().await;
            until(|| self.hosts.iter().map(Host::shards).sum::<usize>() == 64).await;
            sleep(self.pause).await;
            assert_eq!(
                old.acquired(),
                0,
                "shards moved onto a region that was to go"
            );
        }
        let moves = || self.hosts.iter().map(Host::acquired).sum();
        let is_even = || self.hosts.iter().all(|host| host.shards() == 16);
        until(|| is_even() && moves() >= 16 * count).await;
        moves()
    }

    /// Keeps all keys busy during `deploy`, and checks that each message ran once.
    async fn under_traffic(mut self, deploy: impl AsyncFnOnce(&mut Self)) {
        let (app, pause) = (self.app.clone(), self.pause / 4);
        let producer = producer(Pattern::Sharding, &self.node).await;
        let (is_done, mut sent) = (Cell::new(false), Vec::new());
        let traffic = async {
            for round in (0..).take_while(|_| !is_done.get()) {
                let numbers = round * KEYS..round * KEYS + scaled(200);
                deliver(&producer, numbers.clone()).await;
                sent.extend(numbers);
                sleep(pause).await;
            }
        };
        let deploy = async {
            deploy(&mut self).await;
            is_done.set(true);
        };
        tokio::join!(traffic, deploy);
        app.ran_once(sent);
    }
}

async fn there_and_back(fleet: &mut Fleet<'_>) {
    for version in ["1.10", "1.9"] {
        let moves = fleet.replace(0, 4, version).await;
        assert!(moves <= 72, "{moves} moves to {version}");
    }
}

#[tokio::test]
async fn a_hurried_rollout_and_its_rollback_move_each_shard_about_once() {
    let server = Server::start();
    let fleet = Fleet::of_four(Some(&server), Duration::ZERO).await;
    fleet.under_traffic(there_and_back).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_rollout_and_its_rollback_move_each_shard_about_once() {
    let fleet = Fleet::of_four(None, secs(20)).await;
    fleet.under_traffic(there_and_back).await;
}

#[tokio::test(start_paused = true)]
async fn a_rollback_from_half_way_moves_only_what_had_moved() {
    let fleet = Fleet::of_four(None, secs(10)).await;
    let deploy = async |fleet: &mut Fleet<'_>| {
        assert_eq!(fleet.replace(0, 2, "1.10").await, 32);
        let moves = fleet.replace(2, 2, "1.9").await;
        assert!(moves <= 40, "{moves} moves back");
    };
    fleet.under_traffic(deploy).await;
}

#[tokio::test(start_paused = true)]
async fn a_canary_that_stays_gets_its_share_in_the_end() {
    let mut fleet = Fleet::of_four(None, Duration::ZERO).await;
    fleet.start("1.10").await;
    sleep(secs(240)).await;
    assert_eq!(fleet.hosts[4].shards(), 0);
    sleep(secs(120)).await;
    assert!(fleet.hosts[4].shards() >= 12);
}
