//! What a process measures of itself without the library: its memory, and when it was stalled or cut off.
//!
//! A busy machine makes pauses of its own, and a server's fault cuts off only those who are connected to it. So the
//! checker goes by these measurements, and not by what the rig meant to do.

use std::{collections::VecDeque, fs, sync::atomic::Ordering, thread, time::Duration};

use async_nats::Client;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::journal::{Entry, Journal, NOTABLE, Time};

pub const PROBE_SUBJECT: &str = "witness";
const TICK: Duration = Duration::from_millis(100);

pub async fn watch_process(journal: Journal) {
    let mut last = journal.now();
    for tick in 0_u64.. {
        sleep(TICK).await;
        let now = journal.now();
        if now - last > NOTABLE {
            journal.write(Entry::Stalled(last));
        }
        last = now;
        if tick % 3 == 0 {
            journal.write(Entry::MemoryKib(memory_kib()));
        }
    }
}

/// Blocks the calling thread. The measurements here stand still with it, so it records how much of that was its doing.
pub fn block(journal: &Journal, time: Duration) {
    let end = journal.now() + time.as_millis() as Time;
    loop {
        let from = journal.now();
        if from >= end {
            return;
        }
        thread::sleep(TICK);
        if journal.now() - from <= NOTABLE {
            journal.write(Entry::Blocked(from));
        }
    }
}

fn memory_kib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let (_, rest) = status.split_once("RssAnon:").unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// Goes by the client's own count of what it has read. The answers to probes keep a working link from being quiet.
pub async fn watch_arrivals(client: Client, journal: Journal) {
    let statistics = client.statistics();
    let (mut count, mut since) = (0, journal.now());
    loop {
        sleep(TICK).await;
        let arrived = statistics.in_messages.load(Ordering::Relaxed);
        if arrived != count {
            (count, since) = (arrived, journal.now());
        } else if journal.now() - since > NOTABLE {
            journal.write(Entry::HeardNothing(since));
        }
    }
}

/// Sends the time to the witness on each server, over the node's own connection. Two answers show a working link.
pub async fn watch_link(client: Client, journal: Journal) {
    let inbox = client.new_inbox();
    let mut answers = client.subscribe(inbox.clone()).await.unwrap();
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut in_touch, mut answered_once) = (journal.now(), VecDeque::new());
    loop {
        tokio::select! {
            biased;
            _ = ticks.tick() => {
                let now = journal.now();
                if now - in_touch > NOTABLE {
                    journal.write(Entry::OutOfTouch(in_touch));
                }
                let probe = now.to_be_bytes().to_vec().into();
                // It has to wait only while the link is down.
                client.publish_with_reply(PROBE_SUBJECT, inbox.clone(), probe).now_or_never();
            }
            Some(answer) = answers.next() => {
                // A server that knows of no witness answers by itself, with nothing.
                let Ok(sent) = answer.payload[..].try_into().map(Time::from_be_bytes) else { continue };
                if answered_once.contains(&sent) {
                    in_touch = in_touch.max(sent);
                }
                answered_once.push_front(sent);
                answered_once.truncate(32);
            }
        }
    }
}
