//! A durable producer with a large backlog on disk.

use std::time::Instant;

use anyhow::{Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::{
    env::Env,
    harness::{Plan, Target},
    support::Process,
    usage::memory_kib,
};

const FIGURES: [(&str, &str); 3] = [
    ("backlog of 5 million: peak memory, storing", "MiB"),
    ("backlog of 5 million: peak memory, delivering", "MiB"),
    ("backlog of 5 million: restart to first delivery", "ms"),
];

pub fn register(plan: &mut Plan) {
    plan.case_of(FIGURES, backlog);
    for ((name, _), most) in FIGURES.into_iter().zip([128.0, 128.0, 2000.0]) {
        plan.row(name, None, Target::AtMost(most));
    }
}

fn line(number: u64) -> String {
    format!("{number:0>128}")
}

/// Fills a store with no consumer, kills a producer on it, and then delivers it all.
async fn backlog(env: Env) -> Result<[f64; 3]> {
    let (count, url) = (env.scaled(5_000_000), &env.connect.server);
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let store = directory.path().to_string_lossy();
    let send = ["send", &env.name, "--store", &store];
    let peak = |sender: &Process| anyhow::Ok(memory_kib(sender.pid(), "VmHWM")? / 1024.0);

    // The surplus pushes the backlog through the pipe and the buffers into the store.
    let mut sender = Process::ackline(url, &send);
    let mut input = tokio::io::BufWriter::with_capacity(1 << 16, sender.stdin());
    for number in 0..count + 200_000 {
        input.write_all((line(number) + "\n").as_bytes()).await?;
    }
    let storing = peak(&sender)?;
    sender.signal("KILL");
    sender.exited().await;

    let start = Instant::now();
    let (_receiver, output) = Process::spawn_unread(Process::command(url, &["recv", &env.name]));
    let sender = Process::ackline(url, &send);
    let (mut output, mut first) = (BufReader::with_capacity(1 << 16, output).lines(), None);
    for number in 0..count {
        let arrived = output.next_line().await?;
        ensure!(arrived == Some(line(number)), "line {number} is wrong");
        first.get_or_insert_with(|| start.elapsed());
    }
    let first = first.unwrap_or_default().as_secs_f64() * 1000.0;
    Ok([storing, peak(&sender)?, first])
}
