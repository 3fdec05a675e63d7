//! A pool's workers: which have something to do, which ask for jobs, and which are silent.
//!
//! A worker is changed only through [`Workers::wake`]. Its place in the two rankings is brought up to date when one of
//! them is next read, so dealing it a thousand jobs moves it once.
//!
//! A worker that says that it is unfit is *passed over* while any other is fit, that is, neither unfit nor doubtful. It
//! then counts for no demand and gets no job, however busy the others are.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Index,
    time::{Duration, Instant},
};

use slab::Slab;

use crate::protocol::{Agenda, Message, ReadyQueue, earliest, send::Sender, wire::RunId};

#[derive(Debug)]
pub(super) struct Worker {
    pub(super) sender: Sender,
    /// It has been silent for so long that it gets no new jobs.
    doubtful: bool,
    /// It has spoken since it was last given a job, so it was alive to get that job.
    pub(super) has_answered: bool,
    pub(super) suspect: Option<u64>,
    /// How many had joined before it.
    seniority: u64,
    rank: Rank,
}

impl Worker {
    #[inline]
    pub(super) fn push(&mut self, job: Message) {
        self.has_answered = false;
        self.sender.push(job);
    }

    #[inline]
    pub(super) fn demand(&self) -> usize {
        if self.doubtful || self.sender.is_mid_message() {
            0
        } else {
            self.sender.demand()
        }
    }

    fn next_wake(&self, doubt: Duration) -> Option<Instant> {
        let silent_since = self.sender.unanswered_since().filter(|_| !self.doubtful);
        earliest([
            self.sender.next_wake(),
            silent_since.map(|since| since + doubt),
        ])
    }
}

/// What a worker was last ranked by.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Rank {
    load: usize,
    demand: usize,
    silent_since: Option<Instant>,
    is_unfit: bool,
    is_fit: bool,
}

#[derive(Debug)]
pub(super) struct Workers {
    all: Slab<Worker>,
    by_run: BTreeMap<RunId, usize>,
    agenda: Agenda,
    /// Changed since they were last ranked.
    unranked: ReadyQueue,
    joins: u64,
    /// Those with demand, the unfit last, by load and then by seniority. So one that was given up and is back comes last.
    asking: BTreeSet<(bool, usize, u64, usize)>,
    /// Those that owe an answer, by how long.
    silent: BTreeSet<(Instant, usize)>,
    /// Of those that do not say that they are unfit, and of those that do.
    demand: [usize; 2],
    fit: usize,
    /// The silence after which a worker gets no new jobs.
    doubt: Duration,
}

