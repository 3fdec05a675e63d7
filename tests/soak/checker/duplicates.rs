//! A message is handled once, unless a fault kept that very confirmation from its producer or from the store.

use super::{
    Kind, Report, SLACK,
    history::{Handling, History, Life, Mark, Message},
    spells::{Spell, Spells},
};
use crate::journal::{Pattern, Time};

/// No shorter silence lets a standby take over, or a peer count as lost.
const LONG_SILENCE: Time = 2000;
/// How long a consumer that was replaced may go on with its backlog once it runs again.
const BACKLOG: Time = 15_000;
/// Half of what a thin link carries, as it has other traffic too.
const REPLY_BYTES_PER_MS: Time = 250;

pub fn check(history: &History, report: &mut Report) {
    for message in history.messages() {
        let handlings = &message.handlings;
        for (index, again) in handlings.iter().enumerate().skip(1) {
            let mut excuse = "";
            for before in &handlings[..index] {
                let pair = Pair {
                    history,
                    message,
                    before,
                    again,
                };
                match pair.excuse() {
                    Some(_) if !before.marked && !again.marked => {
                        pair.report("not marked as redelivered", report)
                    }
                    Some(found) => excuse = found,
                    None => pair.report("and no fault explains it", report),
                }
            }
            if !excuse.is_empty() {
                report.count(format!("duplicates: {:?}, {excuse}", message.pattern()), 1);
            }
        }
    }
}

/// Two handlings of one message.
struct Pair<'a> {
    history: &'a History,
    message: &'a Message,
    before: &'a Handling,
    again: &'a Handling,
}

impl Pair<'_> {
    fn report(&self, flaw: &str, report: &mut Report) {
        let [before, again] = [self.before, self.again].map(|one| self.history.describe(one.mark));
        let tag = self.message.tag;
        report.find(
            Kind::Duplicate,
            format!("{tag} was handled by {before} and by {again}, {flaw}"),
        );
    }

    fn excuse(&self) -> Option<&'static str> {
        let (before, again) = (self.before, self.again);
        // Only workers fail to recognise what they have handled themselves.
        let is_same = (before.mark.run, before.token) == (again.mark.run, again.token);
        if is_same && self.message.pattern() != Pattern::Work {
            return None;
        }
        if self.consumer_crashed() {
            Some("the consumer was killed")
        } else if self.was_replaced(before, again) || self.was_replaced(again, before) {
            Some("the consumer was paused or cut off")
        } else if self.producer_restarted() {
            Some("a durable producer restarted")
        } else if self.left_unheard() {
            Some("the consumer left while its producer was away")
        } else {
            None
        }
    }

    fn life(&self, handling: &Handling) -> &Life {
        &self.history.lives[&handling.mark.run]
    }

    /// When the consumer of `handling` and the message's producer could not talk.
    fn silences(&self, handling: &Handling) -> Spells {
        let heirs = self.history.heirs(self.message.source());
        heirs.fold(self.life(handling).absences.clone(), |silences, heir| {
            silences.with(&self.history.lives[&heir.0].absences)
        })
    }

    /// By when the producer had the confirmation, if both lived that long.
    fn heard(&self, handling: &Handling) -> Time {
        let Mark { line, at, run } = handling.mark;
        // A large reply takes its time, and holds up the confirmations behind it.
        let large = self.history.large_replies.iter().filter(|(mark, stamp)| {
            mark.line <= line && (mark.run, stamp.tag.0) == (run, self.message.source())
        });
        let silences = self.silences(handling);
        let through = large.fold(0, |free, (mark, stamp)| {
            let begun = silences.surely_after(mark.at) - SLACK;
            begun.max(free) + stamp.bytes as Time / REPLY_BYTES_PER_MS
        });
        silences.surely_after(at.max(through))
    }

    fn consumer_crashed(&self) -> bool {
        let life = self.life(self.before);
        life.killed.is_some() && life.last_seen < self.heard(self.before)
    }

    /// Whether the consumer of `absent` was away with the message in its hands, for long enough to lose it to `other`.
    fn was_replaced(&self, absent: &Handling, other: &Handling) -> bool {
        let is_enough = |spell: Spell| match self.message.pattern() {
            // How much of its lease was left depends on JetStream too. A second owner has a rule of its own.
            Pattern::Sharded => true,
            // One that starts during a silence is taken for a replacement, and need not wait.
            Pattern::Direct if self.is_newcomer(other, absent, spell) => true,
            Pattern::Direct | Pattern::Work => spell.len() >= LONG_SILENCE,
        };
        self.life(absent).absences.iter().any(|spell| {
            self.message.sent < spell.to + SLACK
                && spell.from < self.heard(absent).min(other.mark.at)
                && absent.mark.at < spell.to + BACKLOG
                && is_enough(spell)
        })
    }

    fn is_newcomer(&self, other: &Handling, absent: &Handling, spell: Spell) -> bool {
        let started = self.life(other).started;
        self.silences(absent).iter().any(|silence| {
            (silence.from..=silence.to).contains(&spell.from)
                && (silence.from - 2 * SLACK..silence.to).contains(&started)
        })
    }

    /// Whether a run of the producer ended between the two, before it had stored the first confirmation.
    fn producer_restarted(&self) -> bool {
        let (source, heard) = (self.message.source(), self.heard(self.before));
        self.history
            .may_have_forgotten(source, heard, self.again.mark.at)
    }

    /// A consumer that shuts down or gives up a shard repeats its last ack only until the producer counts as lost.
    fn left_unheard(&self) -> bool {
        let (heard, exited) = (self.heard(self.before), self.life(self.before).exited);
        self.silences(self.before).iter().any(|silence| {
            let has_left = match self.message.pattern() {
                Pattern::Sharded => true,
                _ => exited.is_some_and(|exited| exited < silence.to + 2 * SLACK),
            };
            let hid_the_ack = silence.from < heard && self.before.mark.at < silence.to;
            has_left && hid_the_ack && silence.len() >= LONG_SILENCE
        })
    }
}
