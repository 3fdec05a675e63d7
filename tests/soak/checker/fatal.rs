//! A message that ends its consumer's process becomes a dead letter after a few deaths, and no other becomes one.

use super::{Kind, Report, history::History};
use crate::journal::MAX_ATTEMPTS;

/// It takes two deaths to single a message out, and a consumer may die before its producer knows what it had.
const MOST_DEATHS: u32 = 2 * MAX_ATTEMPTS + 2;

pub fn check(history: &History, report: &mut Report) {
    for message in history.messages() {
        let deaths = message.deaths;
        if message.is_fatal {
            report.count("fatal messages", 1);
            report.count(format!("deaths: {:?}", message.pattern()), deaths.into());
        }
        let flaw = match (message.is_fatal, message.buried, message.given_up) {
            (false, None, None) => continue,
            (false, ..) => "is harmless, and became a dead letter",
            (true, _, None) => "is fatal, and its receipt never said so",
            (true, buried, Some(receipt)) if buried.is_none_or(|it| it.line > receipt.line) => {
                "was given up before a dead-letter handler had it"
            }
            _ if !(1..=MOST_DEATHS).contains(&deaths) => "was buried too soon or too late",
            _ => continue,
        };
        let text = format!("{} {flaw}, after {deaths} deaths", message.tag);
        report.find(Kind::DeadLetter, text);
    }
}
