//! Requests and replies of 128 bytes each, beside the NATS client's own `request`.

use std::time::{Duration, Instant};

use ackline::{
    ConsumerController, ProducerController,
    ask::{Answerer, Asker, Call},
    async_nats::{Client, Subject},
    ractor::{self, Actor, ActorProcessingErr, ActorRef},
    sharding,
};
use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use tokio::task::JoinSet;

use super::{
    accounts::{Accounts, KEYS},
    env::Env,
    harness::{Plan, Target},
    peers::core_pair,
    sample::{Sample, rate},
};

const CORE_TRIP: &str = "core NATS request, one at a time";
const CORE_RATE: &str = "core NATS requests, 1,000 in flight";
const TRIP: &str = "replies, one call at a time";
const RATE: &str = "replies, 1,000 calls in flight";
const SHARDED: &str = "replies, 1,000 calls in flight to 10,000 keys";

const PER_SECOND: &str = "calls/s";
const IN_FLIGHT: u64 = 1000;
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn register(plan: &mut Plan) {
    plan.case_of([(CORE_TRIP, "µs"), (CORE_RATE, PER_SECOND)], core);
    plan.case_of([(TRIP, "µs"), (RATE, PER_SECOND)], point_to_point);
    plan.case(SHARDED, PER_SECOND, sharded);
    plan.row(TRIP, Some(CORE_TRIP), Target::AtMost(1.3));
    plan.row(RATE, Some(CORE_RATE), Target::AtLeast(3.0));
    plan.row(SHARDED, Some(CORE_RATE), Target::AtLeast(1.0));
}

async fn core(env: Env) -> Result<[f64; 2]> {
    let (client, subject, mut requests) = core_pair(&env, IN_FLIGHT).await?;
    let replier = env.client(16).await?;
    let replying = tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            let reply = Sample::new(Sample::decode(&request.payload)?.index()).encode()?;
            replier
                .publish(request.reply.context("it is no request")?, reply)
                .await?;
        }
        anyhow::Ok(())
    });
    let caller = (client, subject);
    let figures = [
        round_trip(&env, &caller).await?,
        many(env.scaled(200_000), caller).await?,
    ];
    replying.abort();
    Ok(figures)
}

struct Echo;

#[ractor::actor(message = Call<Sample, Sample>)]
impl Echo {
    async fn handle(
        &self,
        _: ActorRef<Call<Sample, Sample>>,
        call: Call<Sample, Sample>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let reply = Sample::new(call.index());
        call.reply(reply);
        Ok(())
    }
}

async fn point_to_point(env: Env) -> Result<[f64; 2]> {
    let consumer = ConsumerController::builder(&env.node().await?, &env.name)
        .spawn()
        .await?;
    let (actor, _) = Actor::spawn(None, Echo, ()).await?;
    Answerer::new(&consumer).start(actor.clone(), |call| call);
    let producer = ProducerController::builder(&env.node().await?, &env.name)
        .spawn()
        .await?;
    let caller = Asker::new(&producer);
    let figures = [
        round_trip(&env, &caller).await?,
        many(env.scaled(500_000), caller).await?,
    ];
    producer.shutdown(TIMEOUT).await?;
    consumer.shutdown(TIMEOUT).await?;
    actor.stop(None);
    Ok(figures)
}

async fn sharded(env: Env) -> Result<f64> {
    let (keys, count) = (env.scaled(KEYS), env.scaled(300_000));
    let (accounts, mut regions) = (Accounts::new(env, 64, keys, 1), Vec::new());
    let producer = accounts.producer(&accounts.node().await?).await?;
    for _ in 0..2 {
        let region = sharding::region(&accounts.node().await?, "bench");
        let factory = |_| Actor::spawn(None, Echo, ());
        regions.push(region.spawn_replying(factory, |call| call).await?);
    }
    accounts.balanced(&regions).await;
    many(keys, Asker::new(&producer)).await?;
    let rate = many(count, Asker::new(&producer)).await?;
    producer.shutdown(TIMEOUT).await?;
    for region in regions {
        region.shutdown(TIMEOUT).await?;
    }
    Ok(rate)
}

trait Requesting: Clone + Send + Sync + 'static {
    fn call(&self, request: Sample) -> impl Future<Output = Result<Sample>> + Send;
}

impl Requesting for (Client, Subject) {
    async fn call(&self, request: Sample) -> Result<Sample> {
        Sample::decode(
            &self
                .0
                .request(self.1.clone(), request.encode()?)
                .await?
                .payload,
        )
    }
}

impl Requesting for Asker<Sample, Sample> {
    async fn call(&self, request: Sample) -> Result<Sample> {
        Ok(self.ask(request).await?)
    }
}

async fn checked(caller: &impl Requesting, index: u64) -> Result<()> {
    let reply = caller.call(Sample::new(index)).await?.index();
    ensure!(reply == index, "request {index} got the reply to {reply}");
    Ok(())
}

/// The median, in microseconds.
async fn round_trip(env: &Env, caller: &impl Requesting) -> Result<f64> {
    let mut times = Vec::new();
    for index in 0..env.scaled(10_000) {
        let start = Instant::now();
        checked(caller, index).await?;
        times.push(start.elapsed());
    }
    times.sort_unstable();
    Ok(times[times.len() / 2].as_secs_f64() * 1e6)
}

/// Each call in flight has a task of its own, as in a server.
async fn many(count: u64, caller: impl Requesting) -> Result<f64> {
    let (start, mut tasks) = (Instant::now(), JoinSet::new());
    for first in 0..IN_FLIGHT {
        let caller = caller.clone();
        tasks.spawn(async move {
            for index in (first..count).step_by(IN_FLIGHT as usize) {
                checked(&caller, index).await?;
            }
            anyhow::Ok(())
        });
    }
    tasks
        .join_all()
        .await
        .into_iter()
        .try_for_each(|called| called)?;
    Ok(rate(count, start))
}
