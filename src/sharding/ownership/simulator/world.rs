//! The simulated nodes, their clocks and their store.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::sharding::ownership::{Address, Claim, Entry, Ownership, Request};

pub(super) const SHARDS: u32 = 16;
pub(super) const LEASE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bug {
    IgnoreTerm,
    ReleaseEarly,
    UncheckedWrites,
}

#[derive(Debug, Default)]
pub(super) struct Faults {
    /// Of requests, replies and announcements.
    pub(super) loss: f64,
    stale_reads: f64,
    long_delays: f64,
    /// How far the clock of a node that joins may be off in rate.
    skew: f64,
}

impl Faults {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let mut up_to = |most| rng.f64().powi(2) * most;
        Self {
            loss: up_to(0.4),
            stale_reads: up_to(0.5),
            long_delays: up_to(0.2),
            skew: 0.05,
        }
    }
}

enum Event {
    Wake,
    Arrive(Request),
    Reply(Request, Option<Entry>),
    Announce(u64),
    Drained(u32, u64),
}

struct Node {
    ownership: Ownership,
    origin: Instant,
    rate: f64,
    paused_until: Duration,
    cut_until: Duration,
    wake: Option<Duration>,
    /// The token of each shard that has entities, and whether they are stopping.
    active: BTreeMap<u32, (u64, bool)>,
}

impl Node {
    fn clock(&self, time: Duration) -> Instant {
        self.origin + time.mul_f64(self.rate)
    }

    fn may_run(&self, time: Duration) -> bool {
        let term = self.ownership.term();
        term.is_some_and(|term| self.clock(time) < term.cut_off)
    }
}

pub(super) struct World {
    pub(super) rng: Rng,
    pub(super) faults: Faults,
    pub(super) bug: Option<Bug>,
    pub(super) starts: u32,
    pub(super) requests: usize,
    time: Duration,
    events: BTreeMap<(Duration, u64), (usize, Event)>,
    /// Numbers both events and revisions.
    serial: u64,
    nodes: Vec<Option<Node>>,
    history: BTreeMap<Address, Vec<Entry>>,
    tokens: [u64; SHARDS as usize],
    late: Vec<Request>,
}

impl World {
    pub(super) fn new(seed: u64, members: usize) -> Self {
        let mut world = Self {
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            bug: None,
            starts: 0,
            requests: 0,
            time: Duration::ZERO,
            events: BTreeMap::new(),
            serial: 0,
            nodes: Vec::new(),
            history: BTreeMap::new(),
            tokens: Default::default(),
            late: Vec::new(),
        };
        (0..members).for_each(|_| world.join());
        world
    }

    pub(super) fn join(&mut self) {
        let origin = Instant::now() + Duration::from_secs(self.rng.u64(..1000));
        let rate = 1.0 + self.faults.skew * if self.rng.bool() { 1.0 } else { -1.0 };
        let now = origin + self.time.mul_f64(rate);
        self.nodes.push(Some(Node {
            ownership: Ownership::new(now, SHARDS, LEASE, self.rng.u64(..)),
            origin,
            rate,
            paused_until: Duration::ZERO,
            cut_until: Duration::ZERO,
            wake: None,
            active: BTreeMap::new(),
        }));
        self.schedule(Duration::ZERO, self.nodes.len() - 1, Event::Wake);
    }

    pub(super) fn leave(&mut self, index: usize) {
        if let Some(node) = &mut self.nodes[index] {
            node.ownership.leave();
            self.schedule(Duration::ZERO, index, Event::Wake);
        }
    }

    pub(super) fn crash(&mut self, index: usize) {
        self.nodes[index] = None;
    }

    pub(super) fn wipe(&mut self, lost: impl Fn(Address) -> bool) {
        self.history.retain(|&address, _| !lost(address));
        // Only survivors remember how far the tokens had come.
        if self.nodes.iter().all(Option::is_none) {
            self.tokens.fill(0);
        }
    }

