//! Any bytes as a flow's table or leases, at any time. A member refuses them, or goes on and writes sound records.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Check, Script};
use crate::sharding::ownership::{
    Address, Claim, Exclusion, Format, LeaseEntry, Ownership, Table, lease::Lease,
};

const SHARDS: u32 = 3;
const LEASE: Duration = Duration::from_secs(1);

const WAIT: u8 = 0;
const OVERWRITE: u8 = 1;
const RELEASE: u8 = 2;
const LEAVE: u8 = 3;

pub(super) const LEASES: Check = Check {
    run: |script| drop(check(script)),
    seeds: || {
        let mut table = Table::new(SHARDS, 1);
        table.join(7, LEASE, Default::default());
        let lease = br#"{"version":1,"record":{"id":7,"generation":1,"revoked":false}}"#;
        let overwrite = |address, revision, value: &[u8]| {
            [vec![OVERWRITE, address, revision], Script::chunk_of(value)].concat()
        };
        let records = [overwrite(0, 1, &table.encode()), overwrite(1, 2, lease)].concat();
        let change = br#"9 {"from":1,"epoch":9,"left":[0],"members":[],"shards":[[0,{"owner":null,"heir":null,"token":1}]],"checksum":0}"#;
        let life = [WAIT, 20].repeat(8);
        let end = [LEAVE, RELEASE, 0, RELEASE, 1, RELEASE, 2, WAIT, 20];
        vec![
            [&records[..], &life, &end].concat(),
            [&life[..], &overwrite(3, 0, change), &life].concat(),
            [&life[..], &records, &life, &end].concat(),
        ]
    },
};

type Records = BTreeMap<Address, LeaseEntry>;

fn check(mut script: Script) -> Result<(), Exclusion> {
    let (mut now, mut records) = (Instant::now(), Records::new());
    let mut member = Ownership::new(now, SHARDS, LEASE, 0);
    while script.has_more() {
        match script.byte() % (LEAVE + 1) {
            WAIT => {
                now += Duration::from_millis(script.byte().into()) * 10;
                serve(&mut member, &mut records, now)?;
            }
            OVERWRITE => {
                let slot = (script.below(4) as u16).checked_sub(1);
                let (revision, value) = (script.number(), script.chunk());
                member.handle_announcement(now, &value)?;
                let address = slot.map_or(Address::Table, Address::Lease);
                records.insert(address, LeaseEntry { revision, value });
            }
            RELEASE => {
                let shard = u32::from(script.byte()) % SHARDS;
                if let Claim::Owned(token) | Claim::Wanted(token) = member.claim(shard) {
                    member.release(shard, token);
                }
            }
            _ => member.leave(),
        }
    }
    Ok(())
}

/// Answers the member's requests as a store would, until it has no more.
fn serve(member: &mut Ownership, records: &mut Records, now: Instant) -> Result<(), Exclusion> {
    for _ in 0..1000 {
        let Some(request) = member.poll_request(now) else {
            assert_eq!(member.assignment().claims.len(), SHARDS as usize);
            return Ok(());
        };
        let stored = records.entry(request.address).or_default();
        let reply = match &request.write {
            None => Some(stored.clone()),
            Some(write) if write.revision != stored.revision => None,
            Some(write) => {
                (stored.revision, stored.value) = (stored.revision + 1, write.value.clone());
                let flaw = match request.address {
                    Address::Table => Table::decode(stored).err(),
                    Address::Lease(_) => Lease::decode(stored).err(),
                };
                assert_eq!(flaw, None, "it wrote {:?}", stored.value);
                Some(stored.clone())
            }
        };
        member.handle_reply(now, &request, reply)?;
    }
    panic!("its requests never end");
}
