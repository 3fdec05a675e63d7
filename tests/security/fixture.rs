//! A server with TLS and users, whose configuration can change.

use std::{fs, path::PathBuf, sync::Arc};

use ackline::{BoxError, ConsumerController, Node, ProducerController};
use async_nats::ConnectOptions;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::support::{Server, soon};

pub const PASSWORD: &str = "open-sesame";
pub const CA: &str = "tests/cli/fixtures/ca.pem";
pub const OTHER_CA: &str = "tests/cli/fixtures/other-ca.pem";
const TLS: &str = r#"tls { cert_file: "tests/cli/fixtures/server.pem", key_file: "tests/cli/fixtures/server-key.pem", timeout: 60 }"#;

pub struct Secured {
    pub server: Server,
    users: NamedTempFile,
}

impl Secured {
    /// `users` is the part of the configuration that says who may do what.
    pub fn start(users: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, users).unwrap();
        // The path is taken from the server's own folder, which lies beside the file.
        let path = PathBuf::from("..").join(file.path().file_name().unwrap());
        Self {
            server: Server::with_config(&format!("{TLS}\ninclude {path:?}")),
            users: file,
        }
    }

    /// Takes effect a moment after it returns.
    pub fn reload(&self, users: &str) {
        fs::write(&self.users, users).unwrap();
        let hang_up = format!("kill -s HUP {}", self.server.pid());
        let mut shell = std::process::Command::new("sh");
        assert!(shell.args(["-c", &hang_up]).status().unwrap().success());
    }

    pub fn url(&self) -> String {
        format!("tls://127.0.0.1:{}", self.server.port())
    }

    pub async fn node(&self, user: &str) -> Node {
        let builder = Node::builder().options(login(user));
        builder.connect(&self.url()).await.unwrap()
    }
}

pub fn trusting(authority: impl Into<PathBuf>) -> ConnectOptions {
    let options = Node::default_options().add_root_certificates(authority.into());
    options.connection_timeout(crate::support::PATIENCE)
}

pub fn login(user: &str) -> ConnectOptions {
    trusting(CA).user_and_password(user.into(), PASSWORD.into())
}

/// An entry for a list of users.
pub fn user(name: &str, permissions: &str) -> String {
    format!("{{ user: {name}, password: {PASSWORD:?}\n{permissions}\n}}\n")
}

pub fn authorization(users: &[String]) -> String {
    let users = users.concat();
    format!("authorization {{ timeout: 60, users: [\n{users}] }}")
}

/// The configuration that the manual gives under the heading `role`.
pub fn documented(role: &str) -> &'static str {
    let manual = include_str!("../../design/security.md");
    let (_, section) = manual.split_once(&format!("\n### {role}\n")).expect(role);
    let (_, block) = section.split_once("```text\n").unwrap();
    block.split_once("```").unwrap().0
}

/// What callbacks have been told, as text.
#[derive(Clone, Default)]
pub struct Heard(Arc<Mutex<Vec<String>>>);

impl Heard {
    pub fn sink<T: ToString>(&self) -> impl Fn(T) + Send + Sync + use<T> {
        let heard = self.clone();
        move |what| heard.0.lock().push(what.to_string())
    }

    pub fn with(&self, part: &str) -> Vec<String> {
        let mut all = self.0.lock().clone();
        all.retain(|text| text.contains(part));
        all
    }

    pub fn has(&self, part: &str) -> bool {
        !self.with(part).is_empty()
    }
}

pub struct Flow {
    pub producer: ProducerController<u32>,
    pub consumer: ConsumerController<u32>,
}

impl Flow {
    pub async fn start(sending: &Node, receiving: &Node, name: &str) -> Self {
        let consumer = ConsumerController::builder(receiving, name).spawn();
        let producer = ProducerController::builder(sending, name).spawn();
        Self {
            consumer: consumer.await.unwrap(),
            producer: producer.await.unwrap(),
        }
    }

    /// Sends the numbers one by one, and checks that each is the next to arrive.
    pub async fn pass(&self, numbers: std::ops::Range<u32>) -> Result<(), BoxError> {
        let mut deliveries = self.consumer.deliveries();
        for number in numbers {
            // A worker asks for a job only while someone waits for a delivery.
            let sending = async { Ok::<_, BoxError>(self.producer.send(number).await?) };
            let taking = async { Ok(deliveries.next().await.ok_or("the consumer stopped")?) };
            let (receipt, delivery) = soon(async { tokio::try_join!(sending, taking) }).await?;
            assert_eq!(*delivery, number);
            delivery.confirm();
            soon(receipt).await?;
        }
        Ok(())
    }
}
