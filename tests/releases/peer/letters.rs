//! The peer as a reader of dead letters.

use ackline::{
    BoxError, Node,
    consumer::{DeadLetterReason, JetStreamDeadLetters},
};
use futures_util::TryStreamExt;

use super::{
    STORE, print,
    report::{Letter, Reason, Report},
};

pub async fn take(node: &Node) -> Result<(), BoxError> {
    let store = JetStreamDeadLetters::open(node, STORE).await?;
    let mut letters = store.letters();
    while let Some(letter) = letters.try_next().await? {
        store.remove(&letter).await?;
        let reason = match letter.reason {
            DeadLetterReason::Rejected(text) => Reason::Rejected(text),
            DeadLetterReason::OutOfAttempts { last_error, .. } => Reason::OutOfAttempts(last_error),
            DeadLetterReason::Undecodable(_) => Reason::Undecodable,
            other => return Err(format!("an unknown reason: {other}").into()),
        };
        let headers = letter.headers.iter();
        print(Report::Letter(Letter {
            flow: letter.flow,
            producer_id: letter.producer_id,
            epoch: letter.id.epoch(),
            seq_nr: letter.id.seq_nr(),
            attempts: letter.attempts,
            reason,
            key: letter.key,
            headers: headers.map(|(k, v)| (k.into(), v.into())).collect(),
            payload_crc: crc32fast::hash(&letter.payload),
        }));
    }
    Ok(())
}
