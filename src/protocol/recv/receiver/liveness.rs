//! What a consumer knows of whether its producer is there, and still counts on it.
//!
//! A producer is lost once a heartbeat is overdue by the timeout, and is back with its next frame. Call `renew` for each frame that is
//! news, and `handle_time` in each step. Frames may be read without a clock, so `read_clock` must come before `next_wake`.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::protocol::{LatestBeat, MAX_SILENCE, Ticks};

/// For how long a dead letter waits for a lost producer to say whether the message has moved. With a long timeout, it
/// waits for two probes.
const DOUBT: Duration = Duration::from_secs(30);
/// A producer that has been lost for this long while we had a server is taken for dead.
pub(super) const LONG_GONE: Duration = Duration::from_secs(10);
/// The least time between two requests to a lost producer, in liveness timeouts. It grows to a quarter of the silence.
///
/// The producer may hear us though we do not hear it. It must then have the time to give us up in between.
const PROBE_PAUSE: u32 = 2;

#[derive(Clone, Copy, Debug)]
enum Presence {
    /// A frame was read while no clock was at hand.
    JustHeard,
    ExpectedBy(Instant),
    Lost {
        since: Instant,
        /// The loss, or the last time since then at which we had no server.
        counted_from: Instant,
        next_probe: Instant,
    },
}

#[derive(Debug)]
pub(super) struct Liveness {
    state: Presence,
    timeout: Duration,
    /// The last frame was a [shared heartbeat](crate::protocol::SharedHeartbeats), which came at this time.
    shared: Option<(Arc<LatestBeat>, Instant, Ticks)>,
    /// The producer fell silent while we had no server, which says nothing about the producer until [`LONG_GONE`].
    lost_offline: bool,
    /// What ends a silence may be old frames, with a `Closed` behind them. The doubt lasts until this request is heard.
    doubted_until: Option<u64>,
    /// A request that the producer is not known to have heard, and when it was sent. A frame from the backlog may be of
    /// any age, so only this shows that the producer has us still.
    unheard: Option<(u64, Instant)>,
    /// When the request was sent that has been heard since the last clock reading.
    just_heard: Option<Instant>,
    /// The shortest so far. A producer answers only when it has something to send, so a longer one says nothing.
    round_trip: Duration,
}

