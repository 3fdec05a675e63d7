//! The actor behind every controller.
//!
//! Subscriptions, timers and handles all wake it through one [`Bell`], so its mailbox holds at most one message and is
//! never a queue of work. It answers each ring by driving its state machines once, and never awaits.

use std::{
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Wake, Waker},
    time::{Duration, Instant},
};

use ractor::{ActorCell, ActorProcessingErr, ActorRef, ActorRuntime, SpawnErr};
use tokio::time::Sleep;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::{isolated, roster::Enrolment};
use crate::{BoxError, Node, Status, protocol::RetryPolicy};

/// A machine that is due but cannot act, because the client is full, is tried again after this long.
const BLOCKED_PAUSE: Duration = Duration::from_millis(5);

const TIMER_SLACK: Duration = Duration::from_secs(4);

/// The time by tokio's clock, which tests can pause.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// The time after a user's `timeout`, however long.
pub(crate) fn deadline(timeout: Duration) -> Instant {
    now() + timeout.min(RetryPolicy::LONGEST)
}

pub(crate) enum Step {
    /// Drive again when the bell rings, or at this time.
    Wait(Option<Instant>),
    /// An error fails the actor, which tells its supervisor.
    Stop(Result<(), BoxError>),
}

/// Why a controller's actor ends, unless the controller asked for it.
#[derive(Clone, Copy)]
pub(crate) enum Abort {
    NodeClosed,
    ActorEnded,
}

pub(crate) trait Driver: Send + Sync + 'static {
    /// Does all that can be done without waiting.
    fn drive(self: Arc<Self>, now: Instant) -> Step;

    /// The actor is ending, for whatever reason. May be called twice.
    fn abort(&self, why: Abort);

    fn status(&self) -> Status;
}

/// Wakes a controller. Rings that come before it has answered count as one.
#[derive(Debug, Default)]
pub(crate) struct Bell {
    rung: AtomicBool,
    actor: OnceLock<ActorRef<Ring>>,
}

impl Bell {
    #[inline]
    pub(crate) fn ring(&self) {
        if !self.rung.swap(true, Ordering::AcqRel)
            && let Some(actor) = self.actor.get()
        {
            isolated(|| actor.cast(Ring));
        }
    }

    /// Whether the controller has work waiting. tokio runs it only once the task that rang has yielded, and left to
    /// itself, a task that deals in batches would get through a whole window first.
    pub(crate) fn is_rung(&self) -> bool {
        self.rung.load(Ordering::Relaxed)
    }

    pub(crate) fn waker(self: &Arc<Self>) -> Waker {
        self.clone().into()
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ring();
    }
}

#[derive(Debug)]
struct Ring;

#[cfg(feature = "cluster")]
impl ractor::Message for Ring {}

struct State {
    driver: Arc<dyn Driver>,
    bell: Arc<Bell>,
    waker: Waker,
    timer: Pin<Box<Sleep>>,
    node_closed: Pin<Box<WaitForCancellationFutureOwned>>,
    enrolment: Option<Enrolment>,
}

impl State {
    fn end(&mut self) {
        self.driver.abort(Abort::ActorEnded);
        self.enrolment = None;
    }

    /// Gives the reason for stopping, once it is time to.
    fn step(&mut self) -> Option<Result<&'static str, BoxError>> {
        self.bell.rung.swap(false, Ordering::AcqRel);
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
                // Under load, an early wake-up is cheaper than moving the timer for every frame. At rest it is not.
                let set = self.timer.deadline();
                if self.timer.is_elapsed() || due < set || due > set + TIMER_SLACK {
                    self.timer.as_mut().reset(due);
                }
                if self.timer.as_mut().poll(&mut cx).is_ready() {
                    self.bell.ring();
                }
            }
        }
        None
    }
}

/// A killed or panicking actor skips `post_stop`.
impl Drop for State {
    fn drop(&mut self) {
        self.end();
    }
}

struct Controller;

#[ractor::actor(message = Ring, state = State, arguments = State)]
impl Controller {
    async fn pre_start(
        &self,
        myself: ActorRef<Ring>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Ring)?;
        let _ = state.bell.actor.set(myself);
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<Ring>,
        _ring: Ring,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        if let Some(result) = state.step() {
            myself.stop(Some(result?.to_owned()));
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _myself: ActorRef<Ring>,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        state.end();
        Ok(())
    }
}

pub(super) async fn spawn(
    node: &Node,
    name: Option<String>,
    supervisor: Option<ActorCell>,
    bell: Arc<Bell>,
    driver: Arc<dyn Driver>,
) -> Result<ActorCell, SpawnErr> {
    let state = State {
        enrolment: Some(Enrolment::new(node, &driver)),
        driver,
        waker: bell.waker(),
        bell,
        timer: Box::pin(tokio::time::sleep(RetryPolicy::LONGEST)),
        node_closed: Box::pin(node.closed().clone().cancelled_owned()),
    };
    let (actor, _) = match supervisor {
        Some(supervisor) => ActorRuntime::spawn_linked(name, Controller, state, supervisor).await?,
        None => ActorRuntime::spawn(name, Controller, state).await?,
    };
    Ok(actor.get_cell())
}
