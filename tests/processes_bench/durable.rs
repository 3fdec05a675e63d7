use crate::harness::Plan;

pub fn register(_: &mut Plan) {}
