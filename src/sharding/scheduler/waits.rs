//! Which keys wait for their entity, and since when. Looking at them costs what is under way, not what is alive.

use std::time::Instant;

use slab::Slab;

use super::Id;

#[derive(Debug, Default)]
pub(super) struct Waits(Slab<(Id, Instant)>);

impl Waits {
    /// `place` is the key's own note of its wait.
    #[inline]
    pub(super) fn begin(&mut self, place: &mut Option<usize>, id: Id, now: Instant) {
        self.end(place);
        *place = Some(self.0.insert((id, now)));
    }

    #[inline]
    pub(super) fn end(&mut self, place: &mut Option<usize>) {
        if let Some(place) = place.take() {
            self.0.remove(place);
            if self.0.is_empty() && self.0.capacity() > 4096 {
                self.0 = Slab::new();
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Id, Instant)> {
        self.0.iter().map(|(_, wait)| *wait)
    }
}
