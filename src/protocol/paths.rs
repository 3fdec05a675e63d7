//! What a controller's sessions share about the ways to their peers: how large a frame may be, and how fast they are.
//!
//! A server closes the link on which it gets a message over its `max_payload`, and nobody tells the sender. The two ends
//! tell each other their own servers' limits. Those of the servers in between can only be guessed.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::wire::{FULL_FRAME, RunId, Site};
use crate::weak_map::WeakMap;

/// No guess goes below what an `Open` may take.
const MIN_GUESS: usize = 2500;
/// A peer's word that its server takes less than this is not believed.
const MIN_FRAME: usize = 256;
/// Two outages this far apart suggest that our own frames close a link. Closer ones are the same outage.
const RELAPSE: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(60);

/// What one controller knows of the ways to its peers.
#[derive(Debug)]
pub(crate) struct Paths {
    /// Our own. A bus in this process has none.
    pub(crate) site: Option<Site>,
    /// For the way to another site. It never grows again, as small frames cost little and a closed link costs much.
    guess: usize,
    last_outage: Option<Instant>,
    round_trips: WeakMap<RunId, Mutex<Duration>>,
}

impl Default for Paths {
    fn default() -> Self {
        Self {
            site: None,
            guess: FULL_FRAME,
            last_outage: None,
            round_trips: WeakMap::default(),
        }
    }
}

impl Paths {
    /// The shortest round trip to this consumer. A session that begins beside busy ones could not measure it.
    pub(super) fn shortest_round_trip(&mut self, consumer: RunId) -> Arc<Mutex<Duration>> {
        (self.round_trips).get_or_insert_with(consumer, || Mutex::new(Duration::MAX))
    }

    /// What our server's `max_frame` and the peer's word allow.
    #[inline]
    pub(super) fn end_limit(max_frame: usize, peer: Option<usize>) -> usize {
        peer.map_or(max_frame, |peer| max_frame.min(peer.max(MIN_FRAME)))
    }

    /// What the servers in between allow too, as far as we know.
    #[inline]
    pub(super) fn limit(&self, max_frame: usize, peer: Option<Site>) -> usize {
        let limit = Self::end_limit(max_frame, peer.map(|site| site.max_payload));
        match self.is_far(peer) {
            true => limit.min(self.guess),
            false => limit,
        }
    }

    /// A peer of the first release does not say where it is.
    #[inline]
    fn is_far(&self, peer: Option<Site>) -> bool {
        (self.site).is_some_and(|own| peer.is_none_or(|peer| peer.id != own.id))
    }

    /// The peer fell silent, and data that was on its way to it never arrived.
    pub(super) fn handle_outage(&mut self, now: Instant, peer: Option<Site>) {
        let since = self.last_outage.map(|last| now - last);
        if !self.is_far(peer) || since.is_some_and(|since| since < RELAPSE.start) {
            return;
        }
        self.last_outage = Some(now);
        if since.is_some_and(|since| RELAPSE.contains(&since)) {
            self.guess = (self.guess / 2).max(MIN_GUESS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_outages_that_come_again_on_the_way_to_another_site_shrink_its_frames() {
        let site = |id| {
            let max_payload = 100_000;
            Some(Site { id, max_payload })
        };
        let (start, mut paths) = (Instant::now(), Paths::default());
        paths.site = site(1);
        let mut after = |millis, id| {
            paths.handle_outage(start + Duration::from_millis(millis), site(id));
            assert_eq!(paths.limit(1 << 20, site(1)), 100_000);
            paths.limit(1 << 20, site(2))
        };
        let harmless = [(0, 1), (1000, 1), (2000, 2), (2100, 2), (90_000, 2)];
        assert_eq!(harmless.map(|(at, id)| after(at, id)), [16_000; 5]);
        let relapses = [91_000, 92_000, 93_000, 94_000];
        assert_eq!(relapses.map(|at| after(at, 2)), [8000, 4000, 2500, 2500]);
    }
}
