//! Every message is handled, unless its producer handed it back or took it along in a crash. Dead letters have
//! rules of their own.

use super::{
    Kind, Report,
    history::{History, Message, Output},
};
use crate::journal::{Pattern, Source, Store, Time};

/// Jobs have no order, but one that is overtaken by this much was not merely waiting for a dead worker to be given up.
const FORGOTTEN: Time = 30_000;

pub fn check(history: &History, report: &mut Report) {
    for (&source, output) in &history.outputs {
        let stored = stored(history, source, output, report);
        for (nr, message) in output.messages.iter().enumerate() {
            let tag = message.tag;
            let handled = message.handlings.first().map(|first| first.mark.line);
            if let Some(receipt) = message.confirmed
                && handled.is_none_or(|line| line > receipt.line)
            {
                let text = format!(
                    "{tag} was confirmed to {} unhandled",
                    history.describe(receipt)
                );
                report.find(Kind::Loss, text);
            } else if handled.is_none() && !message.is_fatal && message.buried.is_none() {
                match excuse(history, message, nr < stored, &output.messages[nr + 1..]) {
                    Ok(excuse) => report.count(format!("unhandled: {excuse}"), 1),
                    Err(why) => {
                        let text = format!(
                            "{tag}, sent at {} ms, was never handled, {why}",
                            message.sent
                        );
                        report.find(Kind::Loss, text);
                    }
                }
            }
        }
    }
}

/// How many of a source's messages were stored, going by its receipts and by where its next run began to number.
fn stored(history: &History, source: Source, output: &Output, report: &mut Report) -> usize {
    let by_receipts = output
        .stored
        .iter()
        .map(|&(count, _)| count)
        .max()
        .unwrap_or(0);
    let Some(next) = history
        .heirs(source)
        .skip(1)
        .find_map(|heir| history.outputs.get(&heir))
    else {
        return by_receipts;
    };
    if next.first_seq < output.first_seq + by_receipts as u64 {
        let text = format!(
            "the store of {source:?} went back to number {}",
            next.first_seq
        );
        report.find(Kind::Loss, text);
    }
    by_receipts.max(next.first_seq.saturating_sub(output.first_seq) as usize)
}

fn excuse(
    history: &History,
    message: &Message,
    is_stored: bool,
    later: &[Message],
) -> Result<&'static str, String> {
    let Source(run, pattern, store) = message.source();
    if is_stored {
        return Err("though it was stored".into());
    }
    if message.returned {
        return Ok("handed back by a shutdown");
    }
    if history.lives[&run].killed.is_none() {
        return Err("though its producer did not crash".into());
    }
    let overtakes = |other: &&Message| match pattern {
        _ if other.handlings.is_empty() => false,
        _ if store != Store::None => true,
        Pattern::Direct => true,
        Pattern::Sharded => other.key == message.key,
        Pattern::Work => other.sent > message.sent + FORGOTTEN,
    };
    match later.iter().find(overtakes) {
        Some(other) => Err(format!("though {} was", other.tag)),
        None if store == Store::None => Ok("its producer had no store and was killed"),
        None => Ok("its producer was killed before storing it"),
    }
}
