//! Finds the message that kills a lane's consumers, and counts those deaths among its attempts.
//!
//! A consumer's own count dies with it, so the producer keeps one. A message that was sent and unsettled at two deaths is
//! a *suspect*. It is sent only *on trial*, when the producer's [`Trials`] allow, and the messages behind the suspects wait
//! until those trials are over. A death costs an attempt only to a message that was on trial alone. The attempts travel
//! in its label, so a consumer of any release makes a dead letter of it in the end.
//!
//! The lane's order is never changed: a trial only delays. Each collection here holds at most the lane's unsettled messages.
//!
//! Call `admit` before the sender transmits, `handle_settled` with all that it settles, and `handle_answer` after each of
//! its frames. When its session ends, call `handle_death` if the consumer died, and in any case `handle_session_end`.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::{
    Sender,
    trials::{Company, Place},
};
use crate::{
    event::Event,
    id::MessageId,
    protocol::{Message, Output, earliest},
};

/// The level from which a message is a suspect.
const SUSPECT: u32 = 2;
/// A trial whose consumer still answers after this time is *overdue*, and holds no other up.
const PATIENCE: Duration = Duration::from_secs(10);
/// Each further death doubles the patience, for a message that is slow to kill. This makes it about a week.
const MAX_DOUBLINGS: u32 = 16;

#[derive(Clone, Copy, Debug, Default)]
struct Record {
    deaths: u32,
    /// The deaths at which it was not overdue. A stuck message falls behind the culprit, which can then be alone.
    level: u32,
    /// It has been on trial at a death with none but overdue company.
    is_warned: bool,
}

impl Record {
    fn is_suspect(&self) -> bool {
        self.level >= SUSPECT
    }

    fn patience(&self) -> Duration {
        PATIENCE * (1 << self.deaths.saturating_sub(SUSPECT).min(MAX_DOUBLINGS))
    }
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    serial: u64,
    due: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Suspects {
    lane: u32,
    /// Of each unsettled message that has been with a consumer that died.
    records: BTreeMap<u64, Record>,
    /// How many of those are suspects.
    count: usize,
    under_way: BTreeMap<u64, Trial>,
    /// No trial is overdue before this.
    first_due: Option<Instant>,
    overdue: BTreeSet<u64>,
    place: Option<Place>,
}

impl Suspects {
    pub(super) fn new(lane: u32) -> Self {
        Self {
            lane,
            ..Self::default()
        }
    }

    /// Whether no unsettled message has seen a death.
    #[inline]
    pub(super) fn is_clear(&self) -> bool {
        self.records.is_empty()
    }

    /// Tells the sender how many of its waiting messages it may send.
    #[inline]
    pub(super) fn admit(&mut self, now: Instant, sender: &mut Sender, out: &mut Output) {
        let allowance = (self.count > 0).then(|| self.start_trials(now, sender, out));
        sender.set_allowance(allowance);
    }

    #[cold]
    fn start_trials(&mut self, now: Instant, sender: &Sender, out: &mut Output) -> usize {
        let mut allowance = sender.allowance().unwrap_or(0);
        let (mut waits_at, mut has_started) = (None, false);
        // A suspect that is sent to a consumer that is dead already would be blamed for that.
        let is_answering = sender.is_answering(now);
        while let Some(message_nr) = sender.waiting_nr(allowance) {
            match self.records.get(&message_nr).filter(|it| it.is_suspect()) {
                Some(&record) if is_answering => {
                    let place = self.stand_at(record.level, out);
                    let Some(serial) = out.trials.start(place) else {
                        waits_at = Some(record.level);
                        break;
                    };
                    let due = now + record.patience();
                    self.under_way.insert(message_nr, Trial { serial, due });
                    self.first_due = earliest([self.first_due, Some(due)]);
                    has_started = true;
                }
                None if self.under_way.is_empty() => {}
                _ => break,
            }
            allowance += 1;
        }
        // A lane that has had its turn goes to the back of the line.
        if has_started || waits_at.is_none() {
            self.leave(out);
        }
        if let Some(level) = waits_at {
            self.stand_at(level, out);
        }
        out.trials.wake_next(self.lane, &mut out.freed_lanes);
        allowance
    }

