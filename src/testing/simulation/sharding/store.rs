//! A compare-and-set store whose reads may be stale and whose writes may land late.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::sharding::ownership::{Address, LeaseEntry, LeaseRequest};

#[derive(Default)]
pub(super) struct Store {
    pub(super) history: BTreeMap<Address, Vec<LeaseEntry>>,
    /// Writes that their senders have given up on.
    pub(super) late: Vec<LeaseRequest>,
    pub(super) skips_check: bool,
    revision: u64,
}

impl Store {
    pub(super) fn serve(
        &mut self,
        request: &LeaseRequest,
        stale_reads: f64,
        rng: &mut Rng,
    ) -> Option<LeaseEntry> {
        if let Some(late) = self.late.pop_if(|_| rng.u8(..8) == 0) {
            self.serve(&late, stale_reads, rng);
        }
        let history = self.history.entry(request.address);
        let history = history.or_insert_with(|| vec![LeaseEntry::default()]);
        let Some(write) = &request.write else {
            let oldest = if rng.f64() < stale_reads {
                history.len().min(12)
            } else {
                1
            };
            return history.iter().nth_back(rng.usize(..oldest)).cloned();
        };
        if history.last()?.revision != write.revision && !self.skips_check {
            return None;
        }
        self.revision += 1;
        history.push(LeaseEntry {
            revision: self.revision,
            value: write.value.clone(),
        });
        history.last().cloned()
    }
}
