//! Workers that are far from their producer.

use std::time::{Duration, Instant};

use ackline::{ConsumerController, Node, work_pulling};
use anyhow::Result;
use bytes::BytesMut;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    task::JoinSet,
    time::{sleep, sleep_until},
};

use crate::{
    env::Env,
    harness::{Plan, Target},
    sample::Sample,
};

const BUSY: &str = "8 workers of 4 places, 40 ms away: time busy";

const WORKERS: usize = 8;
const PLACES: usize = 4;
const JOB: Duration = Duration::from_millis(20);
const ONE_WAY: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn register(plan: &mut Plan) {
    plan.case(BUSY, "%", time_busy);
    plan.row(BUSY, None, Target::AtLeast(85.0));
}

/// From the first send to the last confirmation.
async fn time_busy(env: Env) -> Result<f64> {
    let (node, mut pool, mut working) = (env.node().await?, Vec::new(), JoinSet::new());
    for _ in 0..WORKERS {
        let worker = work_pulling::worker(&node, &env.name).concurrency(PLACES);
        let worker = worker.spawn().await?;
        working.spawn(work(worker.clone()));
        pool.push(worker);
    }
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let far = format!("nats://{}", listener.local_addr()?);
    let relay = tokio::spawn(relay(listener, env.connect.server.replace("nats://", "")));
    let producer = work_pulling::producer(&Node::connect(&far).await?, &env.name);
    let producer = producer.spawn().await?;

    let start = Instant::now();
    for index in 0..env.scaled(10_000) {
        producer.send(Sample::new(index)).await?;
    }
    producer.shutdown(TIMEOUT).await?;
    let elapsed = start.elapsed();
    for worker in pool {
        worker.shutdown(TIMEOUT).await?;
    }
    relay.abort();
    let worked: Duration = working.join_all().await.into_iter().sum();
    Ok(100.0 * worked.div_duration_f64(elapsed) / (WORKERS * PLACES) as f64)
}

/// Returns the time of all its jobs together.
async fn work(worker: ConsumerController<Sample>) -> Duration {
    let (mut jobs, mut running) = (worker.deliveries(), JoinSet::new());
    while let Some(job) = jobs.next().await {
        running.spawn(async move {
            let start = Instant::now();
            sleep(JOB).await;
            let took = start.elapsed();
            job.confirm();
            took
        });
    }
    running.join_all().await.into_iter().sum()
}

/// Joins one client to the server.
async fn relay(listener: TcpListener, server: String) -> Result<()> {
    let (client, server) = (
        listener.accept().await?.0,
        TcpStream::connect(server).await?,
    );
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (client, server) = (client.into_split(), server.into_split());
    tokio::try_join!(delay(client.0, server.1), delay(server.0, client.1)).map(drop)
}

async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> Result<()> {
    let (under_way, mut arrivals) = mpsc::channel(4096);
    let reading = async move {
        let mut bytes = BytesMut::with_capacity(1 << 16);
        while from.read_buf(&mut bytes).await? > 0 {
            let due = Instant::now() + ONE_WAY;
            under_way.send((due, bytes.split())).await?;
            bytes.reserve(1 << 12);
        }
        anyhow::Ok(())
    };
    let writing = async move {
        while let Some((due, bytes)) = arrivals.recv().await {
            sleep_until(due.into()).await;
            to.write_all(&bytes).await?;
        }
        anyhow::Ok(())
    };
    tokio::try_join!(reading, writing).map(drop)
}
