//! One line on the terminal that says how far a command has got.

use std::{
    io::{IsTerminal, Write, stderr},
    time::Duration,
};

use ackline::Status;
use tokio::task::JoinHandle;

const REFRESH: Duration = Duration::from_millis(200);

/// Replaces the line, if standard error is a terminal. A log line that follows writes over it.
pub fn line(text: &str) {
    if stderr().is_terminal() {
        let _ = write!(stderr(), "\r\x1b[K{text}\r");
    }
}

/// Shows progress until it is dropped, if standard error is a terminal.
pub struct Progress(Option<JoinHandle<()>>);

impl Progress {
    /// `peer` is what the other end is called.
    pub fn show(peer: &'static str, status: impl Fn() -> Status + Send + 'static) -> Self {
        let show = async move {
            let mut before = 0;
            loop {
                tokio::time::sleep(REFRESH).await;
                let Status {
                    peers,
                    confirmed,
                    unconfirmed,
                    stuck,
                    ..
                } = status();
                let pace = if peers.is_empty() {
                    format!("waiting for a {peer}")
                } else if let Some(stuck) = stuck {
                    stuck.as_str().replace('_', " ")
                } else {
                    format!(
                        "{:.0}/s",
                        confirmed.saturating_sub(before) as f64 / REFRESH.as_secs_f64()
                    )
                };
                before = confirmed;
                line(&format!(
                    "{confirmed} confirmed, {unconfirmed} unconfirmed, {pace}"
                ));
            }
        };
        Self(stderr().is_terminal().then(|| tokio::spawn(show)))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(task) = &self.0 {
            task.abort();
            line("");
        }
    }
}
