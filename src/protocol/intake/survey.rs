//! A consumer's figures, summed over its sessions.

use std::time::Instant;

use super::Intake;
use crate::{protocol::Backlog, status::Status};

impl<B: Backlog> Intake<B> {
    pub(crate) fn status(&self, now: Instant) -> Status {
        let mut status = self.out.status.clone();
        status.id = self.run.to_string();
        for receiver in &self.receivers {
            status.unconfirmed += receiver.progress.held() as u64;
            status.backlog += receiver.untaken();
            if receiver.lost_since().is_none() {
                status.peers.push(receiver.peer());
                status.window += receiver.window() as u64;
            }
        }
        status.in_flight = status.unconfirmed + status.backlog;
        status.peers.sort_unstable();
        status.peers.dedup();

        // The producers that have left still count, so that the numbers outlast a session.
        let present = self.receivers.iter().map(|r| (r.lineage, &r.progress));
        let departed = self.remembered.iter().max_by_key(|(_, m)| m.stamp);
        let departed = departed.map(|(&lineage, memory)| (lineage, &memory.progress));
        let lineages = departed.into_iter().chain(present);
        let ages = lineages
            .clone()
            .map(|(lineage, progress)| (progress.oldest(now).map(|(_, age)| age), lineage.epoch));
        if let Some((age, epoch)) = ages.max_by_key(|&(age, _)| age) {
            // A sharded producer has a lineage for each shard.
            let shards = lineages.filter(|(lineage, _)| lineage.epoch == epoch);
            let held = shards.clone().filter_map(|(_, shard)| shard.oldest(now));
            status.oldest_unconfirmed = age;
            status.last_seq_nr = shards.map(|(_, shard)| shard.newest()).max().unwrap_or(0);
            let before_held = held.map(|(message_nr, _)| message_nr.saturating_sub(1));
            status.confirmed_seq_nr = before_held.min().unwrap_or(status.last_seq_nr);
        }
        status
    }
}
