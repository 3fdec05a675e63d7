//! Notices that a stream is no longer the one that its store has written to.
//!
//! The stream's information raises a doubt, and only then does a second request decide. So the usual cost is one small
//! request, and nothing that a server restates after a restart or an election can raise a false alarm.

use std::{cmp::Ordering, ops::Range};

use serde_json::json;

use super::{
    classify,
    safety::{Extent, Info},
    trail::{Trail, Write},
};
use crate::{durable::StoreError, jetstream::Api};

const REPLACED: &str = "was deleted and made again, or restored from a snapshot";

pub(super) struct Watch {
    api: Api,
    subject: String,
    created: String,
    /// How many positions are known to be empty. Only a removal adds to them.
    vacant: u64,
    trail: Option<Trail>,
    /// It may land although its call failed.
    unanswered: Option<Write>,
}

/// What lies where a record was written.
#[derive(PartialEq)]
enum Found {
    Same,
    Another,
    Nothing,
}

impl Watch {
    pub(super) fn new(api: Api, subject: String, info: Info) -> Self {
        Self {
            api,
            subject,
            vacant: info.state.vacant(),
            created: info.created,
            trail: None,
            unanswered: None,
        }
    }

    pub(super) fn handle_sending(&mut self, write: Write) {
        // It may be an earlier try that lands, so the time of the first one counts.
        let is_repeat =
            |old: &Write| (old.position, &old.record) == (write.position, &write.record);
        if !self.unanswered.as_ref().is_some_and(is_repeat) {
            self.unanswered = Some(write);
        }
    }

    pub(super) fn handle_stored(&mut self) {
        match (self.unanswered.take(), &mut self.trail) {
            (Some(write), Some(trail)) => trail.handle_stored(write),
            (Some(write), None) => self.trail = Some(Trail::new(write)),
            (None, _) => {}
        }
    }

    /// From now on these records may be gone.
    pub(super) fn release(&mut self, ranges: &[Range<u64>]) {
        if let Some(trail) = &mut self.trail {
            trail.release(ranges);
        }
    }

    pub(super) fn handle_removed(&mut self, count: u64) {
        self.vacant = self.vacant.saturating_add(count);
    }

    /// The stream's extent, unless the stream was replaced or has lost a record that this store wrote.
    pub(super) async fn inspect(&mut self) -> Result<Extent, StoreError> {
        self.look().await.map(|(extent, _)| extent)
    }

    /// Like [`inspect`](Self::inspect), but fails where the older records may be another producer's.
    pub(super) async fn inspect_for_removal(&mut self) -> Result<Extent, StoreError> {
        match self.look().await? {
            (extent, true) => Ok(extent),
            (_, false) => Err(StoreError::Conflict),
        }
    }

    /// Also says whether the stream is known to be the same. A new owner may have removed the proof.
    async fn look(&mut self) -> Result<(Extent, bool), StoreError> {
        let Info { created, state, .. } = self.api.info().await.map_err(classify)?;
        if let Some(write) = &self.unanswered
            && write.position <= state.last_seq
        {
            match self.find(write).await? {
                Found::Same => self.handle_stored(),
                Found::Another => self.unanswered = None,
                Found::Nothing => {}
            }
        }
        let is_as_old = created == self.created;
        let Some(trail) = &self.trail else {
            self.vacant = state.vacant();
            return Ok((state, is_as_old));
        };
        let last = trail.last();
        let is_ours_the_last = match state.last_seq.cmp(&last.position) {
            Ordering::Less => return Err(self.shortened(state.last_seq, last.position)),
            order => order.is_eq(),
        };
        let is_in_doubt = !(is_ours_the_last && is_as_old && trail.is_timely(state.last_time()));
        let found = match is_in_doubt {
            true => self.find(last).await?,
            false => Found::Same,
        };
        if found == Found::Another || found == Found::Nothing && !is_as_old && state.messages > 0 {
            return Err(StoreError::unusable(self.naming(REPLACED)));
        }
        if is_ours_the_last {
            if state.vacant() > self.vacant {
                self.expect_no_loss(trail).await?;
            }
            if found == Found::Nothing {
                return Err(self.shortened(last.position - 1, last.position));
            }
            self.vacant = state.vacant();
            if is_in_doubt && let Some(trail) = &mut self.trail {
                trail.set_clock(state.last_time());
            }
        }
        if found == Found::Same {
            self.created = created;
        }
        Ok((state, found == Found::Same))
    }

    /// An earlier owner's late removal empties positions too, but never ours.
    async fn expect_no_loss(&self, trail: &Trail) -> Result<(), StoreError> {
        let request = json!({ "deleted_details": true });
        let info = self.api.call::<Info>("STREAM.INFO", &request).await;
        let state = info.map_err(classify)?.state;
        if state.last_seq != trail.last().position {
            return Err(StoreError::unavailable(self.naming("is changing")));
        }
        match trail.first_lost(&state) {
            Some(position) => Err(StoreError::unusable(format!(
                "record {position} was purged or deleted from the stream {} while it was needed",
                self.api.stream
            ))),
            None => Ok(()),
        }
    }

    async fn find(&self, write: &Write) -> Result<Found, StoreError> {
        let next = self.api.next(&self.subject, write.position).await;
        let next = next.map_err(classify)?;
        Ok(match next.filter(|next| next.sequence == write.position) {
            Some(message) if message.payload == write.record => Found::Same,
            Some(_) => Found::Another,
            None => Found::Nothing,
        })
    }

    /// Worth a retry: a replica that has just become the leader may still be catching up.
    fn shortened(&self, last: u64, expected: u64) -> StoreError {
        StoreError::unavailable(format!(
            "records {} to {expected} were stored and are gone: {}, or its leader lags",
            last + 1,
            self.naming(REPLACED)
        ))
    }

    fn naming(&self, flaw: &str) -> String {
        format!("the stream {} {flaw}", self.api.stream)
    }
}
