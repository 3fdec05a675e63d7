//! A consumer behind a link of little bandwidth.

use std::time::{Duration, Instant};

use ackline::{
    ConsumerController, Delivery, Node, ProducerController,
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding, work_pulling,
};
use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::{
    env::Env,
    harness::{Figure, Plan, Target},
    support::Wire,
};

/// Times are beside the link's own for the payload, and bytes beside the payload's.
const TIMES: &str = "times";
const ONE_MESSAGE: [Figure; 4] = [
    (
        "thin link, 1 MiB at 256 kbit/s: time, point to point",
        TIMES,
    ),
    ("thin link, 1 MiB at 256 kbit/s: time, work pulling", TIMES),
    ("thin link, 1 MiB at 256 kbit/s: time, sharded", TIMES),
    ("thin link, 1 MiB at 256 kbit/s: most bytes carried", TIMES),
];
const MANY_MESSAGES: [Figure; 4] = [
    ("thin link, 16 MiB at 1 MB/s: time, point to point", TIMES),
    ("thin link, 16 MiB at 1 MB/s: time, work pulling", TIMES),
    ("thin link, 16 MiB at 1 MB/s: time, sharded", TIMES),
    ("thin link, 16 MiB at 1 MB/s: most bytes carried", TIMES),
];
const TIMEOUT: Duration = Duration::from_secs(1200);

type Parcel = (u64, Bytes);

#[derive(Clone, Copy)]
enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

pub fn register(plan: &mut Plan) {
    plan.case_of(ONE_MESSAGE, |env| all_patterns(env, 32_000, 1, 1 << 20));
    plan.case_of(MANY_MESSAGES, |env| {
        all_patterns(env, 1_000_000, 1024, 16 << 10)
    });
    for [times @ .., bytes] in [ONE_MESSAGE, MANY_MESSAGES] {
        for (name, _) in times {
            plan.row(name, None, Target::AtMost(1.5));
        }
        plan.row(bytes.0, None, Target::None);
    }
}

/// They run side by side, each on a link of its own.
async fn all_patterns(env: Env, rate: u64, count: u64, len: usize) -> Result<[f64; 4]> {
    let patterns = [
        Pattern::PointToPoint,
        Pattern::WorkPulling,
        Pattern::Sharding,
    ];
    let runs =
        try_join_all(patterns.map(|pattern| carry(&env, pattern, rate, env.scaled(count), len)))
            .await?;
    let most_bytes = runs.iter().map(|run| run.1).fold(0.0, f64::max);
    Ok([runs[0].0, runs[1].0, runs[2].0, most_bytes])
}

async fn carry(
    env: &Env,
    pattern: Pattern,
    rate: u64,
    count: u64,
    len: usize,
) -> Result<(f64, f64)> {
    let (_, port) = env.connect.server.rsplit_once(':').context("no port")?;
    let wire = Wire::to(port.parse()?).await;
    let (near, far, name) = (
        env.node().await?,
        Node::connect(&wire.url()).await?,
        &env.name,
    );
    let confirmer = || Actor::spawn(None, Confirming, ());
    let producer = match pattern {
        Pattern::PointToPoint => {
            let consumer = ConsumerController::builder(&far, name).spawn().await?;
            consumer.start(confirmer().await?.0, |it| it);
            ProducerController::builder(&near, name).spawn().await?
        }
        Pattern::WorkPulling => {
            let worker = work_pulling::worker(&far, name).spawn().await?;
            worker.start(confirmer().await?.0, |it| it);
            work_pulling::producer(&near, name).spawn().await?
        }
        Pattern::Sharding => {
            sharding::region(&far, name)
                .spawn(move |_| confirmer(), |it| it)
                .await?;
            sharding::producer(&near, name, |parcel: &Parcel| parcel.0.into())
                .spawn()
                .await?
        }
    };
    wire.set_rate(rate);
    let (start, before, content) = (Instant::now(), wire.bytes(), Bytes::from(vec![0; len]));
    for number in 0..count {
        producer.send((number, content.clone())).await?;
    }
    producer.shutdown(TIMEOUT).await?;
    let (seconds, payload) = (start.elapsed().as_secs_f64(), count as f64 * len as f64);
    far.close().await;
    Ok((
        seconds * rate as f64 / payload,
        (wire.bytes() - before) as f64 / payload,
    ))
}

struct Confirming;

#[ractor::actor(message = Delivery<Parcel>)]
impl Confirming {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Parcel>>,
        parcel: Delivery<Parcel>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        parcel.confirm();
        Ok(())
    }
}
