//! Watches other members' leases, and revokes one that has not changed for its whole time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    Slot,
    lease::{Lease, Tenure, check_interval, renewal_interval},
    record::{Address, LeaseRequest},
    table::{Member, Table},
};
use crate::protocol::Ticks;

/// A member watches those after it in the table until it has passed this many that it knows to be alive. So the cost
/// per member is constant, and yet a lone survivor or newcomer watches all the dead at once.
const LIVE_WATCHED: usize = 4;
/// A peer that was just seen to renew is next read when it is due to renew again. After so many such pauses it is read
/// without one, in case its renewals have crept forward.
const MAX_PAUSES: u8 = 8;

#[derive(Debug, Default)]
pub(super) struct Peers(BTreeMap<Slot, Peer>);

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) tenure: Tenure,
    /// When the record's present revision was first seen.
    unchanged_since: Option<Instant>,
    seen_renewing: bool,
    pauses_left: u8,
}

impl Peer {
    fn new(member: &Member, now: Instant) -> Self {
        Self {
            tenure: Tenure::new(member, now),
            unchanged_since: None,
            seen_renewing: false,
            pauses_left: 0,
        }
    }

    pub(super) fn handle_entry(
        &mut self,
        now: Instant,
        request: &LeaseRequest,
        revision: u64,
        value: Option<Lease>,
        ticks: Ticks,
    ) {
        if self.unchanged_since.is_none() || revision != self.tenure.record.revision {
            self.seen_renewing = self.unchanged_since.replace(now).is_some();
            if let Some(left) = self.pauses_left.checked_sub(1) {
                self.pauses_left = left;
                let lease = self.tenure.member.lease();
                let due = ticks.round_down(
                    request.sent + renewal_interval(lease),
                    check_interval(lease),
                );
                self.tenure.record.read_after(due);
            }
        } else {
            // The next change will be seen within a check interval.
            self.pauses_left = MAX_PAUSES;
        }
        self.tenure
            .record
            .accept(request.write.is_some(), revision, value);
    }

    fn seems_alive(&self, now: Instant) -> bool {
        let recent = |since| now < since + renewal_interval(self.tenure.member.lease()) * 2;
        self.seen_renewing && self.tenure.is_open() && self.unchanged_since.is_some_and(recent)
    }

    fn expiry(&self) -> Option<Instant> {
        let since = self.unchanged_since.filter(|_| self.tenure.is_writable())?;
        Some(since + self.tenure.member.lease())
    }

    fn poll_request(
        &mut self,
        now: Instant,
        may_judge: bool,
        ticks: Ticks,
    ) -> Option<LeaseRequest> {
        if may_judge && self.expiry().is_some_and(|expiry| now >= expiry) {
            return Some(self.tenure.write(now, true));
        }
        let interval = check_interval(self.tenure.member.lease());
        self.tenure
            .record
            .read(now, ticks.round_down(now + interval, interval))
    }
}

impl Peers {
    /// Chooses whom the member in `own` watches.
    pub(super) fn choose(&mut self, now: Instant, table: &Table, own: Slot) {
        let after = table.members.iter().filter(|member| member.slot > own);
        let before = table.members.iter().filter(|member| member.slot < own);
        let (mut alive, mut farthest) = (0, 0);
        for member in after.chain(before) {
            let peer = self
                .0
                .entry(member.slot)
                .or_insert_with(|| Peer::new(member, now));
            if !peer.tenure.is_of(member) {
                *peer = Peer::new(member, now);
            }
            (alive, farthest) = (
                alive + usize::from(peer.seems_alive(now)),
                member.slot.wrapping_sub(own),
            );
            if alive == LIVE_WATCHED {
                break;
            }
        }
        (self.0).retain(|&slot, _| {
            (1..=farthest).contains(&slot.wrapping_sub(own)) && table.in_slot(slot).is_some()
        });
    }

    pub(super) fn get_mut(&mut self, slot: Slot) -> Option<&mut Peer> {
        self.0.get_mut(&slot)
    }

    pub(super) fn tenures(&self) -> impl Iterator<Item = &Tenure> {
        self.0.values().map(|peer| &peer.tenure)
    }

    pub(super) fn poll_request(
        &mut self,
        now: Instant,
        may_judge: bool,
        ticks: Ticks,
        asked: &BTreeSet<Address>,
    ) -> Option<LeaseRequest> {
        let peers = self.0.values_mut();
        peers
            .filter(|peer| !asked.contains(&peer.tenure.record.address()))
            .find_map(|peer| peer.poll_request(now, may_judge, ticks))
    }

    pub(super) fn next_wake(&self, now: Instant, asked: &BTreeSet<Address>) -> Option<Instant> {
        let peers = self.0.values();
        peers
            .filter(|peer| !asked.contains(&peer.tenure.record.address()))
            .flat_map(|peer| {
                let expiry = peer.expiry().filter(|expiry| *expiry > now);
                expiry.into_iter().chain([peer.tenure.record.read_at()])
            })
            .min()
    }
}
