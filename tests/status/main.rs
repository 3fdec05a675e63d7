//! What controllers tell of themselves: figures, why they are stuck, and metrics.

#[path = "../point_to_point/fixture.rs"]
mod fixture;
#[path = "../sharding/fixture.rs"]
mod sharded;
#[path = "../support/mod.rs"]
mod support;

mod figures;
mod stuck;
