//! Tells a silent worker from a producer that has lost the server.
//!
//! The client can take seconds to notice a dead link. So while a worker is silent, the producer sends frames to
//! itself, and holds the silence against the worker only for as long as frames keep arriving.

use std::time::{Duration, Instant};

use crate::protocol::{
    Destination, Timing, Transmit,
    wire::{Body, Frame, Heartbeat, RunId, SessionId},
};

#[derive(Debug)]
pub(super) struct OwnLink {
    timing: Timing,
    /// Frames have been arriving from the first of these times to the second.
    working: Option<(Instant, Instant)>,
    last_echo: Option<Instant>,
}

impl OwnLink {
    pub(super) fn new(timing: Timing) -> Self {
        Self {
            timing,
            working: None,
            last_echo: None,
        }
    }

    /// A longer pause between frames is a break.
    fn tolerance(&self) -> Duration {
        self.timing.heartbeat_interval * 5
    }

    pub(super) fn handle_frame(&mut self, now: Instant) {
        let unbroken = self
            .working
            .filter(|&(_, last)| now - last <= self.tolerance());
        self.working = Some((unbroken.map_or(now, |(since, _)| since), now));
    }

    /// Whether the link has worked for about the liveness timeout, and still does.
    pub(super) fn is_proven(&self, now: Instant) -> bool {
        let Timing {
            heartbeat_interval,
            liveness_timeout,
        } = self.timing;
        let needed = liveness_timeout
            .saturating_sub(self.tolerance())
            .max(heartbeat_interval);
        self.working.is_some_and(|(since, last)| {
            last - since >= needed && now - last <= heartbeat_interval * 2
        })
    }

    pub(super) fn next_echo(&self, silent_since: Instant) -> Instant {
        self.last_echo
            .map_or(silent_since, |last| last.max(silent_since))
            + self.timing.heartbeat_interval
    }

    pub(super) fn poll_echo(
        &mut self,
        now: Instant,
        silent_since: Instant,
        session: SessionId,
    ) -> Option<Transmit> {
        (self.next_echo(silent_since) <= now).then(|| {
            self.last_echo = Some(now);
            let body = Body::Heartbeat(Heartbeat::default());
            Transmit {
                to: Destination::Producer(session.producer),
                frame: Frame {
                    session,
                    consumer: RunId::default(),
                    body,
                }
                .encode(),
            }
        })
    }
}
