//! A shard has one owner and a key one entity. Only a pause lets an old one linger, for one message a key.

use std::collections::{HashMap, HashSet};

use super::{
    Kind, Report, SLACK,
    history::{Act, Deed, History},
    spells::Spell,
};
use crate::journal::SHARDS;

pub fn check(history: &History, report: &mut Report) {
    check_tokens(history, report);
    check_entities(history, report);
}

fn check_tokens(history: &History, report: &mut Report) {
    // For each shard, the first deed under each of its tokens, as they grew.
    let mut reigns = HashMap::<_, Vec<&Deed>>::new();
    let (mut holders, mut finished) = (HashMap::new(), HashSet::new());
    for deed in history.deeds.iter().filter(|deed| deed.act != Act::End) {
        let shard = crc32fast::hash(&deed.key.to_be_bytes()) % SHARDS;
        let holder = *holders.entry((shard, deed.token)).or_insert(deed);
        if holder.mark.run != deed.mark.run {
            find(
                history,
                report,
                &format!("shard {shard} has one token for two"),
                holder,
                deed,
            );
        }
        let reigns = reigns.entry(shard).or_default();
        if reigns.last().is_none_or(|last| last.token < deed.token) {
            report.count("shards taken up", 1);
            reigns.push(deed);
        }
        let Some(successor) = reigns.get(reigns.partition_point(|reign| reign.token <= deed.token))
        else {
            continue;
        };
        if !is_waking(history, deed, successor) {
            find(
                history,
                report,
                &format!("shard {shard} is served under an old token"),
                successor,
                deed,
            );
        } else if deed.act == Act::Handle {
            report.count("messages that a paused owner finished late", 1);
            if !finished.insert((deed.key, deed.token)) {
                find(
                    history,
                    report,
                    "a paused owner went on with a key",
                    successor,
                    deed,
                );
            }
        }
    }
}

fn check_entities(history: &History, report: &mut Report) {
    // For each key, the starts of its living entities, each with the first other that started meanwhile.
    let mut living = HashMap::<_, Vec<(&Deed, Option<&Deed>)>>::new();
    for deed in &history.deeds {
        let entities = living.entry(deed.key).or_default();
        let own = entities
            .iter()
            .position(|(start, _)| (start.mark.run, start.token) == (deed.mark.run, deed.token));
        match (deed.act, own) {
            (Act::Start, Some(own)) => find(
                history,
                report,
                "a region started a key twice",
                entities[own].0,
                deed,
            ),
            (Act::Start, None) => {
                // One that starts under an old token is not the successor, and `check_tokens` judges it.
                for (_, rival) in entities
                    .iter_mut()
                    .filter(|(start, _)| start.token <= deed.token)
                {
                    rival.get_or_insert(deed);
                }
                entities.push((deed, None));
            }
            (Act::End, Some(own)) => {
                if let (_, Some(rival)) = entities.swap_remove(own)
                    && !is_waking(history, deed, rival)
                {
                    find(
                        history,
                        report,
                        "an entity outlived its successor's start",
                        rival,
                        deed,
                    );
                }
            }
            (Act::Handle | Act::End, _) => {}
        }
    }
    // These never ended, so their processes must have.
    for (start, rival) in living.into_values().flatten() {
        let mut last = *start;
        last.mark.at = history.lives[&start.mark.run].last_seen;
        if let Some(rival) = rival.filter(|rival| rival.mark.at < last.mark.at)
            && !is_waking(history, &last, rival)
        {
            find(
                history,
                report,
                "an entity outlived its successor's start",
                rival,
                &last,
            );
        }
    }
}

/// Whether `late` came as its process woke from a pause in which `successor` began.
fn is_waking(history: &History, late: &Deed, successor: &Deed) -> bool {
    let stalls = &history.lives[&late.mark.run].stalls;
    stalls.iter().any(|Spell { from, to }| {
        (from..to + SLACK).contains(&successor.mark.at) && late.mark.at < stalls.surely_after(to)
    })
}

fn find(history: &History, report: &mut Report, what: &str, one: &Deed, other: &Deed) {
    let [one, other] = [one, other].map(|deed| {
        let Deed {
            mark,
            act,
            key,
            token,
        } = *deed;
        format!(
            "{act:?} of key {key} under token {token} by {}",
            history.describe(mark)
        )
    });
    report.find(Kind::TwoOwners, format!("{what}: {one}, then {other}"));
}
