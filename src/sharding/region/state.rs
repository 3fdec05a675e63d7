//! A region's life: it joins its [`Host`] to subscriptions, actors and the lease task, leaves, and stops.

use std::{
    mem,
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

use tokio::sync::mpsc::UnboundedSender;

use super::{port::Port, resident::Resident, shared::SharedRegion};
use crate::{
    Event, PermissionDenied, Status, Stuck,
    consumer::{ConsumerError, Feed, Sessions},
    controller::{Abort, Step, now},
    protocol::{Incoming, Mismatch, earliest, recv::ACK_DELAY, wire::Outcome},
    sharding::{
        Entity,
        host::{Host, Notice},
        lease_task::Command,
        maps::{NumberMap, shrink},
        ownership::Assignment,
        scheduler::{Action, Id},
    },
};

/// After this many messages, entities and other tasks get a turn.
const MESSAGES_PER_STEP: usize = 4096;
/// How long a region that serves nothing any more tries to say so in the table. Failing that, its lease runs out.
const LEAVE_GRACE: Duration = Duration::from_secs(2);

pub(super) type Due<T> = (Arc<Port<T>>, Incoming);

/// Released on stopping, though handles and deliveries may live on.
struct Io {
    sessions: Sessions,
    lease_task: UnboundedSender<Command>,
}

pub(super) struct RegionState<T> {
    pub(super) host: Host,
    io: Option<Io>,
    residents: NumberMap<Id, Resident<T>>,
    waker: Waker,
    leaving: bool,
    stop_at: Option<Instant>,
    error: Option<ConsumerError>,
    /// The scheduler's wake that the controller's timer already covers.
    timer: Option<Instant>,
    /// Why the last request to the lease store failed.
    lease_trouble: Option<String>,
    last_status: Status,
}

impl<T: Send + 'static> RegionState<T> {
    pub(super) fn new(
        host: Host,
        sessions: Sessions,
        lease_task: UnboundedSender<Command>,
        waker: Waker,
    ) -> Self {
        Self {
            host,
            io: Some(Io {
                sessions,
                lease_task,
            }),
            residents: NumberMap::default(),
            waker,
            leaving: false,
            stop_at: None,
            error: None,
            timer: None,
            lease_trouble: None,
            last_status: Status::default(),
        }
    }

    pub(super) fn leave(&mut self, deadline: Instant) {
        self.leaving = true;
        self.host.leave(deadline);
        if let Some(io) = &self.io {
            let _ = io.lease_task.send(Command::Leave);
        }
    }

    pub(super) fn handle_assignment(&mut self, assignment: Assignment) {
        if let Some(io) = &mut self.io {
            self.host
                .handle_assignment(now(), assignment, &mut io.sessions.intake);
        }
    }

    pub(super) fn handle_lease_trouble(&mut self, trouble: Option<String>) {
        if let (Some(io), Some(error)) = (&mut self.io, trouble.clone()) {
            io.sessions
                .output()
                .events
                .push(Event::StoreFailing { error });
        }
        self.lease_trouble = trouble;
    }

    pub(super) fn handle_denial(&mut self, denied: PermissionDenied) {
        if let Some(Err(error)) = self.io.as_mut().map(|io| io.sessions.handle_denial(denied)) {
            self.fail(error);
        }
    }

    /// Gives the shards back, so that no one waits for the lease to run out.
    fn fail(&mut self, error: ConsumerError) {
        if self.error.is_none() {
            self.error = Some(error);
            self.leave(now());
        }
    }

    /// The lease task has ended, so this node owns nothing.
    pub(super) fn handle_left(&mut self, error: Option<ConsumerError>) {
        if self.io.is_some() {
            self.handle_assignment(Assignment::default());
            self.error = self.error.take().or(error);
            (self.leaving, self.stop_at) = (true, Some(now()));
        }
    }

    pub(super) fn handle_started(&mut self, port: Arc<Port<T>>) {
        match self.residents.get_mut(&port.id) {
            Some(resident) => {
                self.host.scheduler.handle_started(port.id);
                resident.port = Some(port);
            }
            None => port.actor.kill(),
        }
    }

    pub(super) fn handle_exit(
        &mut self,
        now: Instant,
        id: Id,
        backoff: impl FnOnce(u32) -> Duration,
    ) {
        self.residents.remove(&id);
        shrink(&mut self.residents);
        self.host.scheduler.handle_exit(now, id, backoff);
    }

    #[inline]
    pub(super) fn handle_settled(&mut self, now: Instant, id: Id, outcome: Outcome) {
        if let Some(io) = &mut self.io {
            self.host
                .handle_settled(now, id, outcome, &mut io.sessions.intake);
        }
    }

    pub(super) fn handle_mismatch(&mut self, id: Id, mismatch: Mismatch) {
        if let Some(io) = &mut self.io {
            self.host
                .handle_mismatch(id, mismatch, &mut io.sessions.intake);
        }
    }

    pub(super) fn handle_unsettled(
        &mut self,
        id: Id,
        incoming: Incoming,
        retry_at: Option<Instant>,
    ) {
        if let Some(io) = &mut self.io {
            io.sessions.intake.out.status.retries += u64::from(retry_at.is_some());
            self.host.handle_unsettled(now(), id, incoming, retry_at);
        }
    }

    /// Starts and stops entities until there is a message to deliver.
    #[inline]
    pub(super) fn next_delivery(
        &mut self,
        now: Instant,
        region: &Arc<SharedRegion<T>>,
    ) -> Option<Due<T>> {
        loop {
            match self
                .host
                .poll_action(now, &mut self.io.as_mut()?.sessions.intake)?
            {
                Action::Deliver(id, incoming) => {
                    let port = self.residents[&id].port.clone();
                    return Some((port.expect("only a started entity gets messages"), incoming));
                }
                Action::Start { id, shard, key } => {
                    let entity = Entity {
                        key,
                        shard,
                        fencing_token: self.host.token(shard),
                        id,
                        region: Arc::<SharedRegion<T>>::downgrade(region),
                    };
                    self.residents.insert(id, Resident::start(region, entity));
                }
                Action::Stop(id) => self.residents[&id].stop(),
                Action::Kill(id) => self.residents[&id].kill(),
            }
        }
    }

    /// Whether what happened outside a step has left the controller something to do.
    #[inline]
    pub(super) fn wants_step(&mut self, now: Instant) -> bool {
        let Some(io) = &mut self.io else {
            return false;
        };
        let scheduler = &self.host.scheduler;
        // While other entities are at work and a step is near anyway, their acks go out together.
        let can_wait =
            self.host.has_in_hand() && self.timer.is_some_and(|at| at <= now + ACK_DELAY);
        (!can_wait && mem::take(&mut io.sessions.intake.out.wants_poll))
            || self.host.is_draining()
            || !self.host.notices.is_empty()
            || scheduler.has_changes()
            || earliest([scheduler.next_wake(), self.timer]) != self.timer
    }

    pub(super) fn begin_step(&mut self, now: Instant) {
        // Before any `Open` is answered: the lease may have run out while the process was paused.
        self.move_shards(now);
        let Some(io) = &mut self.io else { return };
        let received = io.sessions.receive(now);
        if self
            .host
            .take(now, &mut io.sessions.intake, MESSAGES_PER_STEP)
        {
            self.waker.wake_by_ref();
        }
        match received {
            Err(error @ ConsumerError::Denied(_)) => self.fail(error),
            Err(error) => self.handle_left(Some(error)),
            Ok(()) => {}
        }
    }

    fn move_shards(&mut self, now: Instant) {
        let Some(Io {
            sessions,
            lease_task,
        }) = &mut self.io
        else {
            return;
        };
        self.host.handle_time(now, &mut sessions.intake);
        for notice in self.host.notices.drain(..) {
            match notice {
                Notice::Serve { shard, token } => sessions.serve(shard, Some(token)),
                Notice::StopServing(shard) => sessions.stop_serving(shard),
                Notice::CutOff(id) => self.residents.remove(&id).iter().for_each(Resident::kill),
                Notice::Release { shard, token } => {
                    drop(lease_task.send(Command::Release { shard, token }))
                }
            }
        }
    }

    pub(super) fn end_step(&mut self, now: Instant) -> (Step, Vec<Event>) {
        self.move_shards(now);
        let Some(Io { sessions, .. }) = &mut self.io else {
            return (Step::Wait(None), Vec::new());
        };
        let wake = sessions.flush(now);
        sessions.intake.out.wants_poll = false;
        let events = mem::take(&mut sessions.intake.out.events);
        if self.host.scheduler.has_changes() {
            self.waker.wake_by_ref();
        }
        let mut stop_at = None;
        if self.leaving && self.host.is_vacant() {
            stop_at = Some(*self.stop_at.get_or_insert(now + LEAVE_GRACE));
        }
        if stop_at.is_some_and(|at| at <= now) {
            self.release_io();
            return (Step::Stop(self.result().map_err(Into::into)), events);
        }
        self.timer = earliest([wake, self.host.next_wake(), stop_at]);
        (Step::Wait(self.timer), events)
    }

    /// Kills the entities and sends the last acks once. The shards move when the lease runs out, as after a crash.
    pub(super) fn abort(&mut self, why: Abort) -> Vec<Event> {
        self.handle_left(Some(ConsumerError::aborted(why)));
        let (_, events) = self.end_step(now());
        self.release_io();
        events
    }

    fn release_io(&mut self) {
        self.last_status = self.status().at_rest();
        self.io = None;
    }

    pub(super) fn result(&self) -> Result<(), ConsumerError> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub(super) fn status(&self) -> Status {
        let Some(io) = &self.io else {
            return self.last_status.clone();
        };
        let status = io.sessions.status();
        let failing = |error| Stuck::StoreFailing { error };
        Status {
            shards: self.host.serving().collect(),
            entities: self.host.scheduler.entities() as u64,
            stuck: status.stuck.or(self.lease_trouble.clone().map(failing)),
            ..status
        }
    }
}
