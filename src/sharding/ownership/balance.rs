//! Spreads shards evenly over the members that should have them, and moves as few as that allows.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    iter,
};

use super::{Slot, table::Member};
use crate::consumer::Fitness;

/// The member whose version shards should move to, if there are several versions. No order of versions is known, so a
/// rollback is a rollout like any other.
pub(super) fn newest_of_mixed<'a>(
    mut members: impl Iterator<Item = &'a Member> + Clone,
) -> Option<&'a Member> {
    let newest = members.clone().max_by_key(|member| member.generation)?;
    (members.any(|member| member.profile.version != newest.profile.version)).then_some(newest)
}

/// How many of `total` shards each member is to have, where it has `held`.
///
/// Each shard goes to whoever has the fewest and is below its limit. If some are left, the limits are eased.
fn shares(total: usize, members: &[&Member], held: &[usize]) -> Vec<usize> {
    let newest = newest_of_mixed(members.iter().copied()).map(|member| &member.profile);
    let limit = |easing: u8, place: usize| {
        let profile = &members[place].profile;
        match (easing, profile.fitness, newest) {
            (0, Fitness::Fit, Some(newest)) if profile.version == newest.version => {
                total.div_ceil(members.len()) * 2
            }
            (0, Fitness::Fit, Some(_)) | (0, Fitness::Failing, _) => held[place],
            (0, Fitness::OnTrial, _) => 1,
            (_, Fitness::Fit, _) => total,
            (0 | 1, ..) => 0,
            // Where all are broken, a move helps nobody.
            (2, ..) => held[place],
            _ => total,
        }
    };
    // In a rollout, a shard that moved before its owner left would have to move again.
    let is_rollout = newest.is_some_and(|newest| !newest.canary);
    let keeps_all = |member: &Member| {
        is_rollout && matches!(member.profile.fitness, Fitness::Fit | Fitness::Failing)
    };
    let mut shares = Vec::from_iter(
        iter::zip(members, held).map(|(it, &held)| if keeps_all(it) { held } else { 0 }),
    );
    let mut left = total - shares.iter().sum::<usize>();
    for easing in 0..=3 {
        // The remainder goes to those who hold most, since they need not move it.
        let mut line = BinaryHeap::from_iter(
            (0..members.len()).map(|it| (Reverse(shares[it]), held[it], Reverse(it))),
        );
        while left > 0
            && let Some((_, held, Reverse(place))) = line.pop()
        {
            if shares[place] < limit(easing, place) {
                (shares[place], left) = (shares[place] + 1, left - 1);
                line.push((Reverse(shares[place]), held, Reverse(place)));
            }
        }
    }
    shares
}

