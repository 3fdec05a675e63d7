//! The actor behind every controller.
//!
//! Subscriptions, timers and handles all wake it through one [`Wakeup`], so its mailbox holds at most one message and is
//! never a queue of work. Each time it drives its state machines once, which is called a *step*, and never waits.

use std::{
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
    task::{Context, Wake, Waker},
    time::{Duration, Instant},
};

use ractor::{ActorCell, ActorProcessingErr, ActorRef, ActorRuntime, SpawnErr};
use tokio::time::Sleep;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::isolated;
use crate::{
    BoxError, Node,
    node::{Enrolled, Enrolment},
    protocol::LONGEST_DELAY,
};

/// A machine that is due but cannot act, because the client is full, is tried again after this long.
const BLOCKED_PAUSE: Duration = Duration::from_millis(5);

const TIMER_SLACK: Duration = Duration::from_secs(4);

/// Events wait for the controller's own step, as their callback is the application's. Beyond so many, they are dropped.
pub(crate) const MAX_UNTOLD_EVENTS: usize = 16_384;

/// A step that the watchdog finds pending so many times in a row is overdue.
const OVERDUE_LOOKS: u8 = 3;

/// The time by tokio's clock, which tests can pause.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// The time after a user's `timeout`, however long.
pub(crate) fn deadline(timeout: Duration) -> Instant {
    now() + timeout.min(LONGEST_DELAY)
}

pub(crate) enum Step {
    /// Drive again when it is woken, or at this time.
    Wait(Option<Instant>),
    /// An error fails the actor, which tells its supervisor.
    Stop(Result<(), BoxError>),
}

/// The time by which a controller is sure to take a step. Kept under its lock, it lets others transmit in its place.
#[derive(Debug, Default)]
pub(crate) struct NextStep(Option<Instant>);

impl NextStep {
    /// Ends a step. Under load, an early wake-up is cheaper than moving the timer for every frame. At rest it is not.
    pub(crate) fn plan(&mut self, now: Instant, due: Option<Instant>) -> Step {
        let is_of_use = |set: &Instant| {
            now < *set && due.is_some_and(|due| *set < due && due <= *set + TIMER_SLACK)
        };
        self.0 = self.0.filter(is_of_use).or(due);
        self.keep()
    }

    pub(crate) fn keep(&self) -> Step {
        Step::Wait(self.0)
    }

    pub(crate) fn comes_by(&self, due: Option<Instant>) -> bool {
        due.is_none_or(|due| self.0.is_some_and(|set| set <= due))
    }
}

/// Why a controller's actor ends, unless the controller asked for it.
#[derive(Clone, Copy)]
pub(crate) enum Abort {
    NodeClosed,
    ActorEnded,
}

pub(crate) trait Driver: Enrolled {
    /// Does all that can be done without waiting.
    fn drive(self: Arc<Self>, now: Instant) -> Step;

    /// The actor is ending, for whatever reason. May be called twice.
    fn abort(&self, why: Abort);
}

/// Wakes a controller. Calls that come before its next step count as one.
#[derive(Debug, Default)]
pub(crate) struct Wakeup {
    pending: AtomicBool,
    yields: AtomicBool,
    /// How often the watchdog has found it pending since the last step.
    looks: AtomicU8,
    actor: OnceLock<ActorRef<RunStep>>,
}

impl Wakeup {
    #[inline]
    pub(crate) fn notify(&self) {
        if !self.pending.swap(true, Ordering::AcqRel)
            && let Some(actor) = self.actor.get()
        {
            isolated(|| actor.cast(RunStep));
        }
    }

    /// For a step that has more to do: the next one comes after the tasks that are ready to run have had their turn.
    pub(crate) fn notify_after_others(&self) {
        self.yield_after_step();
        self.notify();
    }

    pub(crate) fn yield_after_step(&self) {
        self.yields.store(true, Ordering::Relaxed);
    }

    /// Whether the controller has work waiting. tokio runs it only once the task that woke it has yielded, and left to
    /// itself, a task that deals in batches would get through a whole window first.
    pub(crate) fn is_pending(&self) -> bool {
        self.pending.load(Ordering::Relaxed)
    }

