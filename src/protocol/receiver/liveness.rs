//! What a consumer knows of whether its producer is there, and still counts on it.

use std::time::{Duration, Instant};

/// For how long a dead letter waits for a lost producer to say whether the message has moved.
const DOUBT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
enum State {
    /// A frame was read while no clock was at hand.
    JustHeard,
    ExpectedBy(Instant),
    LostSince(Instant),
}

#[derive(Debug)]
pub(super) struct Liveness {
    state: State,
    timeout: Duration,
    /// The producer fell silent while we had no server, which says nothing about the producer.
    lost_offline: bool,
    /// What ends a silence may be old frames, with a `Closed` behind them. The doubt lasts until this request is heard.
    doubted_until: Option<u64>,
}

impl Liveness {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            state: State::JustHeard,
            timeout,
            lost_offline: false,
            doubted_until: None,
        }
    }

    pub(super) fn lost_since(&self) -> Option<Instant> {
        match self.state {
            State::LostSince(since) => Some(since),
            _ => None,
        }
    }

    pub(super) fn was_lost_offline(&self) -> bool {
        self.lost_offline
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::ExpectedBy(deadline) => Some(deadline),
            _ => None,
        }
    }

    pub(super) fn is_in_doubt(&self, now: Instant, connected: bool) -> bool {
        match self.state {
            State::LostSince(since) => now < since + DOUBT || !connected,
            _ => self.is_overdue(now) || self.doubted_until.is_some(),
        }
    }

    /// A producer gives a consumer up a little before the consumer gives the producer up, so the doubt begins early.
    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        let soon = now + self.timeout / 2;
        self.deadline().is_some_and(|deadline| deadline <= soon)
    }

    pub(super) fn doubt_until(&mut self, request_nr: u64) {
        self.doubted_until = Some(request_nr);
    }

    pub(super) fn handle_request_heard(&mut self, request_nr: u64) {
        self.doubted_until.take_if(|until| *until <= request_nr);
    }

    /// Starts the timeout anew: from when the next heartbeat is due, if that is known, or else from the next clock reading.
    pub(super) fn renew(&mut self, next_beat: Option<Instant>) {
        self.state = next_beat.map_or(State::JustHeard, |due| {
            State::ExpectedBy(due + self.timeout)
        });
        self.lost_offline = false;
    }

    /// Says whether the producer is lost as of now.
    pub(super) fn handle_time(&mut self, now: Instant, connected: bool) -> bool {
        match self.state {
            State::JustHeard => self.state = State::ExpectedBy(now + self.timeout),
            State::ExpectedBy(deadline) if deadline <= now => {
                (self.state, self.lost_offline) = (State::LostSince(now), !connected);
                return true;
            }
            _ => {}
        }
        false
    }
}
