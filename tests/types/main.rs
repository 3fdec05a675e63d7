//! Flows whose ends, or whose stores, have different versions of the message type.

#[path = "../point_to_point/fixture.rs"]
mod fixture;
#[path = "../support/mod.rs"]
mod support;

mod carrying;
#[cfg(feature = "disk")]
mod stored;
#[cfg(feature = "cli")]
mod upgrade;
mod versions;
mod waiting;
