use super::harness::Plan;

pub fn register(_: &mut Plan) {}
