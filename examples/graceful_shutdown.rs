//! One call ends a node on SIGTERM, though its entities still send through its own producer.
//!
//! Each account books its payments and reports them to a ledger on another node. Shutting the producer down first would
//! fail those reports. The example sends itself the signal, as a supervisor would, while most payments are under way.

mod support;

use std::time::Duration;

use ackline::{
    BoxError, ConsumerController, Delivery, Node, ProducerController,
    sharding::{self, Key},
};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};

const PAYMENTS: u64 = 500;

#[derive(Clone, Serialize, Deserialize)]
struct Payment {
    account: String,
    cents: u64,
}

struct Account {
    ledger: ProducerController<Payment>,
}

#[ractor::actor(message = Delivery<Payment>)]
impl Account {
    async fn handle(
        &self,
        _: ActorRef<Delivery<Payment>>,
        payment: Delivery<Payment>,
        _: &mut (),
    ) -> Result<(), ActorProcessingErr> {
        tokio::time::sleep(Duration::from_millis(10)).await;
        self.ledger.send(payment.message().clone()).await?;
        payment.confirm();
        Ok(())
    }
}

/// Listens from this call on, so that no signal is missed.
fn terminated() -> std::io::Result<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut signals = signal(SignalKind::terminate())?;
    Ok(async move { signals.recv().await })
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let terminated = terminated()?;
    let (node, nats) = support::node().await?;

    // The ledger would be a process of its own.
    let elsewhere = match &nats {
        Some(nats) => Node::connect(&nats.url).await?,
        None => node.clone(),
    };
    let ledger = ConsumerController::<Payment>::builder(&elsewhere, "ledger");
    let mut entries = ledger.spawn().await?.deliveries();
    let total = tokio::spawn(async move {
        let mut total = 0;
        while let Some(entry) = entries.next().await {
            total += entry.cents;
            entry.confirm();
        }
        total
    });

    let ledger = ProducerController::builder(&node, "ledger").spawn().await?;
    let factory = move |_| {
        let ledger = ledger.clone();
        Actor::spawn(None, Account { ledger }, ())
    };
    sharding::region(&node, "accounts")
        .spawn(factory, |delivery| delivery)
        .await?;
    let payments = sharding::producer(&node, "accounts", |it: &Payment| Key::from(&it.account))
        .spawn()
        .await?;
    for number in 0..PAYMENTS {
        let account = format!("account-{}", number % 10);
        payments.send(Payment { account, cents: 1 }).await?;
    }

    let kill = format!("kill -s TERM {}", std::process::id());
    std::process::Command::new("sh")
        .args(["-c", &kill])
        .status()?;
    terminated.await;
    let under_way = payments.status().unconfirmed;
    println!("SIGTERM, with {under_way} payments under way");

    // Keep this a few seconds below the supervisor's own limit.
    if let Err(error) = node.shutdown(Duration::from_secs(25)).await {
        for left in error.leftovers() {
            eprintln!(
                "the {} of {} left {} messages",
                left.role, left.flow, left.messages
            );
        }
        return Err(error.into());
    }

    elsewhere.shutdown(Duration::from_secs(5)).await?;
    let total = total.await?;
    println!("nothing was left, and the ledger has {total} of {PAYMENTS} cents");
    assert_eq!(total, PAYMENTS);
    Ok(())
}
