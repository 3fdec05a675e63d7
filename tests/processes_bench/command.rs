//! `ackline send` to `ackline recv`.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tokio::{io::AsyncWriteExt, time::sleep};

use crate::{
    env::Env,
    harness::{Plan, Target},
    peers,
    sample::{PER_SECOND, rate},
    support::Process,
    usage::memory_kib,
};

const TRANSFER: &str = "ackline send to ackline recv";
const STALLED: [&str; 3] = [
    "stalled: peak memory of send",
    "stalled: peak memory of recv",
    "stalled: growth of both in 3 s",
];

pub fn register(plan: &mut Plan) {
    plan.case(TRANSFER, PER_SECOND, transfer);
    plan.row(
        TRANSFER,
        Some(peers::JETSTREAM_MEMORY),
        Target::AtLeast(8.0),
    );
    plan.case_of(STALLED.map(|name| (name, "MiB")), stalled);
    for (name, most) in STALLED.into_iter().zip([64.0, 64.0, 0.5]) {
        plan.row(name, None, Target::AtMost(most));
    }
}

fn lines(count: u64) -> Vec<u8> {
    (0..count)
        .flat_map(|line| format!("{line:0>128}\n").into_bytes())
        .collect()
}

/// From the start of both processes to the exit of both, from a file to a pipe.
async fn transfer(env: Env) -> Result<f64> {
    let count = env.scaled(2_000_000);
    let (input, mut file) = (lines(count), tempfile::NamedTempFile::new()?);
    file.write_all(&input)?;

    let start = Instant::now();
    let mut receiver = Process::ackline(
        &env.connect.server,
        &["recv", &env.name, "--count", &count.to_string()],
    );
    let mut sender = Process::ackline(
        &env.connect.server,
        &["send", &env.name, &file.path().to_string_lossy()],
    );
    sender.succeeds().await;
    receiver.succeeds().await;
    let rate = rate(count, start);
    ensure!(
        receiver.stdout() == input,
        "the output differs from the input"
    );
    Ok(rate)
}

async fn stalled(env: Env) -> Result<[f64; 3]> {
    let (receiver, _unread) =
        Process::spawn_unread(Process::command(&env.connect.server, &["recv", &env.name]));
    let mut sender = Process::ackline(&env.connect.server, &["send", &env.name]);
    let (mut stdin, block) = (sender.stdin(), lines(1000));
    tokio::spawn(async move { while stdin.write_all(&block).await.is_ok() {} });
    let both = |field| {
        anyhow::Ok([
            memory_kib(sender.pid(), field)? / 1024.0,
            memory_kib(receiver.pid(), field)? / 1024.0,
        ])
    };

    sleep(Duration::from_secs(1)).await;
    let early: f64 = both("VmRSS")?.iter().sum();
    sleep(Duration::from_secs(3)).await;
    let (late, [send, recv]): (f64, _) = (both("VmRSS")?.iter().sum(), both("VmHWM")?);
    Ok([send, recv, late - early])
}
