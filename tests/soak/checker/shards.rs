//! A blocked runtime costs no shard, and a rollout moves none onto the old version.

use super::{
    Kind, Report, SLACK,
    history::{AFTERMATH, History},
    spells::Spell,
};

pub fn check(history: &History, report: &mut Report) {
    check_blocks(history, report);
    check_rollouts(history, report);
}

fn check_blocks(history: &History, report: &mut Report) {
    for &mark in &history.shards_lost {
        let life = &history.lives[&mark.run];
        let is_to_blame = |block: Spell| {
            let (from, to) = (block.from - AFTERMATH, mark.at);
            (block.from..block.to + SLACK).contains(&mark.at)
                && !life.absences.meet(Spell { from, to })
        };
        if life.blocks.iter().any(is_to_blame) {
            let text = format!(
                "{} was only blocked, and lost a shard",
                history.describe(mark)
            );
            report.find(Kind::ShardLost, text);
        }
    }
}

fn check_rollouts(history: &History, report: &mut Report) {
    for &(mark, version) in &history.shards_acquired {
        let Some((_, &released)) = history.releases.range(version + 1..).next() else {
            continue;
        };
        // Where a region was away, shards go wherever they can be served.
        let (from, to) = (released - AFTERMATH, mark.at);
        let mut hosts = history.hosts.iter().map(|run| &history.lives[run]);
        let is_troubled = history.server_trouble.meet(Spell { from: released, to })
            || hosts.any(|life| {
                life.absences.meet(Spell { from, to })
                    || life
                        .killed
                        .is_some_and(|killed| (from..to).contains(&killed))
            });
        if mark.at > released + SLACK && !is_troubled {
            let text = format!(
                "{} took a shard up under version {version}, though the next had come at {released} ms",
                history.describe(mark)
            );
            report.find(Kind::OntoOldVersion, text);
        }
    }
}
