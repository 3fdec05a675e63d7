//! A till sends payments to a bank, both are killed again and again, and each payment is booked exactly once.
//!
//! The till keeps its payments in a store until they are confirmed. The bank saves the id of the last payment in the
//! same SQLite transaction that books it, and resumes from there.
//!
//! Run it with `cargo run --example effectively_once`.

mod support;

use std::{env, path::Path, time::Duration};

use ackline::{
    BoxError, ConsumerController, Node, ProducerController,
    durable::{DiskStore, Store},
};
use rusqlite::Connection;
use tokio::process::Command;

const PAYMENTS: u64 = 20_000;

/// Sends payments of 1, 2, 3 ... `last` cents, and returns once all are booked.
pub async fn till(node: &Node, store: impl Store, last: u64) -> Result<(), BoxError> {
    let builder = ProducerController::<u64>::builder(node, "payments");
    let producer = builder.store(store).backlog(2000).spawn().await?;

    // Numbering goes on across restarts, so it also says where we were in the input.
    let first = producer.next_id().seq_nr();
    println!("the till starts at payment {first}");
    for cents in first..=last {
        let receipt = producer.send(cents).await?;
        if cents % 500 == 0 {
            receipt.stored().await?;
            println!("the till has stored payment {cents}");
        }
    }
    Ok(producer.shutdown(Duration::MAX).await?)
}

/// Books payments for ever.
pub async fn bank(node: &Node, mut books: Connection) -> Result<(), BoxError> {
    let mut builder = ConsumerController::<u64>::builder(node, "payments");
    // One row for each store that has ever sent to us.
    let last_ids: Vec<String> = books
        .prepare("SELECT id FROM last_ids")?
        .query_map([], |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    for id in last_ids {
        builder = builder.resume_after(id.parse()?);
    }
    let consumer = builder.spawn().await?;

    let mut batches = consumer.batches(100);
    while let Some(batch) = batches.next().await {
        let transaction = books.transaction()?;
        for (cents, id) in batch.iter().zip(batch.ids()) {
            transaction.execute("INSERT INTO payments VALUES (?1)", [i64::try_from(*cents)?])?;
            transaction.execute(
                "REPLACE INTO last_ids VALUES (?1, ?2)",
                (id.epoch().cast_signed(), id.to_string()),
            )?;
        }
        transaction.commit()?;
        // A crash right here is what would book a payment twice, but for the saved id.
        batch.confirm();
    }
    Ok(consumer.stopped().await?)
}

pub fn open_books(directory: &Path) -> rusqlite::Result<Connection> {
    let books = Connection::open(directory.join("bank.sqlite"))?;
    books.execute_batch(
        "CREATE TABLE IF NOT EXISTS payments (cents INTEGER);
         CREATE TABLE IF NOT EXISTS last_ids (epoch INTEGER PRIMARY KEY, id TEXT);",
    )?;
    Ok(books)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let args: Vec<String> = env::args().skip(1).collect();
    let [role, url, directory] = &args[..] else {
        return crash_both_sides().await;
    };
    let (node, directory) = (Node::connect(url).await?, Path::new(directory));
    if role == "till" {
        let store = DiskStore::open(directory.join("outbox")).await?;
        till(&node, store, PAYMENTS).await
    } else {
        bank(&node, open_books(directory)?).await
    }
}

async fn crash_both_sides() -> Result<(), BoxError> {
    let (nats, directory) = (support::nats()?, tempfile::tempdir()?);
    let start = |role: &str| {
        let mut command = Command::new(env::current_exe()?);
        command.args([role, &nats.url]).arg(directory.path());
        command.kill_on_drop(true).spawn()
    };
    for _ in 0..5 {
        let (mut till, mut bank) = (start("till")?, start("bank")?);
        tokio::time::sleep(Duration::from_millis(fastrand::u64(50..150))).await;
        till.kill().await?;
        bank.kill().await?;
        println!("killed both");
    }
    let _bank = start("bank")?;
    start("till")?.wait().await?;

    let totals = "SELECT COUNT(*), COUNT(DISTINCT cents) FROM payments";
    let (booked, distinct): (u32, u32) =
        open_books(directory.path())?.query_row(totals, [], |row| row.try_into())?;
    println!("{PAYMENTS} payments sent, {booked} booked, {distinct} of them distinct");
    assert_eq!([booked, distinct].map(u64::from), [PAYMENTS; 2]);
    Ok(())
}
