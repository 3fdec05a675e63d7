//! Finds each side's programs.

use std::{env, path::PathBuf};

use tokio::process::Command;

use crate::support::{Process, Server};

#[derive(Clone, Copy, Debug)]
pub enum Version {
    Released,
    Today,
}

pub const BOTH_WAYS: [(Version, Version); 2] = [
    (Version::Released, Version::Today),
    (Version::Today, Version::Released),
];

impl Version {
    pub fn ackline(self, server: &Server, args: &[&str]) -> Process {
        let program = match self {
            Self::Released => built("released/target/debug/ackline"),
            Self::Today => env!("CARGO_BIN_EXE_ackline").into(),
        };
        Process::spawn(command(program, server, args))
    }

    pub fn peer(self, server: &Server, task: &str) -> Command {
        let program = built(match self {
            Self::Released => "released/target/debug/examples/peer",
            Self::Today => "today/target/debug/examples/peer",
        });
        command(program, server, &[task])
    }
}

fn built(path: &str) -> PathBuf {
    let home = env::var_os("ACKLINE_RELEASE").expect("run these tests with tests/releases/run");
    let path = PathBuf::from(home).join(path);
    assert!(path.is_file(), "{} is not built", path.display());
    path
}

fn command(program: PathBuf, server: &Server, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).env("NATS_URL", server.url());
    command
        .env_remove("ACKLINE_PREFIX")
        .env_remove("ACKLINE_INBOX_PREFIX");
    command
}
