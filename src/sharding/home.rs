//! Keeps a flow's ownership in one place.
//!
//! A hub and a leaf may each have a JetStream, while plain subjects pass between them. Regions on the two sides would then
//! keep a table each, and both own every shard. So a table has an identity, its *home*. Regions compare theirs through a
//! [`HomeWatch`], and a producer is served from only one, through its [`Loyalty`].

mod loyalty;
mod watch;

pub(super) use loyalty::Loyalty;
pub(super) use watch::HomeWatch;
pub(crate) use watch::{ROLL_CALL, answer_to_roll_call};

use crate::status::NAME_THE_DOMAIN;

#[derive(Debug, thiserror::Error)]
#[error(
    "other regions serve this flow with leases in another JetStream, so each key would have two owners; \
     {NAME_THE_DOMAIN}"
)]
pub(super) struct OtherHome;
