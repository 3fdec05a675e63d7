//! An [`Intake`] on real subscriptions.

mod arrivals;

use std::{collections::BTreeMap, sync::Arc, task::Waker, time::Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use self::arrivals::{Arrival, Arrivals};
use super::{ConsumerError, Dispatch, Feed};
use crate::{
    PermissionDenied, Status,
    controller::{Access, Link, now, receive},
    id::random,
    protocol::{
        Custody, Destination, Incoming, MAX_WINDOW, Mismatch, Output, SequenceId, Ticket,
        recv::{ALL_LANES, Backlog, Intake, Leaving, ReceiveSettings, Supply},
        wire::{Body, EncodedReply, Outcome, RunId, SessionId, Train, unbundle},
    },
    transport::{Grant, Subscription, Transport},
    weak_map::WeakMap,
};

/// A subscription, with the waker that names it among the [`Arrivals`].
struct Listener {
    subscription: Subscription,
    waker: Waker,
}

impl Listener {
    /// Its first poll, which sets the waker, is due in the next step.
    fn new(link: &Link, arrivals: &Arc<Arrivals>, to: Destination, source: Arrival) -> Self {
        let (subscription, waker) = (link.subscribe(to), arrivals.waker(source));
        waker.wake_by_ref();
        Self {
            subscription,
            waker,
        }
    }

    fn try_next(&mut self) -> Option<Bytes> {
        self.subscription.try_next(&self.waker)
    }

    fn take_overflows(&mut self) -> u64 {
        self.subscription.take_overflows(&self.waker)
    }
}

/// Where one session's data arrives.
pub(crate) struct Subscribed {
    own: Option<Box<Listener>>,
    /// Or else in bundles. [`Sessions`] reads those, for as long as a session holds this.
    _bundles: Option<Arc<Mutex<Listener>>>,
    grant: Grant,
    fencing_token: Option<u64>,
}

impl Backlog for Subscribed {
    fn next_frame(&mut self) -> Option<Bytes> {
        self.own.as_mut()?.try_next()
    }

    fn take_overflows(&mut self) -> u64 {
        self.own.as_mut().map_or(0, |own| own.take_overflows())
    }

    fn grant(&mut self, wanted: usize) -> usize {
        self.grant.resize(wanted)
    }

    fn fencing_token(&self) -> Option<u64> {
        self.fencing_token
    }
}

struct Lane {
    opens: Listener,
    fencing_token: Option<u64>,
}

pub(crate) struct Sessions {
    pub(crate) intake: Intake<Subscribed>,
    link: Link,
    access: Access,
    control: Subscription,
    arrivals: Arc<Arrivals>,
    /// The link's count when all subscriptions were last polled.
    doubts: u32,
    /// Boxed, as the map makes room for a dozen and mostly holds one.
    lanes: BTreeMap<u32, Box<Lane>>,
    /// By producer.
    bundles: WeakMap<RunId, Mutex<Listener>>,
}

impl Sessions {
    pub(crate) fn new(link: Link, settings: ReceiveSettings) -> Self {
        let run = RunId(random());
        let mut intake = Intake::new(now(), run, settings);
        intake.out.heartbeats = Some(link.node().heartbeats().clone());
        intake.out.paths.site = link.node().transport().site();
        Self {
            intake,
            control: link.subscribe(Destination::Consumer(run)),
            arrivals: Arrivals::new(link.waker().clone()),
            doubts: link.doubts(),
            link,
            access: Access::default(),
            lanes: BTreeMap::new(),
            bundles: WeakMap::default(),
        }
    }

    /// Answers the `Open`s of this lane from now on.
    pub(crate) fn serve(&mut self, lane: u32, fencing_token: Option<u64>) {
        let opens = Listener::new(
            &self.link,
            &self.arrivals,
            Destination::Lane(lane),
            Arrival::Lane(lane),
        );
        self.lanes.insert(
            lane,
            Box::new(Lane {
                opens,
                fencing_token,
            }),
        );
    }

    /// A point-to-point consumer's queue group is that of its site, which a reconnect may change.
    fn follow_site(&mut self) {
        let site = self.link.node().transport().site();
        let before = std::mem::replace(&mut self.intake.out.paths.site, site);
        let has_moved = before.map(|it| it.id) != site.map(|it| it.id);
        if has_moved && self.link.has_queue_group() && self.lanes.contains_key(&0) {
            self.serve(0, None);
        }
    }

    /// Starts no more sessions on this lane. Those that it has go on.
    pub(crate) fn stop_serving(&mut self, lane: u32) {
        self.lanes.remove(&lane);
    }

    /// Takes the refusal of a subject that the pattern uses beside the sessions' own.
    pub(crate) fn handle_denial(&mut self, denied: PermissionDenied) -> Result<(), ConsumerError> {
        let handled = self
            .access
            .handle_denial(now(), &self.link, denied, &mut self.intake.out);
        handled.map_err(ConsumerError::Denied)
    }

    /// Reads all that waits, so that no heartbeat is read before the data that it speaks of.
    fn receive_bundles(&mut self, now: Instant, producer: RunId) {
        let Some(listener) = self.bundles.get(&producer) else {
            return;
        };
        let mut listener = listener.lock();
        if let dropped @ 1.. = listener.take_overflows() {
            self.intake.handle_overflow(producer, dropped);
        }
        for _ in 0..MAX_WINDOW {
            let Some(bundle) = listener.try_next() else {
                return;
            };
            for bytes in unbundle(bundle) {
                if let Some(frame) = self.intake.out.decode(&bytes) {
                    self.intake.handle_frame(now, frame, |_, _| None);
                }
            }
        }
        listener.waker.wake_by_ref();
    }

    fn handle_control(&mut self, now: Instant, bytes: &Bytes) {
        let Some(frame) = self.intake.out.decode(bytes) else {
            return;
        };
        self.intake.handle_frame(now, frame, |session, to| {
            let fencing_token = self.lanes.get(&session.lane)?.fencing_token;
            let listener = |source| Listener::new(&self.link, &self.arrivals, to, source);
            let (own, bundles) = match to {
                Destination::Bundles(_, producer) => {
                    let subscribe = || Mutex::new(listener(Arrival::Bundles(producer)));
                    (
                        None,
                        Some(self.bundles.get_or_insert_with(producer, subscribe)),
                    )
                }
                _ => (Some(Box::new(listener(Arrival::Backlog(session)))), None),
            };
            Some(Subscribed {
                own,
                _bundles: bundles,
                grant: self.link.node().budget().grant(),
                fencing_token,
            })
        });
    }

    /// Reads the control frames that come over `spare`, where the next [`flush`](Self::flush) answers them.
    ///
    /// Offers are left to the ordinary steps, as they need subscriptions. So is the data, which waits in the socket.
    pub(crate) fn receive_on(&mut self, now: Instant, spare: &Transport) {
        let control = Destination::Consumer(self.intake.run());
        for bytes in self.link.divert(spare, control) {
            let frame = self.intake.out.decode(&bytes);
            if let Some(frame) = frame.filter(|frame| !matches!(frame.body, Body::Open(_))) {
                self.intake.handle_frame(now, frame, |_, _| None);
            }
        }
        self.intake.excuse_missing();
        self.intake.handle_time(now, spare.is_connected());
    }

    /// Publishes what the intake has to say, and returns its next wake.
    pub(crate) fn flush(&mut self, now: Instant) -> Option<Instant> {
        self.link
            .transmit(|max_frame| self.intake.poll_transmit(now, max_frame));
        self.intake.next_wake()
    }
}

impl Supply for Sessions {
    #[inline]
    fn take(&mut self, is_blocked: &dyn Fn(SequenceId) -> bool) -> Option<Incoming> {
        self.intake.take(is_blocked)
    }

    fn take_train(&mut self, first: &Incoming, limits: (usize, usize)) -> Train {
        self.intake.take_train(first, limits)
    }

    #[inline]
    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.intake.settle(ticket, outcome);
    }

    #[inline]
    fn reply(&mut self, ticket: Ticket, reply: EncodedReply) {
        self.intake.reply(ticket, reply);
    }

    fn session(&self, sequence_id: SequenceId) -> Option<SessionId> {
        self.intake.session(sequence_id)
    }

    fn is_retried_here(&self, ticket: Ticket) -> bool {
        self.intake.is_retried_here(ticket)
    }
}

