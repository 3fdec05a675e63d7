//! The replies, each of which names the handling that made it and can show that it is intact.

use ackline::ask::{AskError, Call};
use bytes::Bytes;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::parcel::{Parcel, draw_len, noise};
use crate::journal::{Entry, Journal, Outcome, Stamp};

pub type ParcelCall = Call<Parcel, Answer>;

#[derive(Serialize, Deserialize)]
pub struct Answer {
    stamp: Stamp,
    contents: Bytes,
}

/// Records the handling and replies, which only confirms a message that is no request.
pub fn answer(journal: &Journal, call: ParcelCall) {
    let mut rng = Rng::new();
    let stamp = Stamp {
        tag: call.tag,
        run: journal.run(),
        nonce: rng.u32(..),
        bytes: draw_len(&mut rng),
    };
    journal.write(Entry::Handled {
        tag: call.tag,
        seq: call.id().seq_nr(),
        marked: call.is_redelivered(),
        token: call.fencing_token(),
        reply: call.is_asked().then_some(stamp),
    });
    let contents = noise(stamp.nonce, stamp.bytes);
    call.reply(Answer { stamp, contents });
}

pub fn inspect(result: Result<Answer, AskError>) -> Outcome {
    let Answer { stamp, contents } = result.map_err(|error| error.to_string())?;
    match contents == noise(stamp.nonce, stamp.bytes) {
        true => Ok(stamp),
        false => Err("the reply is damaged".into()),
    }
}
