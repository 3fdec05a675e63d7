//! What a peer tells its test.

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// The controller is spawned.
    Ready,
    /// The producer has taken the parcel and, if it has a store, stored it.
    Accepted(Sent),
    Confirmed(u64),
    DeadLettered(u64),
    Handled(Handled),
    Letter(Letter),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sent {
    pub number: u64,
    pub epoch: u64,
    pub seq_nr: u64,
    pub producer_id: String,
}

/// A delivery that is about to be confirmed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Handled {
    pub sent: Sent,
    /// The parcel, its headers and its entity's key are those of its number.
    pub is_whole: bool,
    pub attempt: u32,
    pub shard: Option<u32>,
    pub fencing_token: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Letter {
    pub flow: String,
    pub producer_id: String,
    pub epoch: u64,
    pub seq_nr: u64,
    pub attempts: u32,
    pub reason: Reason,
    pub key: Option<Vec<u8>>,
    pub headers: Vec<(String, String)>,
    pub payload_crc: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reason {
    Rejected(String),
    OutOfAttempts(Option<String>),
    Undecodable,
}
