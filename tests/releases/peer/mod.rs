//! A program that is built against each release and against today's library, so it uses only the first release's API.
//!
//! Its argument is a [`Task`] as JSON, and it prints a [`Report`] a line. The end of its input shuts it down.

mod consume;
mod letters;
pub mod parcel;
mod produce;
pub mod report;
pub mod task;

use std::{env, io, thread, time::Duration};

use ackline::{
    BoxError, Node,
    codec::{Bincode, Json},
};
use tokio::sync::mpsc;

use self::{
    report::Report,
    task::{Encoding, Task},
};

pub const FLOW: &str = "parcels.eu";
/// The name of the outbox and of the dead letters in JetStream. Its dot is rewritten in their streams' names.
const STORE: &str = "depot.1";
/// Long, so that a busy machine is not taken for a dead peer, which would excuse duplicates.
const LIVENESS: Duration = Duration::from_secs(30);

type Input = mpsc::UnboundedReceiver<String>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let task = serde_json::from_str(&env::args().nth(1).ok_or("no task")?)?;
    let node = Node::connect(&env::var("NATS_URL")?).await?;
    ackline::monitor::serve(&node, "peer");
    // The library's own codecs, as one that wrapped them would send no shapes.
    match task {
        Task::Produce(flow, store) => match flow.encoding {
            Encoding::Bincode => produce::run(&node, flow, Bincode, store, input()).await?,
            Encoding::Json => produce::run(&node, flow, Json, store, input()).await?,
        },
        Task::Consume(flow, conduct) => match flow.encoding {
            Encoding::Bincode => consume::run(&node, flow, Bincode, conduct, input()).await?,
            Encoding::Json => consume::run(&node, flow, Json, conduct, input()).await?,
        },
        Task::TakeLetters => letters::take(&node).await?,
    }
    node.close().await;
    Ok(())
}

fn input() -> Input {
    let (sender, lines) = mpsc::unbounded_channel();
    thread::spawn(move || {
        let mut input = io::stdin().lines().map_while(Result::ok);
        input.try_for_each(|line| sender.send(line))
    });
    lines
}

fn print(report: Report) {
    println!("{}", serde_json::to_string(&report).unwrap());
}
