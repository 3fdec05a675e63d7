//! A process that lives long needs no more memory at the end than once it was warm.
//!
//! Backlogs and large messages come and go, so only floors are compared: the least that it used in a quarter of its life.

use super::{Kind, Report, history::History};
use crate::journal::Time;

/// A life this long has met its largest backlog by its second quarter, and is held to the stricter bound.
const WARM: Time = 300_000;
const WARM_GROWTH_KIB: u64 = 4 << 10;
const COLD_GROWTH_KIB: u64 = 32 << 10;

pub fn check(history: &History, report: &mut Report) {
    for (run, life) in history
        .lives
        .iter()
        .filter(|(_, life)| life.memory_kib.len() >= 4)
    {
        let samples = &life.memory_kib;
        let floors = [0, 1, 2, 3].map(|quarter| {
            let quarter = &samples[samples.len() * quarter / 4..samples.len() * (quarter + 1) / 4];
            quarter.iter().map(|&(_, kib)| kib).min().unwrap()
        });
        let name = format!("{} (run {run})", life.name);
        let is_warm = life.last_seen - life.started >= WARM;
        let allowed = if is_warm {
            WARM_GROWTH_KIB
        } else {
            COLD_GROWTH_KIB
        };
        if floors[3] > floors[1] + allowed {
            let text = format!("{name} used at least {floors:?} KiB in the quarters of its life");
            report.find(Kind::MemoryGrowth, text);
        }
        if history
            .lives
            .values()
            .filter(|other| other.name == life.name)
            .count()
            == 1
        {
            for (quarter, floor) in (1..).zip(floors) {
                report.count(
                    format!("memory: least KiB of {name} in quarter {quarter}"),
                    floor,
                );
            }
        }
    }
}
