//! Decides which shards this node may serve, from a table and leases in a compare-and-set store. It does no I/O.
//!
//! A shard's owner changes in two ways only: the owner hands it over, or the owner's lease is revoked. Both are
//! conditional writes, so a stale read can delay a change but never cause one.
//!
//! After each input, take all that `poll_request` has, and answer each with one `handle_reply`. Publish what
//! `poll_announcement` has, and act on `assignment`. Poll again at `next_wake`.

mod announcement;
mod balance;
pub(crate) mod lease;
mod peers;
mod record;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use announcement::{Announcement, Change};
use bytes::Bytes;
pub(super) use lease::Term;
use lease::{Holder, Lease, check_interval, renewal_interval};
use peers::Peers;
use record::Record;
pub(crate) use record::{Address, Entry, Format, Request, Unreadable};
pub(crate) use table::Table;

use crate::protocol::wire::HomeId;

pub(super) const MAX_SHARDS: u32 = 4096;
pub(super) const MAX_MEMBERS: usize = 2048;
pub(super) const LEASES: RangeInclusive<Duration> =
    Duration::from_millis(500)..=Duration::from_secs(3600);

/// How often a member that waits for a shard reads the table.
const HEIR_POLL: Duration = Duration::from_millis(50);

type Slot = u16;

/// What a shard is to this node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    None,
    /// Ours, under this fencing token, to serve during the [`Term`].
    Owned(u64),
    /// Ours until we release it, which another node is waiting for.
    Wanted(u64),
}

/// What the node may do, as of the last word from the store.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Assignment {
    pub(crate) term: Option<Term>,
    pub(crate) claims: Vec<Claim>,
}

/// Why this node can take no part.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the flow's table now has {0} shards")]
    ShardCount(u32),
    #[error("the flow has {MAX_MEMBERS} regions already")]
    Full,
    #[error("the flow's {0} cannot be used: {1}")]
    Unreadable(Address, Unreadable),
}

#[derive(Debug)]
pub(crate) struct Ownership {
    id: u64,
    shards: u32,
    lease: Duration,
    rng: fastrand::Rng,
    table: Record<Table>,
    /// The table as it was last read, which spares parsing it again. Empty once a change has been applied to it.
    table_bytes: Bytes,
    announcement: Option<Bytes>,
    /// Kept when the store loses its data, so that tokens go on growing.
    highest_epoch: u64,
    /// Likewise, so that a table that this node makes anew has the same identity.
    home: Option<HomeId>,
    holder: Option<Holder>,
    peers: Peers,
    /// For each shard, the last token that we have let go of.
    released: Vec<u64>,
    leaving: bool,
    /// The records with a request on its way.
    asked: BTreeSet<Address>,
    /// The records that read older than we know them to be, and since when.
    doubted: BTreeMap<Address, Instant>,
}

