//! Both versions at once in one flow, while its consumers come and go.

use std::{collections::BTreeSet, pin::pin};

use futures_util::FutureExt;

use crate::{
    audit,
    peer::task::{Conduct, Flow, Pattern, Store},
    running::{Log, Peer},
    support::{Server, soon},
    version::Version::{self, Released, Today},
};

const ROUND: u64 = 100;

/// A producer of each version.
struct Traffic {
    producers: [Peer; 2],
    rounds: u64,
}

impl Traffic {
    async fn round(&mut self) {
        for (index, producer) in (0..).zip(&mut self.producers) {
            let first = (self.rounds * 2 + index) * ROUND;
            producer.send(first..first + ROUND).await;
        }
        self.rounds += 1;
        for producer in &mut self.producers {
            producer.has_confirmed((self.rounds * ROUND) as usize).await;
        }
    }

    /// Keeps parcels flowing for as long as `change` takes.
    async fn during<T>(&mut self, change: impl Future<Output = T>) -> T {
        let mut change = pin!(futures_util::future::maybe_done(change));
        loop {
            let mut round = pin!(self.round().fuse());
            tokio::select! {
                biased;
                () = &mut round => {}
                () = &mut change => round.await,
            }
            if let Some(outcome) = change.as_mut().take_output() {
                return outcome;
            }
        }
    }
}

struct Fleet {
    server: Server,
    flow: Flow,
    traffic: Traffic,
    /// The oldest first.
    members: Vec<Peer>,
    gone: Vec<Log>,
}

impl Fleet {
    /// Starts with the release alone, so that all that is shared is made by it.
    async fn start(pattern: Pattern) -> Self {
        let (server, flow) = (Server::start(), pattern.flow());
        let first = Peer::consumer(Released, &server, flow, Conduct::Confirm).await;
        let producers = [
            Peer::producer(Released, &server, flow, &Store::None).await,
            Peer::producer(Today, &server, flow, &Store::None).await,
        ];
        Self {
            server,
            flow,
            traffic: Traffic {
                producers,
                rounds: 0,
            },
            members: vec![first],
            gone: Vec::new(),
        }
    }

    async fn join(&mut self, version: Version) {
        let joining = Peer::consumer(version, &self.server, self.flow, Conduct::Confirm);
        self.members.push(self.traffic.during(joining).await);
        self.all_serve_both_producers().await;
    }

    async fn oldest_leaves(&mut self) {
        let leaving = self.members.remove(0).finish();
        self.gone.push(self.traffic.during(leaving).await);
        self.all_serve_both_producers().await;
    }

    async fn all_serve_both_producers(&mut self) {
        let first_new = self.traffic.rounds * 2 * ROUND;
        let serves_both = |member: &Peer| {
            let sent = member.log().handled.into_iter().map(|one| one.sent);
            let new = sent.filter(|sent| sent.number >= first_new);
            new.map(|sent| sent.epoch).collect::<BTreeSet<_>>().len() == 2
        };
        soon(async {
            while !self.members.iter().all(serves_both) {
                self.traffic.round().await;
            }
        })
        .await;
    }

    async fn audit(mut self) {
        let mut sent = Vec::new();
        for producer in self.traffic.producers {
            sent.push(producer.finish().await);
        }
        for member in self.members {
            self.gone.push(member.finish().await);
        }
        audit::delivered(self.flow.pattern, &sent, &self.gone);
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn workers_of_both_versions_share_a_pool_and_leave_it() {
    let mut pool = Fleet::start(Pattern::WorkPulling).await;
    for version in [Today, Released] {
        pool.join(version).await;
    }
    pool.oldest_leaves().await;
    pool.oldest_leaves().await;
    pool.audit().await;
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn regions_are_upgraded_one_by_one_and_rolled_back() {
    let mut regions = Fleet::start(Pattern::Sharding).await;
    regions.join(Released).await;
    for version in [Today, Today, Released, Released] {
        regions.join(version).await;
        regions.oldest_leaves().await;
    }
    regions.audit().await;
}
