//! A producer's figures, and why it is stuck.

use std::time::Instant;

use super::{Phase, State};
use crate::{
    Status, Stuck,
    producer::storage::Storage,
    protocol::{Ages, Route},
    status::PATIENCE,
};

#[derive(Default)]
pub(super) struct Clocks {
    ages: Ages,
    /// How many bytes were settled at the last step, and since when.
    settled: Option<(u64, Instant)>,
}

fn oldest(route: &dyn Route, storage: Option<&Storage>) -> Option<u64> {
    match storage {
        Some(storage) => storage.outbox().first_unconfirmed(),
        None => route.oldest(),
    }
}

impl<T> State<T> {
    pub(super) fn keep_time(&mut self, now: Instant) {
        let Clocks { ages, settled } = &mut self.clocks;
        ages.handle_time(now, self.next_nr, || {
            oldest(&*self.route, self.storage.as_deref())
        });
        let bytes = self.out.status.settled_bytes;
        if settled.is_none_or(|(before, _)| before != bytes) {
            *settled = Some((bytes, now));
        }
    }

    pub(in crate::producer) fn status(&self, now: Instant) -> Status {
        let mut status = self.out.status.clone();
        let lacks_peer = self.route.survey(&mut status);
        status.peers.sort_unstable();
        status.peers.dedup();
        status.demand = self.demand() as u64;
        status.backlog = status.unconfirmed.saturating_sub(status.in_flight);

        let left = self.leftovers.first().map(|message| message.message_nr);
        let oldest = oldest(&*self.route, self.storage()).or(left);
        status.last_seq_nr = self.next_nr - 1;
        status.confirmed_seq_nr = oldest.unwrap_or(self.next_nr) - 1;
        status.oldest_unconfirmed = oldest.map(|nr| self.clocks.ages.of(nr, now));
        if matches!(self.phase, Phase::Closing | Phase::Stopped) {
            return status.at_rest();
        }

        let trouble = self
            .io
            .as_ref()
            .and_then(|(link, _)| self.access.trouble(now, link));
        let is_quiet = |(_, since)| now >= since + PATIENCE;
        status.stuck = if trouble.is_some() {
            trouble
        } else if let Some(error) = self.storage().and_then(Storage::trouble) {
            Some(Stuck::StoreFailing { error })
        } else if lacks_peer {
            Some(Stuck::NoConsumer)
        } else {
            let is_stalled = status.is_waiting() && self.clocks.settled.is_some_and(is_quiet);
            is_stalled.then_some(Stuck::ConsumerBusy)
        };
        status
    }
}
