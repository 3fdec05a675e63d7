//! A producer gives no worker up while it hears nothing itself: the silence may well be its own link's.
//!
//! The duplicates that follow would show it only by luck, if a job was under way and no other fault excuses them.

use super::{Kind, Report, history::History};

pub fn check(history: &History, report: &mut Report) {
    for &mark in &history.workers_dropped {
        report.count("workers that left or were given up", 1);
        let life = &history.lives[&mark.run];
        // What arrived last may be the cause, so it gets the time to take effect.
        let mut silences = life.silences.iter();
        let own = silences.find(|silence| {
            (life.stalls.surely_after(silence.from)..=silence.to).contains(&mark.at)
        });
        if let Some(silence) = own {
            let text = format!(
                "{} gave a worker up, though nothing had reached it since {} ms",
                history.describe(mark),
                silence.from
            );
            report.find(Kind::WorkerGivenUp, text);
        }
    }
}