impl Feed for Sessions {
    fn receive(&mut self, now: Instant) -> Result<(), ConsumerError> {
        self.link.restore();
        self.follow_site();
        let control = receive(&mut self.control, self.link.waker(), &mut self.intake.out);
        let (mut sources, mut opens) = (self.arrivals.take(), Vec::new());
        // A denial wakes only one subscription, and any of them may have to be made anew.
        let doubts = self.link.doubts();
        if std::mem::replace(&mut self.doubts, doubts) != doubts {
            sources.extend(self.lanes.keys().copied().map(Arrival::Lane));
            sources.extend(self.bundles.keys().copied().map(Arrival::Bundles));
            self.intake.wake_all();
        }
        for source in sources {
            match source {
                Arrival::Backlog(session) => self.intake.handle_arrival(session),
                Arrival::Bundles(producer) => self.receive_bundles(now, producer),
                Arrival::Lane(lane) => {
                    if let Some(Listener {
                        subscription,
                        waker,
                    }) = self.lanes.get_mut(&lane).map(|lane| &mut lane.opens)
                    {
                        opens.extend(receive(subscription, waker, &mut self.intake.out));
                    }
                }
            }
        }
        for bytes in control.chain(opens) {
            self.handle_control(now, &bytes);
        }
        let link = &self.link;
        self.intake
            .handle_time(now, link.node().transport().is_connected());
        if self.control.has_ended() {
            return Err(ConsumerError::ConnectionClosed);
        }
        let checked = self.access.check(now, link, &mut self.intake.out);
        checked.map_err(ConsumerError::Denied)
    }

