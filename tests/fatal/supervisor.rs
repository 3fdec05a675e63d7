//! Starts a child process again whenever it has aborted.

use std::{env, os::unix::process::ExitStatusExt};

use tokio::process::Command;

use crate::{
    Case,
    support::{Process, Server, until},
};

const SIGABRT: i32 = 6;

pub struct Supervisor {
    url: String,
    case: Case,
    children: Vec<Process>,
    pub deaths: u32,
}

impl Supervisor {
    pub fn new(server: &Server, case: Case) -> Self {
        Self {
            url: server.url(),
            case,
            children: Vec::new(),
            deaths: 0,
        }
    }

    fn spawn(&self) -> Process {
        let role = match self.case.is_sharded {
            true => "child::region",
            false => "child::consumer",
        };
        // Through a shell, so that an abort leaves no core file.
        let mut command = Command::new("sh");
        command
            .args(["-c", r#"ulimit -c 0; exec "$0" --ignored --exact "$1""#])
            .arg(env::current_exe().unwrap())
            .arg(role)
            .env("NODE_URL", &self.url);
        Process::spawn(command)
    }

    /// Never returns.
    pub async fn keep_running(&mut self) {
        loop {
            while self.children.len() < self.case.processes {
                self.children.push(self.spawn());
            }
            until(|| self.children.iter_mut().any(Process::has_exited)).await;
            for mut child in Vec::from_iter(self.children.extract_if(.., Process::has_exited)) {
                let signal = child.exited().await.signal();
                let output = String::from_utf8_lossy(&child.stdout()).into_owned();
                assert_eq!(signal, Some(SIGABRT), "{output}");
                self.deaths += 1;
            }
        }
    }
}
