//! A [peer](crate::peer) as a child process.

use std::{ops::Range, sync::Arc};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::ChildStdin,
    task::JoinHandle,
    time::{Duration, Instant, sleep},
};

use crate::{
    peer::{
        report::{Handled, Letter, Report, Sent},
        task::{Conduct, Flow, Store, Task},
    },
    support::{PATIENCE, Process, Server, soon},
    version::Version,
};

/// All that a peer has reported, in order.
#[derive(Clone, Debug, Default)]
pub struct Log {
    is_ready: bool,
    pub accepted: Vec<Sent>,
    pub confirmed: Vec<u64>,
    pub dead_lettered: Vec<u64>,
    pub handled: Vec<Handled>,
    pub letters: Vec<Letter>,
}

impl Log {
    fn add(&mut self, report: Report) {
        match report {
            Report::Ready => self.is_ready = true,
            Report::Accepted(sent) => self.accepted.push(sent),
            Report::Confirmed(number) => self.confirmed.push(number),
            Report::DeadLettered(number) => self.dead_lettered.push(number),
            Report::Handled(handled) => self.handled.push(handled),
            Report::Letter(letter) => self.letters.push(letter),
        }
    }
}

pub struct Peer {
    name: String,
    process: Process,
    input: ChildStdin,
    log: Arc<Mutex<Log>>,
    reader: JoinHandle<()>,
}

impl Peer {
    pub fn start(version: Version, server: &Server, task: Task) -> Self {
        let name = format!("{version:?} {task:?}");
        // A failed test shows this, and so which case it was in.
        println!("starting {name}");
        let task = serde_json::to_string(&task).unwrap();
        let (mut process, output) = Process::spawn_unread(version.peer(server, &task));
        let log = Arc::<Mutex<Log>>::default();
        let (sink, mut lines) = (log.clone(), BufReader::new(output).lines());
        let reader = tokio::spawn(async move {
            while let Some(line) = lines.next_line().await.unwrap() {
                sink.lock().add(serde_json::from_str(&line).unwrap());
            }
        });
        Self {
            name,
            input: process.stdin(),
            process,
            log,
            reader,
        }
    }

    pub async fn producer(version: Version, server: &Server, flow: Flow, store: &Store) -> Self {
        let task = Task::Produce(flow, store.clone());
        Self::start(version, server, task).ready().await
    }

    pub async fn consumer(version: Version, server: &Server, flow: Flow, conduct: Conduct) -> Self {
        let task = Task::Consume(flow, conduct);
        Self::start(version, server, task).ready().await
    }

    async fn ready(mut self) -> Self {
        self.until("its start", |log| log.is_ready).await;
        self
    }

    pub async fn send(&mut self, numbers: Range<u64>) {
        let line = serde_json::to_string(&numbers).unwrap() + "\n";
        let written = self.input.write_all(line.as_bytes()).await;
        assert!(written.is_ok(), "{}: {}", self.name, self.process.stderr());
    }

    /// Waits until this many parcels are confirmed in all.
    pub async fn has_confirmed(&mut self, count: usize) {
        let is_done = |log: &Log| log.confirmed.len() >= count;
        self.until("confirmations", is_done).await;
    }

    pub async fn until(&mut self, what: &str, is_done: impl Fn(&Log) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !is_done(&self.log.lock()) {
            if self.reader.is_finished() {
                let (status, stderr) = (self.process.exited().await, self.process.stderr());
                panic!("{} ended before {what}, with {status}: {stderr}", self.name);
            }
            assert!(
                Instant::now() < deadline,
                "{} still waits for {what}. {}",
                self.name,
                self.process.stderr()
            );
            sleep(Duration::from_millis(2)).await;
        }
    }

    pub fn log(&self) -> Log {
        self.log.lock().clone()
    }

    /// Shuts it down, which must succeed.
    pub async fn finish(mut self) -> Log {
        drop(self.input);
        self.process.succeeds().await;
        soon(self.reader).await.unwrap();
        self.log.lock().clone()
    }

    pub async fn kill(mut self) -> Log {
        self.process.signal("KILL");
        self.process.exited().await;
        soon(self.reader).await.unwrap();
        self.log.lock().clone()
    }
}
