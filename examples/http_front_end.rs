//! A small web server asks sharded accounts, while the nodes that hold them join and leave.
//!
//! Each client knows what its account's balance must be after each request. So a request that was lost or ran twice, or
//! a reply that went to the wrong caller, would show at once.

mod support;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use ackline::{
    BoxError, Node,
    ask::{Asker, Call},
    sharding::{self, Entity, Key, ShardRegion},
};
use futures_util::future::try_join_all;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_util::sync::CancellationToken;

const CLIENTS: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Change {
    account: String,
    amount: i64,
}

/// The application's own error, which is a reply like any other.
#[derive(Serialize, Deserialize)]
struct Refused {
    balance: u64,
}

type NewBalance = Result<u64, Refused>;

/// Stands in for a database that all nodes reach.
type Database = Arc<Mutex<BTreeMap<Vec<u8>, u64>>>;

struct Account(Database, Entity);

type Myself = ActorRef<Call<Change, NewBalance>>;

#[ractor::actor(message = Call<Change, NewBalance>, state = u64)]
impl Account {
    async fn pre_start(&self, _: Myself, _: ()) -> Result<u64, ActorProcessingErr> {
        let balances = self.0.lock().unwrap();
        Ok(balances.get(self.1.key()).copied().unwrap_or(0))
    }

    async fn handle(
        &self,
        _: Myself,
        change: Call<Change, NewBalance>,
        balance: &mut u64,
    ) -> Result<(), ActorProcessingErr> {
        let changed = balance.checked_add_signed(change.amount);
        *balance = changed.unwrap_or(*balance);
        change.reply(changed.ok_or(Refused { balance: *balance }));
        Ok(())
    }

    async fn post_stop(&self, _: Myself, balance: &mut u64) -> Result<(), ActorProcessingErr> {
        let mut balances = self.0.lock().unwrap();
        balances.insert(self.1.key().to_vec(), *balance);
        Ok(())
    }
}

/// Each region would be a process of its own.
async fn join(node: &Node, database: &Database) -> Result<ShardRegion<Change>, BoxError> {
    let database = database.clone();
    let factory = move |entity| Actor::spawn(None, Account(database.clone(), entity), ());
    Ok(sharding::region(node, "accounts")
        .spawn_replying(factory, |call| call)
        .await?)
}

/// The front end. It neither knows nor cares which node has an account.
async fn respond(asker: &Asker<Change, NewBalance>, request: &str) -> (&'static str, String) {
    let Some(change) = parse(request) else {
        return ("404 Not Found", "try POST /accounts/NAME/AMOUNT".into());
    };
    match asker.ask(change).await {
        Ok(Ok(balance)) => ("200 OK", balance.to_string()),
        Ok(Err(Refused { balance })) => ("409 Conflict", balance.to_string()),
        // The client must look before it tries again.
        Err(error) if error.may_have_run() => ("504 Gateway Timeout", error.to_string()),
        Err(error) => ("503 Service Unavailable", error.to_string()),
    }
}

fn parse(request: &str) -> Option<Change> {
    let (path, _) = request.strip_prefix("POST /accounts/")?.split_once(' ')?;
    let (account, amount) = path.split_once('/')?;
    Some(Change {
        account: account.into(),
        amount: amount.parse().ok()?,
    })
}

/// Just enough HTTP: one request without a body for each connection.
async fn serve(listener: TcpListener, asker: Asker<Change, NewBalance>) {
    while let Ok((mut stream, _)) = listener.accept().await {
        let asker = asker.clone();
        tokio::spawn(async move {
            let mut head = BufReader::new((&mut stream).take(8192)).lines();
            let request = head.next_line().await?.unwrap_or_default();
            while head.next_line().await?.is_some_and(|line| !line.is_empty()) {}
            let (status, body) = respond(&asker, &request).await;
            let headers = format!("Content-Length: {}\r\nConnection: close", body.len());
            let response = format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}");
            stream.write_all(response.as_bytes()).await
        });
    }
}

/// Returns the response's status code and body.
async fn post(address: SocketAddr, path: &str) -> Result<(u16, String), BoxError> {
    let (mut stream, mut response) = (TcpStream::connect(address).await?, String::new());
    let request = format!("POST {path} HTTP/1.1\r\nHost: {address}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or("no response")?;
    let status = head.split(' ').nth(1).ok_or("no status")?;
    Ok((status.parse()?, body.into()))
}

/// Pays in and out of one account until the `end`, and returns how many answers it has checked.
async fn client(address: SocketAddr, nr: usize, end: &CancellationToken) -> Result<u64, BoxError> {
    let (mut balance, mut checked) = (0_u64, 0);
    while !end.is_cancelled() {
        let amount = fastrand::i64(-100..100);
        let changed = balance.checked_add_signed(amount);
        balance = changed.unwrap_or(balance);
        let status = if changed.is_some() { 200 } else { 409 };
        let response = post(address, &format!("/accounts/client-{nr}/{amount}")).await?;
        assert_eq!(response, (status, balance.to_string()));
        checked += 1;
    }
    Ok(checked)
}

/// Waits until the shards have finished moving, and returns how many each region serves.
async fn spread(regions: &[ShardRegion<Change>]) -> Vec<usize> {
    loop {
        let counts = Vec::from_iter(regions.iter().map(|region| region.status().shards.len()));
        if counts.iter().sum::<usize>() == 64 && counts.iter().all(|&n| n >= 64 / counts.len()) {
            return counts;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (node, _nats) = support::node().await?;
    let database = Database::default();
    let mut regions = vec![join(&node, &database).await?];
    let producer = sharding::producer(&node, "accounts", |change: &Change| {
        Key::from(&change.account)
    });
    let producer = producer.spawn().await?;

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    println!("listening at http://{address}");
    tokio::spawn(serve(listener, Asker::new(&producer).timeout(TIMEOUT)));

    let end = CancellationToken::new();
    let clients = try_join_all((0..CLIENTS).map(|nr| client(address, nr, &end)));
    let changing = async {
        for change in ["join", "join", "leave", "join", "join", "leave", "leave"] {
            match change {
                "join" => regions.push(join(&node, &database).await?),
                _ => regions.remove(0).shutdown(TIMEOUT).await?,
            }
            let shards = spread(&regions).await;
            println!("after a {change}, the nodes serve {shards:?} shards");
        }
        end.cancel();
        Ok(())
    };
    let (checked, ()) = tokio::try_join!(clients, changing)?;
    let checked: u64 = checked.iter().sum();
    println!("{CLIENTS} clients got {checked} answers, each with the right balance");

    producer.shutdown(TIMEOUT).await?;
    for region in regions {
        region.shutdown(TIMEOUT).await?;
    }
    Ok(())
}
