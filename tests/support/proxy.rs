//! A loopback proxy in front of a server that drops, repeats and cuts what passes through it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
    task::JoinHandle,
};

use super::Server;

/// What becomes of one message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Pass,
    Drop,
    /// It arrives this many times.
    Repeat(usize),
}

type Rule = Box<dyn FnMut(&str, &[u8]) -> Fate + Send>;

pub struct Proxy {
    port: u16,
    link: Arc<Link>,
    acceptor: JoinHandle<()>,
}

struct Link {
    rule: Mutex<Rule>,
    swallowing: AtomicBool,
    rate: AtomicU32,
    paused: watch::Sender<bool>,
    cuts: watch::Sender<()>,
}

impl Proxy {
    pub async fn start(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Arc::new(Link {
            rule: Mutex::new(Box::new(|_, _| Fate::Pass)),
            swallowing: AtomicBool::new(false),
            rate: AtomicU32::new(0),
            paused: watch::Sender::new(false),
            cuts: watch::Sender::new(()),
        });
        Self {
            port: listener.local_addr().unwrap().port(),
            acceptor: tokio::spawn(accept(listener, server.port(), link.clone())),
            link,
        }
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub async fn node(&self) -> ackline::Node {
        ackline::Node::connect(&self.url()).await.unwrap()
    }

    /// Judges each message on its way from the server to a client, by subject and payload (headers first, if any).
    pub fn set_rule(&self, rule: impl FnMut(&str, &[u8]) -> Fate + Send + 'static) {
        *self.link.rule.lock() = Box::new(rule);
    }

    /// While on, everything in both directions vanishes, and no connection closes.
    pub fn swallow(&self, on: bool) {
        self.link.swallowing.store(on, Ordering::SeqCst);
    }

    /// While on, nothing is read from the server, so its backlog for these clients grows.
    pub fn pause(&self, on: bool) {
        self.link.paused.send_replace(on);
    }

    /// Carries at most so many bytes a second in each direction of a connection. 0 lifts the limit.
    pub fn set_rate(&self, bytes_per_second: u32) {
        self.link.rate.store(bytes_per_second, Ordering::SeqCst);
    }

    /// Closes every connection. New ones are accepted.
    pub fn cut(&self) {
        self.link.cuts.send_replace(());
    }
}

impl std::fmt::Debug for Proxy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Proxy({})", self.port)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

async fn accept(listener: TcpListener, server_port: u16, link: Arc<Link>) {
    while let Ok((client, _)) = listener.accept().await {
        tokio::spawn(serve(client, server_port, link.clone()));
    }
}

async fn serve(client: TcpStream, server_port: u16, link: Arc<Link>) -> io::Result<()> {
    let mut cuts = link.cuts.subscribe();
    let server = TcpStream::connect(("127.0.0.1", server_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.into_split();
    let (from_server, to_server) = server.into_split();
    tokio::select! {
        ended = relay(from_client, to_server, &link, false) => ended,
        ended = relay(from_server, to_client, &link, true) => ended,
        _ = cuts.changed() => Ok(()),
    }
}

/// Relays whole protocol operations, so that a fault never leaves half of one in the stream.
async fn relay(
    from: OwnedReadHalf,
    to: OwnedWriteHalf,
    link: &Link,
    to_client: bool,
) -> io::Result<()> {
    let mut from = BufReader::with_capacity(1 << 18, from);
    let mut to = BufWriter::with_capacity(1 << 18, to);
    let mut paused = link.paused.subscribe();
    let (mut line, mut body, mut owed) = (String::new(), Vec::new(), Duration::ZERO);
    while from.read_line(&mut line).await? > 0 {
        let words: Vec<_> = line.split_whitespace().collect();
        let mut fate = Fate::Pass;
        body.clear();
        if let ["MSG" | "HMSG" | "PUB" | "HPUB", subject, .., length] = words[..] {
            let length: usize = length.parse().map_err(io::Error::other)?;
            body = vec![0; length + 2];
            from.read_exact(&mut body).await?;
            if to_client {
                fate = link.rule.lock()(subject, &body[..length]);
                let _ = paused.wait_for(|paused| !paused).await;
            }
        }
        // TCP cannot lose an operation and carry on, so a connection keeps what it has subscribed to.
        let swallowed = link.swallowing.load(Ordering::SeqCst) && !line.starts_with("SUB");
        let copies = match fate {
            _ if swallowed => 0,
            Fate::Drop => 0,
            Fate::Pass => 1,
            Fate::Repeat(times) => times,
        };
        if let Some(time) =
            Duration::from_secs(body.len() as u64).checked_div(link.rate.load(Ordering::SeqCst))
        {
            owed += time;
            // A timer is no finer than this.
            if owed >= Duration::from_millis(5) {
                to.flush().await?;
                tokio::time::sleep(std::mem::take(&mut owed)).await;
            }
        }
        for _ in 0..copies {
            to.write_all(line.as_bytes()).await?;
            to.write_all(&body).await?;
        }
        if from.buffer().is_empty() {
            to.flush().await?;
        }
        line.clear();
    }
    to.flush().await
}
