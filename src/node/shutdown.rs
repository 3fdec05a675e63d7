//! Ends all of a node's controllers in the order that loses least.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{Enrolled, Node};
use crate::{Role, Status, error_text::Chain, protocol::LONGEST_DELAY};

/// How often it looks whether the flows inside the node have run dry.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What one controller had not got done when its node shut down.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leftover {
    /// The flow's name.
    pub flow: String,
    /// The controller's part in the flow.
    pub role: Role,
    /// A producer's unconfirmed messages, or those that a consumer's handlers still held.
    ///
    /// [`ProducerController::shutdown`](crate::ProducerController::shutdown) hands a producer's back, also afterwards. A
    /// consumer's go to the next consumer.
    pub messages: u64,
    /// How many of those are safe in the producer's store.
    pub stored: u64,
    /// Why the controller failed, if it did.
    pub error: Option<String>,
}

impl Leftover {
    pub(crate) fn new(
        status: Status,
        messages: u64,
        stored: u64,
        error: Option<&(impl std::error::Error + 'static)>,
    ) -> Self {
        let error = error.map(|error| Chain(error).to_string());
        Self {
            flow: status.flow,
            role: status.role,
            messages,
            stored,
            error,
        }
    }
}

impl fmt::Display for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the {} of {} has {} unconfirmed",
            self.role, self.flow, self.messages
        )?;
        if self.stored > 0 {
            write!(f, ", {} of them stored", self.stored)?;
        }
        self.error
            .iter()
            .try_for_each(|error| write!(f, ", and failed: {error}"))
    }
}

/// A node has [shut down](Node::shutdown), and some of its controllers had not finished.
#[derive(Clone, Debug)]
pub struct NodeShutdownError(Vec<Leftover>);

impl NodeShutdownError {
    /// One for each of those controllers, in the order of spawning.
    pub fn leftovers(&self) -> &[Leftover] {
        &self.0
    }
}

impl fmt::Display for NodeShutdownError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let leftovers = Vec::from_iter(self.0.iter().map(Leftover::to_string));
        write!(f, "the node shut down unfinished: {}", leftovers.join("; "))
    }
}

impl std::error::Error for NodeShutdownError {}

type Controllers = BTreeMap<u64, Arc<dyn Enrolled>>;

impl Node {
    /// Lets all of the node's controllers finish within `timeout`, and then [closes](Self::close) it.
    ///
    /// 1. Consumers, workers and regions shut down, while their handlers can still send. One that alone serves a
    ///    producer of this node first lets that flow run dry, for up to half of the time.
    /// 2. Producers shut down. They get what is left of the time, which is at least a tenth.
    ///
    /// Stop whatever else feeds the producers first. Telling peers and stores can take a few seconds more, as it can
    /// for each controller's own `shutdown`. Plain subscriptions and services end with the close.
    ///
    /// If the future is dropped, the controllers that have begun to shut down go on to the end, and the others run on.
    pub async fn shutdown(&self, timeout: Duration) -> Result<(), NodeShutdownError> {
        let (start, timeout) = (Instant::now(), timeout.min(LONGEST_DELAY));
        let (mut drained, consumers_end) = (Controllers::new(), start + timeout * 9 / 10);
        loop {
            let all = Vec::from_iter(self.roster().controllers(0).map(|it| (it.1.status(), it)));
            let statuses = Vec::from_iter(all.iter().map(|(status, _)| status));
            let mut needed = needed_here(&statuses);
            if Instant::now() >= start + timeout / 2 {
                needed.fill(false);
            }
            for ((status, (serial, controller)), is_needed) in all.into_iter().zip(&needed) {
                if consumer_of(status.role).is_none() && !is_needed {
                    controller.drain(consumers_end.into_std());
                    drained.insert(serial, controller);
                }
            }
            if !needed.contains(&true) {
                break;
            }
            sleep(CHECK_INTERVAL).await;
        }
        self.departures(&drained).await;

        let end = (start + timeout).max(Instant::now() + timeout / 10);
        let rest = Controllers::from_iter(self.roster().controllers(0));
        rest.values().for_each(|it| it.drain(end.into_std()));
        self.departures(&rest).await;
        self.close().await;

        drained.extend(rest);
        let leftovers = drained.values().map(|controller| controller.leftover());
        let leftovers =
            Vec::from_iter(leftovers.filter(|it| it.messages > 0 || it.error.is_some()));
        leftovers
            .is_empty()
            .then_some(())
            .ok_or(NodeShutdownError(leftovers))
    }

    async fn departures(&self, controllers: &Controllers) {
        for &serial in controllers.keys() {
            self.roster().departure(serial).await;
        }
    }
}

fn consumer_of(producer: Role) -> Option<Role> {
    match producer {
        Role::Producer => Some(Role::Consumer),
        Role::WorkProducer => Some(Role::Worker),
        Role::ShardedProducer => Some(Role::Region),
        Role::Consumer | Role::Worker | Role::Region | Role::Source => None,
    }
}

/// For each controller, whether it is a consumer that must go on: a producer of this node has no other, and some handler
/// or producer here still has work, which may lead to more.
fn needed_here(statuses: &[&Status]) -> Vec<bool> {
    let mut flows = BTreeMap::<_, Vec<usize>>::new();
    for (place, status) in statuses.iter().enumerate() {
        flows
            .entry((&status.flow, status.role))
            .or_default()
            .push(place);
    }
    let (mut needed, mut is_busy) = (vec![false; statuses.len()], false);
    for status in statuses {
        let has_work = status.unconfirmed + status.waiting_senders > 0;
        let Some(role) = consumer_of(status.role) else {
            is_busy |= has_work;
            continue;
        };
        let consumers = flows
            .get(&(&status.flow, role))
            .map_or(&[][..], Vec::as_slice);
        let is_here = |peer: &String| consumers.iter().any(|&it| statuses[it].id == *peer);
        if !consumers.is_empty() && status.peers.iter().all(is_here) {
            consumers.iter().for_each(|&it| needed[it] = true);
            is_busy |= has_work;
        }
    }
    needed.into_iter().map(|it| it && is_busy).collect()
}
