//! What connected flows cost while they carry nothing.

use std::time::Duration;

use ackline::{ConsumerController, Node, ProducerController};
use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::{
    env::Env,
    harness::{Figure, Plan, Target},
    many_nodes::Mesh,
    usage::{cpu_time, memory_kib},
};

const FLOWS: usize = 1000;
const FIGURES: [Figure; 4] = [
    ("1,000 idle flows: CPU of the producers", "% of a core"),
    ("1,000 idle flows: CPU of the consumers", "% of a core"),
    ("1,000 idle flows: memory of a producer", "KiB"),
    ("1,000 idle flows: memory of a consumer", "KiB"),
];
const NODES: &str = "30 nodes at rest, in one process";
/// By now heartbeats have backed off fully, and are shared.
const SETTLING: Duration = Duration::from_secs(25);
const WATCHING: Duration = Duration::from_secs(10);

pub fn register(plan: &mut Plan) {
    plan.case_of(FIGURES, measure);
    for ((name, _), most) in FIGURES.into_iter().zip([2.0, 2.0, 32.0, 32.0]) {
        plan.row(name, None, Target::AtMost(most));
    }
    plan.case(NODES, "% of a core", nodes_at_rest);
    plan.row(NODES, None, Target::AtMost(5.0));
}

/// Each has a session with every shard, and renews and watches leases.
async fn nodes_at_rest(env: Env) -> Result<f64> {
    let mesh = Mesh::start(&env, env.scaled(30)).await?;
    sleep(SETTLING).await;
    let before = cpu_time(std::process::id())?;
    sleep(WATCHING).await;
    let used = cpu_time(std::process::id())? - before;
    mesh.finish().await?;
    Ok(used.div_duration_f64(WATCHING) * 100.0)
}

async fn measure(env: Env) -> Result<[f64; 4]> {
    let sides = [
        crate::child("idle producers", &env)?,
        crate::child("idle consumers", &env)?,
    ];
    for side in &sides {
        side.has_written(1).await;
    }
    sleep(SETTLING).await;
    let before = [cpu_time(sides[0].pid())?, cpu_time(sides[1].pid())?];
    sleep(WATCHING).await;
    let mut figures = [0.0; 4];
    for (index, side) in sides.iter().enumerate() {
        figures[index] = (cpu_time(side.pid())? - before[index]).div_duration_f64(WATCHING) * 100.0;
        let without_flows: f64 = String::from_utf8(side.stdout())?.trim().parse()?;
        figures[index + 2] = (memory_kib(side.pid(), "VmRSS")? - without_flows) / FLOWS as f64;
    }
    Ok(figures)
}

/// Passes one message over each flow, prints the memory that it used before it had any, and idles.
pub async fn play(side: &str, url: &str, name: &str) -> Result<()> {
    let node = Node::connect(url).await?;
    let without_flows = memory_kib(std::process::id(), "VmRSS")?;
    let connect = async |flow| {
        let name = format!("{name}.{flow}");
        if side == "producers" {
            ProducerController::builder(&node, &name)
                .spawn()
                .await?
                .send(0u8)
                .await?
                .await?;
        } else {
            let mut deliveries = ConsumerController::<u8>::builder(&node, &name)
                .spawn()
                .await?
                .deliveries();
            deliveries
                .next()
                .await
                .into_iter()
                .for_each(|delivery| delivery.confirm());
            tokio::spawn(async move { deliveries.next().await.map(drop) });
        }
        anyhow::Ok(())
    };
    for first in (0..FLOWS).step_by(50) {
        try_join_all((first..first + 50).map(&connect)).await?;
    }
    println!("{without_flows}");
    std::future::pending().await
}
