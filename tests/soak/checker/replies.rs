//! A request that is handled gets one reply, which a handler made for it. Dead letters have rules of their own.

use super::{
    Kind, Report, SLACK,
    history::{History, Mark, Message},
};
use crate::journal::{LARGE, Outcome, Store};

pub fn check(history: &History, report: &mut Report) {
    for message in history.messages() {
        let (tag, mut flaws) = (message.tag, Vec::new());
        for handling in &message.handlings {
            if handling.reply.is_some() != message.is_request {
                let place = history.describe(handling.mark);
                flaws.push(format!("reached {place} as another kind of message"));
            }
        }
        let mut previous = None;
        for (mark, outcome) in &message.outcomes {
            match judge(history, message, previous.replace(*mark), *mark, outcome) {
                Ok(what) => report.count(format!("{what}: {:?}", message.pattern()), 1),
                Err(flaw) => flaws.push(format!("ended for {} {flaw}", history.describe(*mark))),
            }
            if outcome.as_ref().is_ok_and(|stamp| stamp.bytes >= LARGE) {
                report.count("replies of 100 KiB or more", 1);
            }
        }
        if message.is_request
            && message.outcomes.is_empty()
            && let Some(first) = message.handlings.first()
        {
            match excuse_silence(history, message, first.mark) {
                Some(excuse) => report.count(format!("unanswered: {excuse}"), 1),
                None => flaws.push("was handled, and its reply never came".into()),
            }
        }
        for flaw in flaws {
            report.find(Kind::Reply, format!("{tag} {flaw}"));
        }
    }
}

/// Every handler here replies, no request has a timeout, and no limit is near. So no error has an excuse.
fn judge(
    history: &History,
    message: &Message,
    previous: Option<Mark>,
    mark: Mark,
    outcome: &Outcome,
) -> Result<&'static str, String> {
    let stamp = outcome.as_ref().map_err(|error| format!("with: {error}"))?;
    let mut earlier = (message.handlings.iter()).filter(|handling| handling.mark.line < mark.line);
    if !earlier.any(|handling| handling.reply == Some(*stamp)) {
        return Err(format!(
            "with a reply that none of its handlers had made: {stamp:?}"
        ));
    }
    let source = message.source();
    match previous {
        None if mark.run == source.0 => Ok("replies"),
        None => Ok("replies recovered"),
        Some(previous) if previous.run == mark.run => Err("a second time".into()),
        Some(previous) if history.may_have_forgotten(source, previous.at + SLACK, mark.at) => {
            Ok("replies repeated after a restart")
        }
        Some(_) => Err("again, though the store had its confirmation".into()),
    }
}

fn excuse_silence(history: &History, message: &Message, handled: Mark) -> Option<&'static str> {
    let source = message.source();
    let mut kills = history
        .heirs(source)
        .filter_map(|heir| history.lives[&heir.0].killed);
    match source.2 {
        Store::None if message.returned => Some("handed back by a shutdown"),
        Store::None => kills
            .next()
            .map(|_| "its producer had no store and was killed"),
        // A store has the confirmation and not the reply, so a crash between its arrival and its reading loses it.
        _ => kills
            .any(|killed| handled.at <= killed)
            .then_some("its durable producer was killed"),
    }
}