    pub(super) fn disturb(&mut self) {
        let index = self.rng.usize(..self.nodes.len());
        let until = self.time + LEASE.mul_f64(self.rng.f64() * 2.5);
        match (self.rng.u8(..7), &mut self.nodes[index]) {
            (0, _) | (_, None) => self.join(),
            (1, _) => self.leave(index),
            (2, _) => self.crash(index),
            (3 | 4, Some(node)) => node.paused_until = until,
            (_, Some(node)) => node.cut_until = until,
        }
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.time + span;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), (index, event)) = next.remove_entry();
            self.time = time;
            self.handle(index, event);
            self.owners();
        }
        self.time = end;
    }

    /// Who could run a handler for each shard at this moment, were it not paused.
    pub(super) fn owners(&self) -> [Option<usize>; SHARDS as usize] {
        let mut owners = [None; SHARDS as usize];
        for (index, node) in self.nodes.iter().enumerate() {
            let running = |n: &&Node| n.may_run(self.time) || self.bug == Some(Bug::IgnoreTerm);
            for &shard in node.iter().filter(running).flat_map(|n| n.active.keys()) {
                let other = owners[shard as usize].replace(index);
                assert_eq!(
                    other, None,
                    "{index} also owns shard {shard} at {:?}",
                    self.time
                );
            }
        }
        owners
    }

    pub(super) fn assert_spread_evenly(&self) {
        let owners = self.owners();
        assert!(owners.iter().all(Option::is_some), "{owners:?}");
        let nodes = self.nodes.iter().flatten();
        let counts: Vec<_> = nodes.map(|node| node.active.len()).collect();
        let (fewest, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
        assert!(most - fewest <= 1, "{counts:?}");
    }

    fn schedule(&mut self, delay: Duration, index: usize, event: Event) {
        self.serial += 1;
        self.events
            .insert((self.time + delay, self.serial), (index, event));
    }

    fn delay(&mut self) -> Duration {
        let long = self.rng.f64() < self.faults.long_delays;
        let most = if long {
            LEASE * 2
        } else {
            Duration::from_millis(2)
        };
        most.mul_f64(self.rng.f64())
    }

    fn is_lost(&mut self, index: usize) -> bool {
        let cut = self.nodes[index]
            .as_ref()
            .is_some_and(|node| self.time < node.cut_until);
        cut || self.rng.f64() < self.faults.loss
    }

    fn handle(&mut self, index: usize, event: Event) {
        if let Event::Arrive(request) = event {
            return self.serve(index, request);
        }
        let Some(mut node) = self.nodes[index].take() else {
            return;
        };
        if self.time < node.paused_until {
            self.schedule(node.paused_until - self.time, index, event);
            return self.nodes[index] = Some(node);
        }
        let now = node.clock(self.time);
        match event {
            Event::Reply(request, entry) => {
                node.ownership.handle_reply(now, &request, entry).unwrap();
            }
            Event::Announce(revision) => {
                node.ownership.handle_announcement(now, revision);
            }
            Event::Drained(shard, token) => {
                if node.active.get(&shard) == Some(&(token, true)) {
                    node.active.remove(&shard);
                }
                node.ownership.release(shard, token);
            }
            Event::Wake | Event::Arrive(_) => drop(node.wake.take_if(|wake| *wake <= self.time)),
        }
        self.reconcile(index, &mut node);
        while let Some(request) = node.ownership.poll_request(now) {
            self.requests += 1;
            let delay = self.delay();
            self.schedule(delay, index, Event::Arrive(request));
        }
        if let Some(wake) = node.ownership.next_wake(now) {
            assert!(wake > now, "a busy loop");
            let delay = (wake - now).div_f64(node.rate) + Duration::from_micros(1);
            if node
                .wake
                .is_none_or(|set| self.time + delay + Duration::from_micros(1) < set)
            {
                node.wake = Some(self.time + delay);
                self.schedule(delay, index, Event::Wake);
            }
        }
        self.nodes[index] = Some(node).filter(|node| !node.ownership.has_left());
    }

    /// Starts and stops shards as a region does.
    fn reconcile(&mut self, index: usize, node: &mut Node) {
        let term = node.ownership.term();
        let heeds_term = self.bug != Some(Bug::IgnoreTerm);
        let serving = term.is_some_and(|t| node.clock(self.time) < t.serve_until || !heeds_term);
        for shard in 0..SHARDS {
            let claim = node.ownership.claim(shard);
            match (node.active.get(&shard).copied(), claim) {
                (None, Claim::Owned(token)) if serving => {
                    let last = std::mem::replace(&mut self.tokens[shard as usize], token);
                    assert!(token > last, "shard {shard} has token {token} after {last}");
                    node.active.insert(shard, (token, false));
                    self.starts += 1;
                }
                (None, Claim::Wanted(token)) => node.ownership.release(shard, token),
                (None, _) => {}
                (Some((token, _)), _) if heeds_term && !node.may_run(self.time) => {
                    node.active.remove(&shard);
                    node.ownership.release(shard, token);
                }
                (Some((token, false)), _) if claim != Claim::Owned(token) || !serving => {
                    node.active.insert(shard, (token, true));
                    let delay = self.delay();
                    self.schedule(delay, index, Event::Drained(shard, token));
                    if self.bug == Some(Bug::ReleaseEarly) {
                        node.ownership.release(shard, token);
                    }
                }
                (Some(_), _) => {}
            }
        }
    }

    fn serve(&mut self, index: usize, request: Request) {
        let mut entry = None;
        if !self.is_lost(index) {
            entry = self.apply(&request);
        }
        let mut delay = self.delay();
        if self.is_lost(index) {
            (entry, delay) = (None, LEASE / 4);
        }
        if let (Address::Table, Some(_), Some(entry)) = (request.address, &request.write, &entry) {
            for peer in 0..self.nodes.len() {
                if !self.is_lost(peer) {
                    self.schedule(delay, peer, Event::Announce(entry.revision));
                }
            }
        }
        // The node gives up on a write that is still on its way, and that lands later.
        if request.write.is_some() && entry.is_none() && self.rng.f64() < self.faults.long_delays {
            self.late.push(request.clone());
        } else if let Some(late) = self.late.pop_if(|_| self.rng.u8(..8) == 0) {
            self.apply(&late);
        }
        self.schedule(delay, index, Event::Reply(request, entry));
    }

    fn apply(&mut self, request: &Request) -> Option<Entry> {
        let history = self.history.entry(request.address);
        let history = history.or_insert_with(|| vec![Entry::default()]);
        let Some(write) = &request.write else {
            let stale = self.rng.f64() < self.faults.stale_reads;
            let age = if stale {
                self.rng.usize(..history.len().min(12))
            } else {
                0
            };
            return history.iter().nth_back(age).cloned();
        };
        if history.last()?.revision != write.revision && self.bug != Some(Bug::UncheckedWrites) {
            return None;
        }
        self.serial += 1;
        history.push(Entry {
            revision: self.serial,
            value: write.value.clone(),
        });
        history.last().cloned()
    }
}
