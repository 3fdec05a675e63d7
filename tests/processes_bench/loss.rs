//! A link that loses frames.

use std::sync::Arc;

use ackline::Node;
use anyhow::Result;

use crate::{
    env::Env,
    flows::Flow,
    harness::{Plan, Target},
    sample::PER_SECOND,
    support::{Fate, Proxy, Server},
};

const CLEAN: &str = "one by one, through the proxy";
const LOSSY: &str = "one by one, 1% of frames lost";

pub fn register(plan: &mut Plan, server: &Arc<Server>) {
    for (name, loss) in [(CLEAN, 0.0), (LOSSY, 0.01)] {
        let server = server.clone();
        plan.case(name, PER_SECOND, move |env| {
            through_proxy(env, server.clone(), loss)
        });
    }
    plan.row(LOSSY, Some(CLEAN), Target::AtLeast(0.4));
}

/// Both ends are behind the proxy, so frames of every kind are lost.
async fn through_proxy(mut env: Env, server: Arc<Server>, loss: f64) -> Result<f64> {
    let proxy = Proxy::start(&server).await;
    proxy.set_rule(move |_, _| {
        if fastrand::f64() < loss {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    env.connect.server = proxy.url();
    Flow::DEFAULT
        .run(&env, Node::connect(&proxy.url()).await?)
        .await
}
