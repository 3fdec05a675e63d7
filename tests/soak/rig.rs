//! Starts the cluster and the processes, harms them as the schedule says, and demands that they recover.

mod cluster;
mod member;

use std::{
    cell::Cell,
    fmt::Debug,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use futures_util::future::join_all;
use tokio::time::sleep;

use self::{cluster::Cluster, member::Member};
use crate::{
    app::{Order, Role},
    journal::{Entry, Journal, Run},
    schedule::{CONSUMERS, PRODUCERS, ProcessFault, Schedule, Step},
    support::PATIENCE,
};

/// What the parts of the rig have in common.
struct Rig {
    directory: PathBuf,
    began: SystemTime,
    journal: Journal,
    last_run: Cell<Run>,
}

impl Rig {
    /// Puts a fault in the journal for as long as it lasts.
    async fn during<F: Debug>(&self, step: &Step<F>, role: &str, fault: impl Future<Output = ()>) {
        sleep(step.after).await;
        let target = format!("{role}-{}", step.target);
        let kind = format!("{role} {:?}", step.fault);
        self.journal.write(Entry::Fault {
            kind,
            target: target.clone(),
        });
        fault.await;
        self.journal.write(Entry::Healed { target });
    }

    /// If `condition` never holds, the run goes on, so that the checker can say what else is wrong.
    async fn expect(&self, what: &str, mut condition: impl AsyncFnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE * 2;
        while !condition().await {
            if Instant::now() > deadline {
                return self.journal.fail(format!("waited in vain for {what}"));
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}

pub async fn run(directory: &Path, schedule: &Schedule) {
    let began = SystemTime::now();
    let rig = &Rig {
        directory: directory.to_owned(),
        began,
        journal: Journal::open(directory, began, 0),
        last_run: Cell::new(0),
    };
    let mut cluster = Cluster::start(rig).await;
    let members = |role, count| {
        let cluster = &cluster;
        join_all(
            (0..count)
                .map(move |index| Member::start(rig, cluster.servers_of(role, index), role, index)),
        )
    };
    let mut consumers = members(Role::Consumer, CONSUMERS).await;
    let mut producers = members(Role::Producer, PRODUCERS).await;
    join_all(
        producers
            .iter_mut()
            .chain(&mut consumers)
            .map(Member::prove),
    )
    .await;

    let harm_servers = async {
        for step in &schedule.servers {
            rig.during(step, "server", cluster.suffer(step)).await;
        }
    };
    tokio::join!(
        harm(rig, &mut producers, &schedule.producers),
        harm(rig, &mut consumers, &schedule.consumers),
        harm_servers,
    );

    join_all(
        producers
            .iter_mut()
            .chain(&mut consumers)
            .map(Member::prove),
    )
    .await;
    join_all(producers.iter_mut().map(|member| member.end(Order::Drain))).await;
    join_all(consumers.iter_mut().map(|member| member.end(Order::Stop))).await;
}

async fn harm(rig: &Rig, members: &mut [Member<'_>], steps: &[Step<ProcessFault>]) {
    for step in steps {
        let member = &mut members[step.target];
        rig.during(step, member.role().name(), member.suffer(step))
            .await;
    }
}
