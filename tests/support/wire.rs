//! A loopback link that knows nothing of NATS, and so can also lie between two servers. It can be thin, or cut.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
    task::JoinHandle,
    time::{Instant, sleep_until},
};

/// A late timer may be made up for by this much.
const SLACK: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub struct Wire {
    pub port: u16,
    state: Arc<State>,
    acceptor: JoinHandle<()>,
}

#[derive(Debug, Default)]
struct State {
    /// Bytes a second in each direction, or 0 for no limit.
    rate: AtomicU64,
    is_cut: watch::Sender<bool>,
    connections: AtomicU64,
    /// Towards the port, and back.
    bytes: [AtomicU64; 2],
}

impl Wire {
    pub async fn to(port: u16) -> Self {
        let (listener, state) = (
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
            Arc::<State>::default(),
        );
        Self {
            port: listener.local_addr().unwrap().port(),
            state: state.clone(),
            acceptor: tokio::spawn(async move {
                while let Ok((near, _)) = listener.accept().await {
                    tokio::spawn(join(near, port, state.clone()));
                }
            }),
        }
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.state.rate.store(bytes_per_second, SeqCst);
    }

    /// While on, it has no connection and takes none.
    pub fn cut(&self, on: bool) {
        self.state.is_cut.send_replace(on);
    }

    /// How many it has carried.
    pub fn connections(&self) -> u64 {
        self.state.connections.load(SeqCst)
    }

    /// In the direction that has had more.
    pub fn bytes(&self) -> u64 {
        self.state.bytes[0]
            .load(SeqCst)
            .max(self.state.bytes[1].load(SeqCst))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut(true);
    }
}

async fn join(near: TcpStream, port: u16, state: Arc<State>) -> io::Result<()> {
    let mut is_cut = state.is_cut.subscribe();
    if *is_cut.borrow() {
        return Ok(());
    }
    let far = TcpStream::connect(("127.0.0.1", port)).await?;
    state.connections.fetch_add(1, SeqCst);
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (near, far) = (near.into_split(), far.into_split());
    tokio::select! {
        ended = carry(near.0, far.1, &state, 0) => ended,
        ended = carry(far.0, near.1, &state, 1) => ended,
        _ = is_cut.wait_for(|is_cut| *is_cut) => Ok(()),
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    state: &State,
    direction: usize,
) -> io::Result<()> {
    let (mut block, mut free_at) = (vec![0; 1 << 16], Instant::now());
    loop {
        let rate = state.rate.load(SeqCst);
        let most = if rate == 0 {
            block.len()
        } else {
            (rate as usize / 100).clamp(1, block.len())
        };
        let len @ 1.. = from.read(&mut block[..most]).await? else {
            return Ok(());
        };
        if rate > 0 {
            free_at = free_at.max(Instant::now() - SLACK)
                + Duration::from_secs_f64(len as f64 / rate as f64);
            sleep_until(free_at).await;
        }
        state.bytes[direction].fetch_add(len as u64, SeqCst);
        to.write_all(&block[..len]).await?;
    }
}
