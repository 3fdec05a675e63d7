//! An [`Intake`] on real subscriptions.

mod arrivals;

use std::{collections::BTreeMap, sync::Arc, task::Waker, time::Instant};

use bytes::Bytes;

use self::arrivals::{Arrivals, Source};
use super::{ConsumerError, Dispatch, Feed};
use crate::{
    PermissionDenied, Status,
    controller::{Access, Link, now, random, receive},
    protocol::{
        Custody, Destination, Incoming, Lineage, Mismatch, Output, Ticket,
        recv::{ALL_LANES, Backlog, Intake, Leaving, ReceiveSettings, Supply},
        wire::{Outcome, RunId, SessionId},
    },
    transport::{Grant, Subscription},
};

/// One session's data subscription.
pub(crate) struct Subscribed {
    subscription: Subscription,
    waker: Waker,
    grant: Grant,
    fencing_token: Option<u64>,
}

impl Backlog for Subscribed {
    fn next_frame(&mut self) -> Option<Bytes> {
        self.subscription.try_next(&self.waker)
    }

    fn take_overflows(&mut self) -> u64 {
        self.subscription.take_overflows(&self.waker)
    }

    fn grant(&mut self, wanted: usize) -> usize {
        self.grant.resize(wanted)
    }

    fn fencing_token(&self) -> Option<u64> {
        self.fencing_token
    }
}

struct Lane {
    opens: Subscription,
    waker: Waker,
    fencing_token: Option<u64>,
}

pub(crate) struct Sessions {
    pub(crate) intake: Intake<Subscribed>,
    run: RunId,
    link: Link,
    access: Access,
    control: Subscription,
    arrivals: Arc<Arrivals>,
    /// The link's count when all subscriptions were last polled.
    doubts: u32,
    /// Boxed, as the map makes room for a dozen and mostly holds one.
    lanes: BTreeMap<u32, Box<Lane>>,
}

impl Sessions {
    pub(crate) fn new(link: Link, settings: ReceiveSettings) -> Self {
        let run = RunId(random());
        Self {
            intake: Intake::new(now(), run, settings),
            run,
            control: link.subscribe(Destination::Consumer(run)),
            arrivals: Arrivals::new(link.waker().clone()),
            doubts: link.doubts(),
            link,
            access: Access::default(),
            lanes: BTreeMap::new(),
        }
    }

    /// Answers the `Open`s of this lane from now on.
    pub(crate) fn serve(&mut self, lane: u32, fencing_token: Option<u64>) {
        let opens = self.link.subscribe(Destination::Lane(lane));
        let waker = self.arrivals.waker(Source::Lane(lane));
        waker.wake_by_ref();
        self.lanes.insert(
            lane,
            Box::new(Lane {
                opens,
                waker,
                fencing_token,
            }),
        );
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

    /// Publishes what the intake has to say, and returns its next wake.
    pub(crate) fn flush(&mut self, now: Instant) -> Option<Instant> {
        self.link
            .transmit(|max_frame| self.intake.poll_transmit(now, max_frame));
        self.intake.next_wake()
    }
}

impl Supply for Sessions {
    #[inline]
    fn take(&mut self, is_blocked: &dyn Fn(Lineage) -> bool) -> Option<Incoming> {
        self.intake.take(is_blocked)
    }

    #[inline]
    fn settle(&mut self, ticket: Ticket, outcome: Outcome) {
        self.intake.settle(ticket, outcome);
    }

    fn session(&self, lineage: Lineage) -> Option<SessionId> {
        self.intake.session(lineage)
    }

    fn is_retried_here(&self, ticket: Ticket) -> bool {
        self.intake.is_retried_here(ticket)
    }
}

impl Feed for Sessions {
    fn receive(&mut self, now: Instant) -> Result<(), ConsumerError> {
        let (link, mut sources) = (&self.link, self.arrivals.take());
        // A denial wakes only one subscription, and any of them may have to be made anew.
        let doubts = link.doubts();
        if std::mem::replace(&mut self.doubts, doubts) != doubts {
            sources.extend(self.lanes.keys().copied().map(Source::Lane));
            self.intake.wake_all();
        }
        let mut frames = receive(&mut self.control, link.waker(), &mut self.intake.out);
        for source in sources {
            match source {
                Source::Backlog(session) => self.intake.handle_arrival(session),
                Source::Lane(lane) => {
                    if let Some(lane) = self.lanes.get_mut(&lane) {
                        frames.extend(receive(&mut lane.opens, &lane.waker, &mut self.intake.out));
                    }
                }
            }
        }
        for frame in frames {
            self.intake.handle_frame(now, frame, |session| {
                Some(Subscribed {
                    fencing_token: self.lanes.get(&session.lane)?.fencing_token,
                    subscription: link.subscribe(Destination::Backlog(self.run, session)),
                    waker: self.arrivals.waker(Source::Backlog(session)),
                    grant: link.node().budget().grant(),
                })
            });
        }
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
            .set_at_rest(|lineage, held| dispatch.is_at_rest(lineage, held));
        self.flush(now)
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