    fn transmit(&mut self, now: Instant, dispatch: &mut Dispatch) -> Option<Instant> {
        self.intake
            .set_at_rest(|sequence_id, held| dispatch.is_at_rest(sequence_id, held));
        (self.intake).make_way(now, |sequence_id, held, intake| {
            dispatch.return_sequence(sequence_id, held, intake)
        });
        self.flush(now)
    }

    fn keep_alive(&mut self, now: Instant, spare: &Transport, _: &mut Dispatch) {
        self.receive_on(now, spare);
        self.flush(now);
    }

    fn set_unfit(&mut self, is_unfit: bool) {
        self.intake.set_unfit(is_unfit);
    }

    fn custody(&self, ticket: Ticket) -> Custody {
        let is_connected = self.link.node().transport().is_connected();
        self.intake.custody(now(), is_connected, ticket)
    }

    fn note_mismatch(&mut self, ticket: Ticket, mismatch: Mismatch) {
        self.intake.note_mismatch(ticket, mismatch);
    }

    #[inline]
    fn output(&mut self) -> &mut Output {
        &mut self.intake.out
    }

    fn status(&self) -> Status {
        let mut status = self.intake.status(now());
        status.stuck = self.access.trouble(now(), &self.link).or(status.stuck);
        status
    }

    fn stop_asking(&mut self) -> bool {
        self.lanes.clear();
        self.intake.stop_asking();
        true
    }

    fn close(&mut self) {
        self.lanes.clear();
        self.intake.close(now(), Leaving::Patiently, ALL_LANES);
    }

    fn is_closed(&self) -> bool {
        self.intake.is_closed(ALL_LANES)
    }
}
