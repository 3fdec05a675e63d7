//! Three worker actors share twelve jobs, each at its own pace.

mod support;

use std::time::Duration;

use ackline::{BoxError, Delivery, work_pulling};
use ractor::{Actor, ActorProcessingErr, ActorRef};

struct Worker {
    name: &'static str,
    pace: Duration,
}

enum WorkerMsg {
    Job(Delivery<String>),
}

#[cfg(feature = "cluster")]
impl ractor::Message for WorkerMsg {}

#[ractor::actor(message = WorkerMsg)]
impl Worker {
    async fn handle(
        &self,
        _: ActorRef<WorkerMsg>,
        message: WorkerMsg,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let WorkerMsg::Job(job) = message;
        tokio::time::sleep(self.pace).await;
        println!("the {} worker resized {}", self.name, *job);
        job.confirm();
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (node, _server) = support::node().await?;

    let mut workers = Vec::new();
    for (name, millis) in [("quick", 30), ("steady", 70), ("slow", 200)] {
        let pace = Duration::from_millis(millis);
        let (actor, _) = Actor::spawn(None, Worker { name, pace }, ()).await?;
        let worker = work_pulling::worker(&node, "thumbnails").spawn().await?;
        worker.start(actor, WorkerMsg::Job);
        workers.push(worker);
    }

    let producer = work_pulling::producer(&node, "thumbnails").spawn().await?;
    for number in 1..=12 {
        // Waits until some worker is free.
        producer.send(format!("photo-{number}.jpg")).await?;
    }
    producer.shutdown(Duration::from_secs(10)).await?;
    println!("{} jobs are confirmed", producer.status().confirmed);

    for worker in workers {
        worker.shutdown(Duration::from_secs(1)).await?;
    }
    Ok(())
}