impl Liveness {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            state: Presence::JustHeard,
            timeout,
            shared: None,
            lost_offline: false,
            doubted_until: None,
            unheard: None,
            just_heard: None,
            round_trip: Duration::MAX,
        }
    }

    pub(super) fn lost_since(&self) -> Option<Instant> {
        match self.state {
            Presence::Lost { since, .. } => Some(since),
            _ => None,
        }
    }

    pub(super) fn was_lost_offline(&self) -> bool {
        self.lost_offline
    }

    /// A quiet session is looked at with its node's others, up to a second after its deadline.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        let (deadline, shared) = (self.deadline()?, self.shared.as_ref());
        Some(shared.map_or(deadline, |(.., ticks)| ticks.after(deadline)))
    }

    fn deadline(&self) -> Option<Instant> {
        let Presence::ExpectedBy(deadline) = self.state else {
            return None;
        };
        let spoken_for = self
            .shared
            .as_ref()
            .and_then(|(latest, own, _)| Some(latest.get()?.0.saturating_duration_since(*own)));
        Some(spoken_for.map_or(deadline, |time| deadline + time.min(MAX_SILENCE)))
    }

    pub(super) fn is_in_doubt(&self, now: Instant, connected: bool) -> bool {
        match self.state {
            _ if !connected => true,
            Presence::Lost { counted_from, .. } => {
                now < counted_from + DOUBT.max(self.timeout * (2 * PROBE_PAUSE + 1))
            }
            _ => self.is_overdue(now) || self.doubted_until.is_some() || self.is_unheard(now),
        }
    }

    fn is_unheard(&self, now: Instant) -> bool {
        (self.unheard).is_some_and(|(_, sent)| sent + self.timeout / 2 <= now)
    }

    /// When to ask a lost producer again. One that has given the session up says so only when it is asked.
    pub(super) fn next_probe(&self) -> Option<Instant> {
        match self.state {
            Presence::Lost { next_probe, .. } => Some(next_probe),
            _ => None,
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

    pub(super) fn handle_request_sent(&mut self, now: Instant, request_nr: u64) {
        if self.is_unheard(now) {
            self.doubted_until.get_or_insert(request_nr);
        }
        self.unheard.get_or_insert((request_nr, now));
        if let Presence::Lost {
            counted_from,
            next_probe,
            ..
        } = &mut self.state
        {
            let silence = now.saturating_duration_since(*counted_from);
            *next_probe = now + (self.timeout * PROBE_PAUSE).max(silence / 4);
        }
    }

    pub(super) fn handle_request_heard(&mut self, request_nr: u64) {
        if let Some((_, sent)) = self.unheard.take_if(|(nr, _)| *nr <= request_nr) {
            self.just_heard = Some(sent);
        }
        self.doubted_until.take_if(|until| *until <= request_nr);
    }

    /// Starts the timeout anew: from when the next heartbeat is due, if that is known, or else from the next clock reading.
    pub(super) fn renew(&mut self, next_beat: Option<Instant>) {
        self.state = next_beat.map_or(Presence::JustHeard, |due| {
            Presence::ExpectedBy(due + self.timeout)
        });
        (self.lost_offline, self.shared) = (false, None);
    }

    /// The heartbeat that has just renewed it is a shared one.
    pub(super) fn handle_shared(&mut self, now: Instant, latest: Arc<LatestBeat>, ticks: Ticks) {
        self.shared = Some((latest, now, ticks));
    }

    pub(super) fn needs_clock(&self) -> bool {
        matches!(self.state, Presence::JustHeard)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip
    }

    pub(super) fn handle_round_trip(&mut self, sent: Instant, now: Instant) {
        self.round_trip = self.round_trip.min(now.saturating_duration_since(sent));
    }

    pub(super) fn read_clock(&mut self, now: Instant) {
        if let Some(sent) = self.just_heard.take() {
            self.handle_round_trip(sent, now);
        }
        if self.needs_clock() {
            self.state = Presence::ExpectedBy(now + self.timeout);
        }
    }

    /// Says whether the producer is lost as of now.
    pub(super) fn handle_time(&mut self, now: Instant, connected: bool) -> bool {
        let has_run_out = self.deadline().is_some_and(|deadline| deadline <= now);
        match &mut self.state {
            Presence::JustHeard => self.read_clock(now),
            Presence::ExpectedBy(_) if has_run_out => {
                self.state = Presence::Lost {
                    since: now,
                    counted_from: now,
                    next_probe: now + self.timeout * PROBE_PAUSE,
                };
                self.lost_offline = !connected;
                return true;
            }
            Presence::Lost { counted_from, .. } if !connected => *counted_from = now,
            Presence::Lost { counted_from, .. } => {
                self.lost_offline &= now < *counted_from + LONG_GONE
            }
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silence_counts_against_the_producer_only_from_when_we_have_a_server_again() {
        let (start, mut liveness) = (Instant::now(), Liveness::new(Duration::from_secs(3)));
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut seen = Vec::new();
        for second in 0..200 {
            liveness.handle_time(at(second), second > 100);
            seen.push((
                liveness.was_lost_offline(),
                liveness.is_in_doubt(at(second), second > 100),
            ));
        }
        let expected = [(true, true), (false, true), (false, true), (false, false)];
        assert_eq!([109, 110, 129, 130].map(|second| seen[second]), expected);
    }

    #[test]
    fn probes_leave_a_producer_that_hears_them_the_time_to_give_us_up() {
        let (timeout, mut last) = (Duration::from_secs(3), Instant::now());
        let mut liveness = Liveness::new(timeout);
        liveness.handle_time(last, true);
        last += timeout;
        assert!(liveness.handle_time(last, true));
        for request_nr in 0..30 {
            let probe = liveness.next_probe().unwrap();
            assert!(probe - last >= timeout * 2);
            liveness.handle_request_sent(probe, request_nr);
            last = probe;
        }
    }
}