impl Ownership {
    pub(crate) fn new(now: Instant, shards: u32, lease: Duration, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            id: rng.u64(..),
            shards,
            lease,
            rng,
            table: Record::new(Address::Table, now),
            table_bytes: Bytes::new(),
            announcement: None,
            highest_epoch: 0,
            home: None,
            holder: None,
            peers: Peers::default(),
            released: vec![0; shards as usize],
            leaving: false,
            asked: BTreeSet::new(),
            doubted: BTreeMap::new(),
        }
    }

    pub(crate) fn assignment(&self) -> Assignment {
        Assignment {
            term: self.holder.as_ref().and_then(Holder::term),
            claims: (0..self.shards).map(|shard| self.claim(shard)).collect(),
        }
    }

    pub(crate) fn claim(&self, shard: u32) -> Claim {
        let (Some(holder), Some(table)) = (&self.holder, &self.table.value) else {
            return Claim::None;
        };
        let own = Some(holder.tenure.member.slot);
        let (entry, released) = (table.shards[shard as usize], self.released[shard as usize]);
        let owned = entry.owner == own && entry.token > released;
        match (owned, entry.heir == own && !self.leaving) {
            (true, true) => Claim::Owned(entry.token),
            (true, false) => Claim::Wanted(entry.token),
            (false, _) => Claim::None,
        }
    }

    /// Nothing runs under `token` any more, and nothing will. If the shard stays here, it gets a new token.
    pub(crate) fn release(&mut self, shard: u32, token: u64) {
        let released = &mut self.released[shard as usize];
        *released = token.max(*released);
    }

    pub(crate) fn leave(&mut self) {
        self.leaving = true;
    }

    pub(crate) fn has_left(&self) -> bool {
        let settled = self.table.is_fresh() && !self.asked.contains(&Address::Table);
        self.leaving && self.holder.is_none() && settled
    }

    /// Another node says that it has written the table. Such word may be lost, so the table is also polled.
    pub(crate) fn handle_announcement(
        &mut self,
        now: Instant,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        let announcement =
            Announcement::decode(bytes).filter(|it| it.revision > self.table.revision);
        let Some(Announcement { revision, change }) = announcement else {
            return Ok(());
        };
        // The reply to a request that is on its way would look stale after the change.
        let known = self
            .table
            .value
            .as_ref()
            .filter(|_| !self.asked.contains(&Address::Table));
        match change
            .zip(known)
            .and_then(|(change, known)| change.apply(self.table.revision, known))
        {
            Some(table) => {
                self.table_bytes.clear();
                self.handle_table(now, false, revision, Some(table))?;
                self.choose_peers(now);
            }
            None => self.table.read_by(now),
        }
        Ok(())
    }

    /// What to tell the others about this node's last write of the table.
    pub(crate) fn poll_announcement(&mut self) -> Option<Bytes> {
        self.announcement.take()
    }

    /// `entry` is what was read or written, and `None` if the request was refused, failed or timed out.
    pub(crate) fn handle_reply(
        &mut self,
        now: Instant,
        request: &Request,
        entry: Option<Entry>,
    ) -> Result<(), Refusal> {
        self.asked.remove(&request.address);
        let unreadable = |flaw| Refusal::Unreadable(request.address, flaw);
        match (request.address, entry) {
            (address, None) => self.fail(now, address),
            (Address::Table, Some(entry)) => {
                let is_known =
                    (entry.revision, &entry.value) == (self.table.revision, &self.table_bytes);
                let table = match is_known && !entry.value.is_empty() {
                    true => self.table.value.clone(),
                    false => Table::decode(&entry).map_err(unreadable)?,
                };
                if let Some(write) = &request.write {
                    let tables = self.table.value.as_ref().zip(table.as_ref());
                    let change = tables.map(|(old, new)| Change::between(write.revision, old, new));
                    let revision = entry.revision;
                    self.announcement =
                        Some(Announcement { revision, change }.encode(entry.value.len() / 2));
                }
                self.handle_table(now, request.write.is_some(), entry.revision, table)?;
                if self.table.revision == entry.revision {
                    self.table_bytes = entry.value;
                }
            }
            (Address::Lease(slot), Some(entry)) => {
                let lease = Lease::decode(&entry).map_err(unreadable)?;
                let generation = lease.map_or(0, |lease| lease.generation);
                self.highest_epoch = self.highest_epoch.max(generation);
                self.handle_lease(now, request, slot, entry.revision, lease);
            }
        }
        if self
            .doubted
            .values()
            .any(|&since| now >= since + self.lease)
        {
            self.start_over(now);
        }
        self.choose_peers(now);
        Ok(())
    }

    fn choose_peers(&mut self, now: Instant) {
        if let (Some(holder), Some(table)) = (&self.holder, &self.table.value) {
            self.peers.choose(now, table, holder.tenure.member.slot);
        }
    }

    fn handle_table(
        &mut self,
        now: Instant,
        was_written: bool,
        revision: u64,
        table: Option<Table>,
    ) -> Result<(), Refusal> {
        if self.doubt(now, Address::Table, revision < self.table.revision) {
            return Ok(());
        }
        let member = table.as_ref().and_then(|table| table.member(self.id));
        if let Some(table) = &table {
            if table.shard_count() != self.shards {
                return Err(Refusal::ShardCount(table.shard_count()));
            } else if member.is_none() && table.is_full() {
                return Err(Refusal::Full);
            }
            self.highest_epoch = self.highest_epoch.max(table.epoch);
            self.home = table.home;
        }
        let holder = self.holder.take();
        let holder = holder.filter(|holder| member.is_some_and(|m| holder.tenure.is_of(&m)));
        if holder.is_none() {
            self.peers = Peers::default();
            self.doubted.clear();
        }
        self.holder = holder.or_else(|| Some(Holder::new(member?, now)));
        self.table.accept(was_written, revision, table);
        self.table.read_by(now + self.table_interval());
        Ok(())
    }

    fn handle_lease(
        &mut self,
        now: Instant,
        request: &Request,
        slot: Slot,
        revision: u64,
        lease: Option<Lease>,
    ) {
        if let Some(went_back) = self.holder_of(slot).map(|holder| holder.went_back(lease))
            && !self.doubt(now, request.address, went_back)
            && let Some(holder) = self.holder_of(slot)
        {
            holder
                .tenure
                .record
                .accept(request.write.is_some(), revision, lease);
            if request.write.is_some() && !holder.tenure.predates(lease) {
                holder.handle_renewed(now, request.sent);
            }
        } else if let Some(peer) = self.peers.get_mut(slot) {
            peer.handle_entry(now, request, revision, lease);
        }
    }

    fn holder_of(&mut self, slot: Slot) -> Option<&mut Holder> {
        let holder = self.holder.as_mut();
        holder.filter(|holder| holder.tenure.member.slot == slot)
    }

    fn fail(&mut self, now: Instant, address: Address) {
        let (longest, mut rng) = (check_interval(self.lease) / 2, self.rng.fork());
        let Address::Lease(slot) = address else {
            return self.table.fail(now, longest, &mut rng);
        };
        if let Some(holder) = self.holder_of(slot) {
            holder.tenure.record.fail(now, longest, &mut rng);
        } else if let Some(peer) = self.peers.get_mut(slot) {
            peer.tenure.record.fail(now, longest, &mut rng);
        }
    }

    /// A read that goes back in time is ignored as stale. If reads stay there, the store has lost data.
    fn doubt(&mut self, now: Instant, address: Address, went_back: bool) -> bool {
        if went_back {
            self.doubted.entry(address).or_insert(now);
            self.fail(now, address);
        } else {
            self.doubted.remove(&address);
        }
        went_back
    }

    /// Joins as a stranger. A lease time has passed since the loss, so no lease from before it still runs.
    fn start_over(&mut self, now: Instant) {
        self.id = self.rng.u64(..);
        self.table = Record::new(Address::Table, now);
        self.holder = None;
        self.peers = Peers::default();
        self.doubted.clear();
    }

    pub(crate) fn poll_request(&mut self, now: Instant) -> Option<Request> {
        let request = self.poll_table(now).or_else(|| {
            let holder = self.holder.as_mut()?;
            let free = !self.asked.contains(&holder.tenure.record.address());
            let renewal = free.then(|| holder.poll_request(now)).flatten();
            renewal.or_else(|| {
                self.peers
                    .poll_request(now, holder.may_judge(now), &self.asked)
            })
        })?;
        self.asked.insert(request.address);
        // At rest, waking up costs more than the requests do. So the reads that are due soon go along.
        self.peers.read_along(now);
        self.table
            .read_along(now, self.table_interval().min(check_interval(self.lease)));
        Some(request)
    }

    fn poll_table(&mut self, now: Instant) -> Option<Request> {
        if self.asked.contains(&Address::Table) {
            return None;
        }
        if self.table.is_fresh() {
            match self.amended() {
                Some(table) => return Some(self.table.write(now, &table)),
                None => self.table.rest(),
            }
        }
        (now >= self.table.read_at()).then(|| self.table.read(now, self.table_interval()))?
    }

    /// How long a lost announcement can go unnoticed.
    fn table_interval(&self) -> Duration {
        let (Some(holder), Some(table)) = (&self.holder, &self.table.value) else {
            return HEIR_POLL;
        };
        let own = Some(holder.tenure.member.slot);
        let is_heir = table
            .shards
            .iter()
            .any(|shard| shard.heir == own && shard.owner != own);
        let interval = if is_heir {
            HEIR_POLL
        } else {
            renewal_interval(self.lease)
        };
        // So that all members together read the table at a constant rate.
        interval * table.members.len().div_ceil(8) as u32
    }

    /// The usual case, which needs no copy of the table.
    fn has_nothing_to_change(&self) -> bool {
        let (Some(holder), Some(table)) = (&self.holder, &self.table.value) else {
            return false;
        };
        let own = Some(holder.tenure.member.slot);
        let mut shards = table.shards.iter().zip(&self.released);
        !self.leaving
            && self
                .peers
                .tenures()
                .chain([&holder.tenure])
                .all(|tenure| tenure.is_open())
            && shards.all(|(shard, released)| shard.owner != own || shard.token > *released)
    }

    /// The table with all the changes that are this node's to make, if there are any.
    fn amended(&self) -> Option<Table> {
        if self.has_nothing_to_change() {
            return None;
        }
        let known = self.table.value.clone();
        let mut known = known.unwrap_or_else(|| Table::new(self.shards, 0));
        known.home = self.home;
        known.epoch = self.highest_epoch + 1;
        let mut table = known.clone();
        let Some(holder) = &self.holder else {
            return (!self.leaving).then(|| {
                table.join(self.id, self.lease);
                table
            });
        };

        let own = holder.tenure.member.slot;
        if self.leaving && table.member(self.id).is_some_and(|member| !member.leaving) {
            table.start_leaving(self.id);
        }
        let tenures = self.peers.tenures().chain([&holder.tenure]);
        let revoked = tenures.filter(|tenure| !tenure.is_open());
        let revoked: Vec<_> = revoked.map(|tenure| tenure.member.slot).collect();
        if !revoked.is_empty() {
            table.remove(&revoked);
        }
        for (index, released) in self.released.iter().enumerate() {
            if table.shards[index].owner == Some(own) && table.shards[index].token <= *released {
                table.hand_over(index);
            }
        }
        if self.leaving && table.shards.iter().all(|shard| shard.owner != Some(own)) {
            table.remove(&[own]);
        }
        (table != known).then_some(table)
    }

    /// When to poll again, once [`poll_request`](Self::poll_request) has run dry at `now`.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let free = |address| !self.asked.contains(&address);
        let table = free(Address::Table).then(|| self.table.read_at());
        let holder = self.holder.as_ref();
        let renewal = holder.filter(|holder| free(holder.tenure.record.address()));
        let peers = self.peers.next_wake(now, &self.asked);
        [table, renewal.and_then(Holder::due), peers]
            .into_iter()
            .flatten()
            .min()
    }
}
