//! What a member tells the others when it has written the table: the revision, and what it changed.
//!
//! A member that has the revision before applies the change, and so has what a read would give. Any other reads the table.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Slot,
    record::Format,
    table::{Member, Shard, Table},
};

#[derive(Debug)]
pub(super) struct Announcement {
    pub(super) revision: u64,
    pub(super) change: Option<Change>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Change {
    /// The revision that it applies to.
    from: u64,
    epoch: u64,
    left: Vec<Slot>,
    /// Those that are new or have changed.
    members: Vec<Member>,
    shards: Vec<(u32, Shard)>,
    /// Of the new table. Revisions alone would not tell one bucket from another.
    checksum: u32,
}

impl Announcement {
    /// The change is left out if it would take more than `limit` bytes.
    pub(super) fn encode(&self, limit: usize) -> Bytes {
        let change = self.change.as_ref().map(serde_json::to_string);
        match change.and_then(Result::ok).filter(|it| it.len() < limit) {
            Some(change) => format!("{} {change}", self.revision).into(),
            None => self.revision.to_string().into(),
        }
    }

    /// A change that does not parse may be of a later release, and counts as none.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut parts = bytes.splitn(2, |&byte| byte == b' ');
        Some(Self {
            revision: str::from_utf8(parts.next()?).ok()?.parse().ok()?,
            change: parts.next().and_then(|it| serde_json::from_slice(it).ok()),
        })
    }
}

impl Change {
    pub(super) fn between(from: u64, old: &Table, new: &Table) -> Self {
        let left = old
            .members
            .iter()
            .filter(|it| new.in_slot(it.slot).is_none());
        let members = new
            .members
            .iter()
            .filter(|it| old.in_slot(it.slot) != Some(it));
        let shards = (0..).zip(new.shards.iter().copied());
        Self {
            from,
            epoch: new.epoch,
            left: left.map(|member| member.slot).collect(),
            members: members.cloned().collect(),
            shards: shards
                .filter(|(index, it)| old.shards.get(*index as usize) != Some(it))
                .collect(),
            checksum: checksum(new),
        }
    }

    /// The new table, if `old` at this revision is the one that was changed.
    pub(super) fn apply(self, revision: u64, old: &Table) -> Option<Table> {
        let mut new = Some(old).filter(|_| revision == self.from)?.clone();
        let mut members = BTreeMap::from_iter(old.members.iter().map(|it| (it.slot, it.clone())));
        for slot in &self.left {
            members.remove(slot);
        }
        members.extend(self.members.into_iter().map(|it| (it.slot, it)));
        (new.epoch, new.members) = (self.epoch, members.into_values().collect());
        for (index, shard) in self.shards {
            *new.shards.get_mut(index as usize)? = shard;
        }
        (checksum(&new) == self.checksum && new.is_sound()).then_some(new)
    }
}

/// The CRC-32 of the record as it is stored.
fn checksum(table: &Table) -> u32 {
    crc32fast::hash(&table.encode())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::sharding::ownership::Profile;

    fn table(ids: std::ops::Range<u64>) -> Table {
        let mut table = Table::new(64, 1);
        ids.for_each(|id| table.join(id, Duration::from_secs(5), Profile::default()));
        table
    }

    #[test]
    fn a_change_makes_the_new_table_out_of_the_old_one_and_no_other() {
        let (old, mut new) = (table(0..3), table(0..3));
        new.epoch += 1;
        new.remove(&[1, 2]);
        new.join(9, Duration::from_secs(1), Profile::default());
        let change = Some(Change::between(7, &old, &new));
        let bytes = Announcement {
            revision: 8,
            change,
        }
        .encode(usize::MAX);
        let apply =
            |revision, to: &Table| Announcement::decode(&bytes)?.change?.apply(revision, to);
        assert_eq!(apply(7, &old), Some(new));
        assert_eq!((apply(6, &old), apply(7, &table(4..7))), (None, None));
    }

    #[test]
    fn what_follows_the_revision_may_be_anything() {
        let frames = [&b"41"[..], b"41 \xff more", b"", b"x"];
        let revisions = frames.map(|it| Some(Announcement::decode(it)?.revision));
        assert_eq!(revisions, [Some(41), Some(41), None, None]);
    }
}