    fn stand_at(&mut self, level: u32, out: &mut Output) -> Place {
        if self.place.is_some_and(|place| place.level() != level) {
            self.leave(out);
        }
        *(self.place).get_or_insert_with(|| out.trials.queue(self.lane, level))
    }

    fn leave(&mut self, out: &mut Output) {
        if let Some(place) = self.place.take() {
            out.trials.leave(place);
        }
    }

    /// Forgets the messages in [`Output::settled`] from `start` on.
    #[inline]
    pub(super) fn handle_settled(&mut self, start: usize, out: &mut Output) {
        if self.is_clear() {
            return;
        }
        for (Message { message_nr, .. }, _) in &out.settled[start..] {
            let record = self.records.remove(message_nr);
            self.count -= usize::from(record.is_some_and(|it| it.is_suspect()));
            if self.under_way.remove(message_nr).is_some() {
                out.trials.handle_passed();
            } else if self.overdue.remove(message_nr) {
                out.trials.handle_overdue_gone(1);
            }
        }
        if self.count == 0 {
            self.first_due = None;
            self.leave(out);
        }
        out.trials.wake_next(self.lane, &mut out.freed_lanes);
    }

    /// The consumer lives. Only that makes a trial overdue: after a death, the next consumer may come minutes later.
    #[inline]
    pub(super) fn handle_answer(&mut self, now: Instant, out: &mut Output) {
        if self.first_due.is_none_or(|due| now < due) {
            return;
        }
        for (message_nr, _) in self.under_way.extract_if(.., |_, trial| trial.due <= now) {
            self.overdue.insert(message_nr);
            out.trials.handle_overdue();
        }
        self.first_due = self.under_way.values().map(|trial| trial.due).min();
        out.trials.wake_next(self.lane, &mut out.freed_lanes);
    }

    /// The consumer has died with these messages `unsettled`. It was sent all or some of the first `sent` of them.
    pub(super) fn handle_death(
        &mut self,
        epoch: u64,
        unsettled: &mut VecDeque<Message>,
        sent: usize,
        out: &mut Output,
    ) {
        out.trials.handle_death();
        let before = std::mem::take(&mut self.records);
        for (index, message) in unsettled.iter_mut().enumerate() {
            let message_nr = message.message_nr;
            let mut record = before.get(&message_nr).copied().unwrap_or_default();
            if index < sent {
                let was_overdue = self.overdue.contains(&message_nr);
                record.deaths = record.deaths.saturating_add(1);
                record.level = record.level.saturating_add((!was_overdue).into());
                let trial = self.under_way.get(&message_nr);
                let is_blamed = match trial.map(|trial| out.trials.company(trial.serial)) {
                    Some(Company::Alone) => true,
                    // An overdue one may be slow to kill. Its patience doubles, so it does not frame one message twice.
                    Some(Company::Overdue) => std::mem::replace(&mut record.is_warned, true),
                    Some(Company::OnTrial) | None => false,
                };
                if is_blamed {
                    message.attempts = message.attempts.saturating_add(1);
                    out.events.push(Event::DeliveryFailed {
                        id: MessageId::new(epoch, message_nr),
                        attempt: message.attempts,
                        error: "its consumer died".to_owned(),
                    });
                }
            }
            if record.deaths > 0 {
                self.records.insert(message_nr, record);
            }
        }
        self.count = self.records.values().filter(|it| it.is_suspect()).count();
    }

    /// Its trials are void, and start again in the next session.
    pub(super) fn handle_session_end(&mut self, out: &mut Output) {
        self.first_due = None;
        (out.trials).handle_cancelled(std::mem::take(&mut self.under_way).len());
        (out.trials).handle_overdue_gone(std::mem::take(&mut self.overdue).len());
        self.leave(out);
        out.trials.wake_next(self.lane, &mut out.freed_lanes);
    }
}
