//! A private `nats-server` on loopback, with JetStream, that ends with its owner.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    net::Ipv4Addr,
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;

#[derive(Debug)]
pub struct Server {
    child: Option<Child>,
    directory: TempDir,
    port: Port,
    route_port: Option<Port>,
}

impl Server {
    pub fn start() -> Self {
        Self::with_config("")
    }

    /// `config` holds more lines for the server's configuration file.
    pub fn with_config(config: &str) -> Self {
        Self::launch(true, config).expect("a nats-server")
    }

    pub fn without_jetstream() -> Self {
        Self::launch(false, "").expect("a nats-server")
    }

    /// Servers that route to each other. JetStream elects its leader some time after this returns.
    pub fn cluster(size: usize) -> Vec<Self> {
        Self::cluster_with_config(size, "")
    }

    pub fn cluster_with_config(size: usize, config: &str) -> Vec<Self> {
        Self::cluster_with_configs(size, |_| config.into())
    }

    /// `config` is told which of the servers it is for.
    pub fn cluster_with_configs(size: usize, config: impl Fn(usize) -> String) -> Vec<Self> {
        let ports: Vec<_> = (0..size).map(|_| Port::reserve().unwrap()).collect();
        let routes = ports
            .iter()
            .map(|port| format!("\"nats://127.0.0.1:{}\"", port.number));
        let routes = routes.collect::<Vec<_>>().join(", ");
        let start = |(index, port): (usize, Port)| {
            let (number, config) = (port.number, config(index));
            let mut server = Self::with_config(&format!(
                "server_name: s{number}\n{config}\n\
                 cluster {{ name: test, listen: \"127.0.0.1:{number}\", routes: [{routes}] }}"
            ));
            server.route_port = Some(port);
            server
        };
        ports.into_iter().enumerate().map(start).collect()
    }

    pub fn launch(jetstream: bool, config: &str) -> io::Result<Self> {
        let (directory, port) = (tempfile::tempdir()?, Port::reserve()?);
        let mut text = format!("listen: \"127.0.0.1:{}\"\n{config}\n", port.number);
        let storage = format!("jetstream {{ store_dir: {:?}", directory.path());
        if text.contains("jetstream { domain") {
            text = text.replace("jetstream { domain", &format!("{storage}, domain"));
        } else if jetstream {
            text += &format!("{storage} }}\n");
        }
        fs::write(directory.path().join("server.conf"), text)?;
        let mut server = Self {
            child: None,
            directory,
            port,
            route_port: None,
        };
        server.spawn()?;
        Ok(server)
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port())
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a running server").id()
    }

    pub async fn node(&self) -> ackline::Node {
        ackline::Node::connect(&self.url()).await.unwrap()
    }

    pub async fn client(&self) -> async_nats::Client {
        async_nats::connect(self.url()).await.unwrap()
    }

    pub fn has_exited(&mut self) -> bool {
        let child = self.child.as_mut();
        child.is_none_or(|child| child.try_wait().unwrap().is_some())
    }

    /// Ends the server as a crash would.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Kills the server if it runs, and starts it again on the same port and storage.
    pub fn restart(&mut self) {
        self.kill();
        self.spawn().expect("a restarted nats-server");
    }

    fn spawn(&mut self) -> io::Result<()> {
        let mut child = Command::new(super::binary::find()?)
            .arg("--config")
            .arg(self.directory.path().join("server.conf"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut log = BufReader::new(child.stderr.take().expect("stderr is piped"));
        self.child = Some(child);
        let mut text = String::new();
        while !text.contains("Server is ready") || !text.contains("Listening for client") {
            if log.read_line(&mut text)? == 0 {
                return Err(io::Error::other(format!("nats-server ended:\n{text}")));
            }
        }
        std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A free port that stays ours while its server is down: it lies below the range that the system hands out, and a
/// lock file keeps other tests off it.
#[derive(Debug)]
pub struct Port {
    pub number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> io::Result<Self> {
        let locks = std::env::temp_dir().join("ackline-test-ports");
        fs::create_dir_all(&locks)?;
        for _ in 0..1000 {
            let number = fastrand::u16(20_000..30_000);
            let Ok(lock) = File::create(locks.join(number.to_string())) else {
                continue;
            };
            if lock.try_lock().is_ok() && can_bind(number) {
                return Ok(Self {
                    number,
                    _lock: lock,
                });
            }
        }
        Err(io::Error::other("no free loopback port"))
    }
}

/// Binds without listening: a child that another thread forks meanwhile would keep a listener, and so the port, alive.
fn can_bind(port: u16) -> bool {
    let bind = |socket: tokio::net::TcpSocket| {
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())
    };
    tokio::net::TcpSocket::new_v4().and_then(bind).is_ok()
}
