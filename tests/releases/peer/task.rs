//! What a test asks of a peer.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub enum Task {
    /// Each line of input is a range of parcels to send, as JSON.
    Produce(Flow, Store),
    Consume(Flow, Conduct),
    /// Reports each dead letter and removes it.
    TakeLetters,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Flow {
    pub pattern: Pattern,
    pub encoding: Encoding,
    pub shards: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

impl Pattern {
    pub const ALL: [Self; 3] = [Self::PointToPoint, Self::WorkPulling, Self::Sharding];

    pub fn flow(self) -> Flow {
        Flow {
            pattern: self,
            encoding: Encoding::Bincode,
            // Not the default, so that it has to come from the table.
            shards: 12,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Store {
    None,
    Disk(PathBuf),
    JetStream,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Conduct {
    /// Confirms every parcel, the [fragile](super::parcel::is_fragile) ones at their second attempt.
    Confirm,
    /// The same, but never settles the [stuck](super::parcel::is_stuck) ones.
    LeaveGaps,
    /// Rejects even numbers and fails odd ones, so all become dead letters.
    GiveUp,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Encoding {
    Bincode,
    Json,
}
