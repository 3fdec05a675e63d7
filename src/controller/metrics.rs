//! Samples the controllers' statuses for the `metrics` facade, so that no message pays for a metric.

mod series;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::series::Series;
use super::Driver;
use crate::node::Roster;
use crate::{Node, Role, Status};

/// How many flows of a process get a label of their own.
const MAX_FLOWS: usize = 256;
/// The label of the rest, which no flow can be named.
const OTHER_FLOWS: &str = "*";
/// The pause between samples grows with the controllers, so that sampling takes a fixed share of the time.
const PAUSE_PER_CONTROLLER: Duration = Duration::from_millis(10);
/// The shortest and the longest. While nothing changes, the pause doubles.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

/// One for the process, as the recorder is: two nodes must not overwrite each other's gauges.
static FLOWS: Mutex<BTreeMap<String, BTreeMap<Role, Series>>> = Mutex::new(BTreeMap::new());

/// The flow's label, which is settled by the first of its controllers.
fn label<'a, T>(flows: &BTreeMap<String, T>, status: &'a Status) -> &'a str {
    if flows.len() < MAX_FLOWS || flows.contains_key(&status.flow) {
        &status.flow
    } else {
        OTHER_FLOWS
    }
}

fn with_series<R>(status: &Status, visit: impl FnOnce(&str, &mut Series) -> R) -> R {
    let mut flows = FLOWS.lock();
    let flow = label(&flows, status);
    let roles = flows.entry(flow.to_owned()).or_default();
    visit(flow, roles.entry(status.role).or_default())
}

/// A node's sampling task, which lives as long as one of its [`Meter`]s.
#[derive(Default)]
struct Sampler(Mutex<Weak<DropGuard>>);

/// Keeps one controller in the metrics. Dropping it records the controller's last counts.
pub(super) struct Meter {
    serial: u64,
    driver: Arc<dyn Driver>,
    _sampler: Arc<DropGuard>,
}

impl Meter {
    pub(super) fn new(node: &Node, serial: u64, driver: Arc<dyn Driver>) -> Self {
        with_series(&driver.status(), |_, series| series.add(serial));
        let sampler = node.extension::<Sampler>();
        let mut running = sampler.0.lock();
        let task = running.upgrade().unwrap_or_else(|| {
            let ended = CancellationToken::new();
            tokio::spawn(
                ended
                    .clone()
                    .run_until_cancelled_owned(sample(node.roster().clone())),
            );
            Arc::new(ended.drop_guard())
        });
        *running = Arc::downgrade(&task);
        Self {
            serial,
            driver,
            _sampler: task,
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let status = self.driver.status();
        with_series(&status, |flow, series| {
            series.retire(self.serial, &status);
            // Otherwise the next sample of another controller covers it.
            if series.is_vacant() {
                series::describe();
                series.publish(flow, status.role);
            }
        });
    }
}

async fn sample(roster: Arc<Roster>) {
    let mut pause = PAUSES.0;
    loop {
        tokio::time::sleep(pause).await;
        let (mut controllers, mut has_changed) = (0, false);
        let mut sampled = BTreeSet::new();
        for (serial, status) in roster.numbered(0) {
            controllers += 1;
            with_series(&status, |flow, series| {
                has_changed |= series.update(serial, &status);
                sampled.insert((flow.to_owned(), status.role));
            });
        }
        let least = if has_changed { PAUSES.0 } else { pause * 2 };
        pause = (PAUSE_PER_CONTROLLER * controllers)
            .max(least)
            .min(PAUSES.1);
        // Each time, as the recorder may have been installed since the last.
        series::describe();
        let flows = FLOWS.lock();
        for (flow, role) in sampled {
            flows[&flow][&role].publish(&flow, role);
        }
    }
}
