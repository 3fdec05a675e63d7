//! Spreads shards evenly over members, and moves as few as that allows.

use std::{cmp::Reverse, collections::BTreeMap, iter};

use super::Slot;

/// Where each shard should be, given where it is. A member that has too many gives up its highest.
pub(super) fn balance(owners: &[Option<Slot>], members: &[Slot]) -> Vec<Option<Slot>> {
    let mut held: BTreeMap<Slot, usize> = members.iter().map(|&slot| (slot, 0)).collect();
    for owner in owners.iter().flatten() {
        held.entry(*owner).and_modify(|count| *count += 1);
    }

    // The remainder goes to those who hold most, since they need not move it.
    let mut ranked = members.to_vec();
    ranked.sort_by_key(|slot| Reverse(held[slot]));
    let share =
        |rank| owners.len() / members.len() + usize::from(rank < owners.len() % members.len());
    let shares = ranked.into_iter().enumerate();
    let mut room: BTreeMap<Slot, usize> = shares.map(|(rank, slot)| (slot, share(rank))).collect();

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

    use super::*;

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
