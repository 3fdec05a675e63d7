//! A producer's messages are handled in its order: all of them point to point, and those of each key in sharding.

use std::collections::HashMap;

use super::{
    Kind, Report,
    history::{Handling, History, Message},
};
use crate::journal::{Pattern, Store};

pub fn check(history: &History, report: &mut Report) {
    // For each sequence, its latest message so far, and the latest that each consumer has handled.
    let mut firsts = HashMap::new();
    let mut by_consumer = HashMap::new();
    for message in history
        .messages()
        .filter(|message| message.pattern() != Pattern::Work)
    {
        let source = message.source();
        let sequence = (
            &history.lives[&source.0].name,
            // Without a store, each run is a producer of its own.
            (source.2 == Store::None).then_some(source.0),
            (source.1, source.2),
            (source.1 == Pattern::Sharded).then_some(message.key),
        );
        for (index, handling) in message.handlings.iter().enumerate() {
            let this = (message, handling);
            let first = if index == 0 {
                firsts.insert(sequence, this)
            } else {
                None
            };
            // What a consumer gets after a crash or a failover is in order too, repeats included.
            let own = by_consumer.insert((sequence, handling.mark.run, handling.token), this);
            let is_late = |(_, earlier): &Handled| earlier.mark.line > handling.mark.line;
            let own = own.filter(|earlier| is_late(earlier) && !is_sent_anew(history, earlier));
            if let Some((earlier, late)) = first.filter(is_late).or(own) {
                let text = format!(
                    "{} was handled by {}, before {} by {}",
                    message.tag,
                    history.describe(handling.mark),
                    earlier.tag,
                    history.describe(late.mark),
                );
                report.find(Kind::Reordering, text);
            }
        }
    }
}

type Handled<'a> = (&'a Message, &'a Handling);

/// Whether a durable producer started again in the message's life, and so went back to its last checkpoint.
fn is_sent_anew(history: &History, (message, handling): &Handled) -> bool {
    let mut heirs = history.heirs(message.source()).skip(1);
    heirs.any(|heir| (message.sent..=handling.mark.at).contains(&history.lives[&heir.0].started))
}