    /// For the watchdog alone. tokio keeps a task on the thread that woke it, even if that thread then blocks.
    pub(crate) fn is_overdue(&self) -> bool {
        let count = |looks| (looks < OVERDUE_LOOKS).then(|| looks + 1);
        self.is_pending()
            && (self
                .looks
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, count))
            .is_err()
    }

    pub(crate) fn waker(self: &Arc<Self>) -> Waker {
        self.clone().into()
    }
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.notify();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.notify();
    }
}

#[derive(Debug)]
struct RunStep;

#[cfg(feature = "cluster")]
impl ractor::Message for RunStep {}

struct ControllerState {
    driver: Arc<dyn Driver>,
    wakeup: Arc<Wakeup>,
    waker: Waker,
    timer: Pin<Box<Sleep>>,
    node_closed: Pin<Box<WaitForCancellationFutureOwned>>,
    enrolment: Option<Enrolment>,
    #[cfg(feature = "metrics")]
    meter: Option<super::metrics::Meter>,
}

impl ControllerState {
    fn end(&mut self) {
        self.driver.abort(Abort::ActorEnded);
        self.enrolment = None;
        #[cfg(feature = "metrics")]
        self.meter.take();
    }

    /// Gives the reason for stopping, once it is time to.
    fn step(&mut self) -> Option<Result<&'static str, BoxError>> {
        self.wakeup.pending.swap(false, Ordering::AcqRel);
        self.wakeup.looks.store(0, Ordering::Relaxed);
        let mut cx = Context::from_waker(&self.waker);
        if self.node_closed.as_mut().poll(&mut cx).is_ready() {
            self.driver.abort(Abort::NodeClosed);
            return Some(Ok("node closed"));
        }
        let now = now();
        match self.driver.clone().drive(now) {
            Step::Stop(result) => return Some(result.map(|()| "shut down")),
            Step::Wait(None) => {}
            Step::Wait(Some(due)) => {
                let due = if due <= now { now + BLOCKED_PAUSE } else { due }.into();
                if self.timer.is_elapsed() || due != self.timer.deadline() {
                    self.timer.as_mut().reset(due);
                }
                if self.timer.as_mut().poll(&mut cx).is_ready() {
                    self.wakeup.notify();
                }
            }
        }
        None
    }
}

/// A killed or panicking actor skips `post_stop`.
impl Drop for ControllerState {
    fn drop(&mut self) {
        self.end();
    }
}

struct Controller;

#[ractor::actor(message = RunStep, state = ControllerState, arguments = ControllerState)]
impl Controller {
    async fn pre_start(
        &self,
        myself: ActorRef<RunStep>,
        state: ControllerState,
    ) -> Result<ControllerState, ActorProcessingErr> {
        myself.cast(RunStep)?;
        let _ = state.wakeup.actor.set(myself);
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<RunStep>,
        _step: RunStep,
        state: &mut ControllerState,
    ) -> Result<(), ActorProcessingErr> {
        if let Some(result) = state.step() {
            myself.stop(Some(result?.to_owned()));
        } else if state.wakeup.yields.swap(false, Ordering::Relaxed) {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _myself: ActorRef<RunStep>,
        state: &mut ControllerState,
    ) -> Result<(), ActorProcessingErr> {
        state.end();
        Ok(())
    }
}

pub(super) async fn spawn(
    node: &Node,
    name: Option<String>,
    supervisor: Option<ActorCell>,
    wakeup: Arc<Wakeup>,
    driver: Arc<dyn Driver>,
) -> Result<ActorCell, SpawnErr> {
    let enrolment = Enrolment::new(node, driver.clone());
    let state = ControllerState {
        #[cfg(feature = "metrics")]
        meter: Some(super::metrics::Meter::new(
            node,
            enrolment.serial,
            driver.clone(),
        )),
        enrolment: Some(enrolment),
        driver,
        waker: wakeup.waker(),
        wakeup,
        timer: Box::pin(tokio::time::sleep(LONGEST_DELAY)),
        node_closed: Box::pin(node.closed().clone().cancelled_owned()),
    };
    let (actor, _) = match supervisor {
        Some(supervisor) => ActorRuntime::spawn_linked(name, Controller, state, supervisor).await?,
        None => ActorRuntime::spawn(name, Controller, state).await?,
    };
    Ok(actor.get_cell())
}