/// Where each shard should be, given where it is. A member that has too many gives up its highest.
pub(super) fn balance(owners: &[Option<Slot>], members: &[&Member]) -> Vec<Option<Slot>> {
    let mut held = BTreeMap::<Slot, usize>::new();
    for owner in owners.iter().flatten() {
        *held.entry(*owner).or_default() += 1;
    }
    let slots = members.iter().map(|member| member.slot);
    let held = Vec::from_iter(
        slots
            .clone()
            .map(|slot| held.get(&slot).copied().unwrap_or(0)),
    );
    let mut room = BTreeMap::from_iter(slots.zip(shares(owners.len(), members, &held)));

    let mut stays = |owner: &Slot| {
        let left = room.get_mut(owner).filter(|left| **left > 0);
        left.map(|left| *left -= 1).is_some()
    };
    let kept: Vec<_> = owners
        .iter()
        .map(|owner| owner.filter(&mut stays))
        .collect();
    let mut vacancies = room
        .into_iter()
        .flat_map(|(slot, left)| iter::repeat_n(slot, left));
    let fill = |kept: Option<Slot>| kept.or_else(|| vacancies.next());
    kept.into_iter().map(fill).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{
        super::{Profile, Table},
        *,
    };

    fn balance(owners: &[Option<Slot>], slots: &[Slot]) -> Vec<Option<Slot>> {
        let mut table = Table::new(1, 1);
        table.join(0, std::time::Duration::ZERO, Profile::default());
        let members = Vec::from_iter(slots.iter().map(|&slot| {
            let mut member = table.members[0].clone();
            member.slot = slot;
            member
        }));
        super::balance(owners, &Vec::from_iter(&members))
    }

    /// A table whose shards go to their heirs at once.
    struct Cluster(Table, usize);

    impl Cluster {
        fn of_four(version: &str) -> Self {
            let mut cluster = Self(Table::new(64, 1), 0);
            (0..4).for_each(|id| cluster.join(id, version));
            Self(cluster.0, 0)
        }

        fn join(&mut self, id: u64, version: &str) {
            let version = Some(version.to_owned());
            self.0.epoch += 1;
            self.0.join(
                id,
                std::time::Duration::ZERO,
                Profile {
                    version,
                    ..Profile::default()
                },
            );
            self.change(id, |_| {});
        }

        fn change(&mut self, id: u64, change: impl FnOnce(&mut Profile)) {
            let mut profile = self.0.member(id).unwrap().profile.clone();
            change(&mut profile);
            self.0.set_profile(id, profile);
            for shard in 0..64 {
                self.1 += usize::from(self.0.shards[shard].owner != self.0.shards[shard].heir);
                self.0.hand_over(shard);
            }
        }

        fn counts(&self) -> Vec<usize> {
            let owners = Vec::from_iter(self.0.shards.iter().map(|it| it.owner));
            self.0.staying().map(|it| held(&owners, it.slot)).collect()
        }
    }

    #[test]
    fn a_rollout_and_its_rollback_each_move_a_shard_once() {
        let mut cluster = Cluster::of_four("1");
        for (old, version) in (0..8).zip(["2", "2", "2", "2", "1", "1", "1", "1"]) {
            cluster.join(old + 4, version);
            cluster.change(old, |it| it.leaving = true);
            assert_eq!(
                (cluster.counts(), cluster.1),
                (vec![16; 4], 16 * (old as usize + 1))
            );
        }
    }

    #[test]
    fn a_canary_gets_its_share_in_the_end() {
        let mut cluster = Cluster::of_four("1");
        cluster.join(4, "2");
        assert_eq!(cluster.1, 0);
        cluster.change(4, |it| it.canary = true);
        assert_eq!(cluster.counts(), [13, 13, 13, 13, 12]);
    }

    #[test]
    fn a_member_that_steps_aside_keeps_its_shards_only_if_none_is_fit() {
        let mut cluster = Cluster::of_four("1");
        for fitness in [Fitness::Failing, Fitness::Aside, Fitness::OnTrial] {
            (0..4).for_each(|id| cluster.change(id, |it| it.fitness = Fitness::Failing));
            cluster.change(0, |it| it.fitness = fitness);
            assert_eq!(cluster.1, 0);
        }
        cluster.change(1, |it| it.fitness = Fitness::Fit);
        assert_eq!(cluster.counts(), [1, 31, 16, 16]);
        cluster.change(0, |it| it.fitness = Fitness::Aside);
        assert_eq!(cluster.counts(), [0, 32, 16, 16]);
    }

    fn moves(before: &[Option<Slot>], after: &[Option<Slot>]) -> usize {
        iter::zip(before, after).filter(|(a, b)| a != b).count()
    }

    fn held(owners: &[Option<Slot>], slot: Slot) -> usize {
        owners.iter().filter(|&&owner| owner == Some(slot)).count()
    }

    #[test]
    fn a_fifth_member_takes_twelve_of_sixty_four() {
        let four = balance(&[None; 64], &[0, 1, 2, 3]);
        assert_eq!(moves(&four, &balance(&four, &[0, 1, 2, 3, 4])), 12);
    }

    #[test]
    fn without_members_no_shard_has_an_owner() {
        assert_eq!(balance(&[Some(1), None], &[]), [None, None]);
    }

    proptest! {
        #[test]
        fn only_the_shards_of_who_joins_or_leaves_move(shards in 1..200usize, toggled in prop::collection::vec(0..12 as Slot, 1..40)) {
            let mut members = vec![99];
            let mut owners = balance(&vec![None; shards], &members);
            for slot in toggled {
                match members.binary_search(&slot) {
                    Ok(index) => drop(members.remove(index)),
                    Err(index) => members.insert(index, slot),
                }
                let next = balance(&owners, &members);
                prop_assert_eq!(moves(&owners, &next), held(&owners, slot) + held(&next, slot));
                let even = shards / members.len()..=shards.div_ceil(members.len());
                prop_assert!(members.iter().all(|&member| even.contains(&held(&next, member))));
                prop_assert!(next.iter().all(Option::is_some));
                owners = next;
            }
        }
    }
}
