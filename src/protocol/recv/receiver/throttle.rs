//! How many messages may wait in the subscription: halved by an overflow, and grown back slowly.

#[derive(Debug)]
pub(super) struct Throttle {
    full: usize,
    limit: usize,
    taken: usize,
    last_episode: Option<u64>,
}

impl Throttle {
    pub(super) fn new(window: usize) -> Self {
        Self {
            full: window,
            limit: window,
            taken: 0,
            last_episode: None,
        }
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// Halves the limit, once per episode. Returns whether this was a new one.
    pub(super) fn shrink(&mut self, episode: u64) -> bool {
        let is_new = self.last_episode.replace(episode) != Some(episode);
        if is_new {
            (self.limit, self.taken) = (self.limit.div_ceil(2), 0);
        }
        is_new
    }

    /// Each full limit that passes without an overflow raises it by an eighth.
    #[inline]
    pub(super) fn handle_taken(&mut self) {
        self.taken += 1;
        if self.taken >= self.limit {
            (self.limit, self.taken) = ((self.limit + self.limit.div_ceil(8)).min(self.full), 0);
        }
    }
}