impl Workers {
    pub(super) fn new(doubt: Duration) -> Self {
        Self {
            all: Slab::new(),
            by_run: BTreeMap::new(),
            agenda: Agenda::default(),
            unranked: ReadyQueue::default(),
            joins: 0,
            asking: BTreeSet::new(),
            silent: BTreeSet::new(),
            demand: [0; 2],
            fit: 0,
            doubt,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn keys(&self) -> Vec<usize> {
        self.all.iter().map(|(key, _)| key).collect()
    }

    pub(super) fn senders(&self) -> impl Iterator<Item = &Sender> {
        self.all.iter().map(|(_, worker)| &worker.sender)
    }

    /// As of the last [`rank`](Self::rank).
    pub(super) fn is_passed_over(&self, sender: &Sender) -> bool {
        self.fit > 0 && sender.is_unfit()
    }

    /// Those that are not passed over.
    pub(super) fn eligible(&self) -> impl Iterator<Item = &Sender> {
        self.senders().filter(|sender| !self.is_passed_over(sender))
    }

    pub(super) fn of_run(&self, run: RunId) -> Option<usize> {
        self.by_run.get(&run).copied()
    }

    pub(super) fn insert(&mut self, sender: Sender) {
        let run = sender.consumer();
        let key = self.all.insert(Worker {
            sender,
            doubtful: false,
            has_answered: true,
            suspect: None,
            seniority: self.joins,
            rank: Rank::default(),
        });
        self.joins += 1;
        self.by_run.insert(run, key);
        self.wake(key);
    }

    pub(super) fn remove(&mut self, key: usize) -> Worker {
        self.set_rank(key, Rank::default());
        self.unranked.remove(key);
        self.agenda.remove(key);
        let worker = self.all.remove(key);
        self.by_run.remove(&worker.sender.consumer());
        worker
    }

    /// Gives a worker to change.
    #[inline]
    pub(super) fn wake(&mut self, key: usize) -> &mut Worker {
        self.agenda.awake.push(key);
        self.unranked.push(key);
        &mut self.all[key]
    }

    /// Returns the workers that are awake, and so must be told the time.
    pub(super) fn handle_time(&mut self, now: Instant) -> Vec<usize> {
        self.agenda.handle_time(now);
        let awake = Vec::from_iter(self.agenda.awake.iter());
        for &key in &awake {
            let doubt = self.doubt;
            let worker = self.wake(key);
            worker.doubtful = worker.sender.is_silent_for(doubt, now);
        }
        awake
    }

    /// The worker whose turn it is to send.
    pub(super) fn speaker(&self) -> Option<usize> {
        self.agenda.awake.get(0)
    }

    /// Ends the speaker's turn. It sleeps if it had nothing to send.
    pub(super) fn end_turn(&mut self, has_sent: bool) {
        match self.speaker() {
            Some(key) if !has_sent => self.agenda.sleep(self.all[key].next_wake(self.doubt)),
            _ => self.agenda.awake.rotate(),
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        (self.agenda).next_wake(|key| self.all[key].next_wake(self.doubt))
    }

    /// How many jobs all of them together ask for.
    pub(super) fn demand(&mut self) -> usize {
        self.rank();
        self.demand[0] + if self.fit == 0 { self.demand[1] } else { 0 }
    }

    /// Those with demand, the least busy first.
    pub(super) fn asking(&mut self) -> impl Iterator<Item = usize> {
        self.rank();
        let asking = self.asking.iter();
        let eligible = asking.take_while(|&&(is_unfit, ..)| !is_unfit || self.fit == 0);
        eligible.map(|&(.., key)| key)
    }

    /// One that has been silent for the liveness timeout.
    pub(super) fn lost(&mut self) -> Option<usize> {
        self.rank();
        let longest_silent = self.silent.first().map(|&(_, key)| key);
        longest_silent.filter(|&key| self.all[key].sender.is_lost())
    }

    /// Since when the oldest unanswered frame has been out.
    pub(super) fn silent_since(&mut self) -> Option<Instant> {
        self.rank();
        self.silent.first().map(|&(since, _)| since)
    }

    pub(super) fn rank(&mut self) {
        while let Some(key) = self.unranked.pop() {
            let worker = &self.all[key];
            let rank = Rank {
                load: worker.sender.load(),
                demand: worker.demand(),
                silent_since: worker.sender.unanswered_since(),
                is_unfit: worker.sender.is_unfit(),
                is_fit: !worker.sender.is_unfit() && !worker.doubtful,
            };
            self.set_rank(key, rank);
        }
    }

    fn set_rank(&mut self, key: usize, rank: Rank) {
        let before = std::mem::replace(&mut self.all[key].rank, rank);
        if before == rank {
            return;
        }
        self.demand[usize::from(before.is_unfit)] -= before.demand;
        self.demand[usize::from(rank.is_unfit)] += rank.demand;
        self.fit = self.fit - usize::from(before.is_fit) + usize::from(rank.is_fit);
        let seniority = self.all[key].seniority;
        let place = |rank: Rank| (rank.is_unfit, rank.load, seniority, key);
        self.asking.remove(&place(before));
        self.asking.extend((rank.demand > 0).then(|| place(rank)));
        if let Some(since) = before.silent_since {
            self.silent.remove(&(since, key));
        }
        (self.silent).extend(rank.silent_since.map(|since| (since, key)));
    }
}

impl Index<usize> for Workers {
    type Output = Worker;

    #[inline]
    fn index(&self, key: usize) -> &Worker {
        &self.all[key]
    }
}
