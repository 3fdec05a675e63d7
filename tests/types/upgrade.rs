//! A rolling upgrade of real processes, in the worst order: the producer first.

use ackline::Node;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

use crate::{
    fixture::{NEVER, send},
    support::{Process, Server, until},
    versions::*,
};

const ACCOUNTS: u32 = 10;

#[derive(Serialize, Deserialize)]
struct Task {
    url: String,
    pattern: Pattern,
    is_new: bool,
    /// A consumer has none.
    sends: Vec<Meaning>,
}

impl Task {
    async fn run<V: Version>(self) {
        let node = Node::connect(&self.url).await.unwrap();
        if !self.sends.is_empty() {
            let producer = producer::<V>(&node, self.pattern).await;
            for meaning in self.sends {
                send(&producer, V::of(meaning)).await;
            }
            return producer.shutdown(NEVER).await.unwrap();
        }
        let receiver = Receiver::start::<V>(&node, self.pattern, Settings::default()).await;
        let (stdin_closed, mut has_waited) = (
            std::thread::spawn(|| std::io::stdin().lines().count()),
            false,
        );
        until(|| {
            let is_mismatch = |event: &_| matches!(event, ackline::Event::Mismatch { .. });
            if !has_waited && receiver.events.count(is_mismatch) > 0 {
                has_waited = true;
                println!("waits");
            }
            stdin_closed.is_finished()
        })
        .await;
        receiver.leave.await;
        node.close().await;
        println!(
            "\ngot {}",
            serde_json::to_string(&receiver.got.take()).unwrap()
        );
    }
}

#[tokio::test]
#[ignore = "the other tests run this as their child process"]
async fn child() {
    let task: Task = serde_json::from_str(&std::env::var("ACKLINE_TASK").unwrap()).unwrap();
    match task.is_new {
        true => task.run::<New>().await,
        false => task.run::<Old>().await,
    }
}

fn output(process: &Process) -> String {
    String::from_utf8(process.stdout()).unwrap()
}

/// Returns what the consumer has handled.
async fn stop(mut consumer: Process) -> Vec<Meaning> {
    drop(consumer.stdin());
    consumer.succeeds().await;
    let output = output(&consumer);
    serde_json::from_str(
        output
            .lines()
            .find_map(|line| line.strip_prefix("got "))
            .unwrap(),
    )
    .unwrap()
}

async fn upgrade(pattern: Pattern) {
    let server = Server::start();
    let start = |is_new, sends: &[Meaning]| {
        let task = Task {
            url: server.url(),
            pattern,
            is_new,
            sends: sends.into(),
        };
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["upgrade::child", "--exact", "--ignored", "--nocapture"]);
        command.env("ACKLINE_TASK", serde_json::to_string(&task).unwrap());
        Process::spawn(command)
    };
    let all = Vec::from_iter(
        (0..3000).map(|nr| ((1100..2000).contains(&nr) && nr % 7 == 0, nr % ACCOUNTS, nr)),
    );
    let old = [start(false, &[]), start(false, &[])];
    start(false, &all[..1000]).succeeds().await;

    let mut upgraded = start(true, &all[1000..2000]);
    until(|| {
        old.iter()
            .any(|consumer| output(consumer).contains("waits"))
    })
    .await;
    let (mut new, mut handled) = (Vec::new(), Vec::new());
    for consumer in old {
        new.push(start(true, &[]));
        handled.push(stop(consumer).await);
    }
    upgraded.succeeds().await;
    // A producer that is rolled back.
    start(false, &all[2000..]).succeeds().await;
    for consumer in new {
        handled.push(stop(consumer).await);
    }

    for (got, account) in handled
        .iter()
        .flat_map(|got| (0..ACCOUNTS).map(move |account| (got, account)))
    {
        let amounts = got.iter().filter(|it| it.1 == account).map(|it| it.2);
        assert!(pattern == Pattern::WorkPulling || amounts.is_sorted());
    }
    let mut handled = handled.concat();
    handled.sort_by_key(|&(.., amount)| amount);
    assert!(handled == all, "{} were handled", handled.len());
}

#[tokio::test]
async fn point_to_point() {
    upgrade(Pattern::PointToPoint).await;
}

#[tokio::test]
async fn work_pulling() {
    upgrade(Pattern::WorkPulling).await;
}

#[tokio::test]
async fn sharding() {
    upgrade(Pattern::Sharding).await;
}
