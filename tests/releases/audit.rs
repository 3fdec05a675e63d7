//! Compares what consumers handled with what producers sent.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    peer::{parcel, report::Handled, task::Pattern},
    running::Log,
};

/// Each parcel was handled once, whole, under its id and in the order that the pattern promises.
#[track_caller]
pub fn delivered(pattern: Pattern, producers: &[Log], consumers: &[Log]) {
    let sent: BTreeSet<_> = producers.iter().flat_map(|log| &log.accepted).collect();
    assert!(!sent.is_empty());
    let mut handled: Vec<_> = consumers.iter().flat_map(|log| &log.handled).collect();
    let mut missing = sent.clone();
    for one in &handled {
        assert!(one.is_whole, "damaged: {one:?}");
        assert!(sent.contains(&one.sent), "never sent: {one:?}");
        assert!(missing.remove(&one.sent), "handled twice: {one:?}");
        let attempt = 1 + u32::from(parcel::is_fragile(one.sent.number));
        assert_eq!(one.attempt, attempt, "{one:?}");
    }
    assert_eq!(missing.first(), None, "{} are lost", missing.len());

    match pattern {
        Pattern::PointToPoint => in_order(&handled, |_| String::new()),
        Pattern::WorkPulling => {}
        Pattern::Sharding => {
            one_owner_at_a_time(consumers);
            handled.sort_by_key(|one| one.fencing_token);
            in_order(&handled, parcel::key);
        }
    }
}

#[track_caller]
fn in_order(handled: &[&Handled], lane: impl Fn(u64) -> String) {
    let mut last = BTreeMap::new();
    for Handled { sent, .. } in handled {
        let before = last.insert((sent.epoch, lane(sent.number)), sent.number);
        assert!(before < Some(sent.number), "{sent:?} follows {before:?}");
    }
}

/// All agree on each key's shard, and no two regions have had a shard under the same token.
#[track_caller]
fn one_owner_at_a_time(regions: &[Log]) {
    let (mut shards, mut holders) = (BTreeMap::new(), BTreeMap::new());
    for (region, log) in regions.iter().enumerate() {
        for one in &log.handled {
            let (shard, token) = (one.shard.unwrap(), one.fencing_token.unwrap());
            let known = shards.entry(parcel::key(one.sent.number)).or_insert(shard);
            assert_eq!(*known, shard, "the key changed its shard: {one:?}");
            let holder = holders.entry((shard, token)).or_insert(region);
            assert_eq!(*holder, region, "the token has two holders: {one:?}");
        }
    }
}
