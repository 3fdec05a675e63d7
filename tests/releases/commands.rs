//! A file through one version's `ackline send` and the other's `ackline recv`.

use std::fs;

use tempfile::TempDir;

use crate::{
    support::Server,
    version::{
        BOTH_WAYS,
        Version::{self, Released, Today},
    },
};

pub const PATTERNS: [&[&str]; 3] = [&[], &["--work"], &["--sharded"]];
const LINES: usize = 500;

/// A folder with the file `input`: lines with keys, bytes that are not UTF-8, and one over the server's `max_payload`.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let line = |number: usize| {
            let len = if number == 250 { 1_500_000 } else { number };
            let start = format!("key {}\t{number} ", number % 7);
            [start.as_bytes(), &vec![0xff; len], b"\n"].concat()
        };
        let files = Self(tempfile::tempdir().unwrap());
        let lines: Vec<_> = (0..LINES).map(line).collect();
        fs::write(files.path("input"), lines.concat()).unwrap();
        files
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    fn input(&self) -> Vec<u8> {
        fs::read(self.path("input")).unwrap()
    }
}

/// The lines, sorted as far as the pattern may reorder them.
fn lines<'a>(text: &'a [u8], pattern: &[&str]) -> Vec<&'a [u8]> {
    let mut lines: Vec<_> = text.split_inclusive(|&byte| byte == b'\n').collect();
    match pattern {
        ["--work"] => lines.sort(),
        ["--sharded"] => lines.sort_by_key(|line| line.split(|&byte| byte == b'\t').next()),
        _ => {}
    }
    lines
}

async fn copy(
    server: &Server,
    (sender, receiver): (Version, Version),
    send: &[&[&str]],
    recv: &[&[&str]],
) -> Vec<u8> {
    println!("{sender:?} {send:?} to {receiver:?} {recv:?}");
    let mut recv = receiver.ackline(server, &recv.concat());
    let mut send = sender.ackline(server, &send.concat());
    drop(send.stdin());
    tokio::join!(send.succeeds(), recv.succeeds());
    recv.stdout()
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn lines_arrive_in_each_pattern_with_and_without_a_store() {
    for way in BOTH_WAYS {
        for pattern in PATTERNS {
            let files = Files::new();
            for store in [&[][..], &["--store", &files.path("outbox")]] {
                let send = ["send", "lines", &files.path("input")];
                let recv = ["recv", "lines", "--count", &LINES.to_string()];
                let (send, recv) = ([&send, pattern, store], [&recv, pattern]);
                let output = copy(&Server::start(), way, &send, &recv).await;
                assert!(lines(&output, pattern) == lines(&files.input(), pattern));
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn a_whole_file_arrives_under_a_prefix() {
    for way in BOTH_WAYS {
        let (files, prefix) = (Files::new(), ["--prefix", "shop.eu"]);
        let send = ["send", "photo", &files.path("input"), "--whole"];
        let recv = ["recv", "photo", "--raw", "--count", "1"];
        let output = copy(&Server::start(), way, &[&send, &prefix], &[&recv, &prefix]).await;
        assert!(output == files.input());
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn todays_send_delivers_what_the_release_only_stored() {
    for pattern in PATTERNS {
        let (server, files) = (Server::start(), Files::new());
        let send = ["send", "lines", "--store", &files.path("outbox")];
        let only = [&files.path("input"), "--no-wait"];
        let store_only = [&send, pattern, &only].concat();
        Released.ackline(&server, &store_only).succeeds().await;

        let recv = ["recv", "lines", "--count", &LINES.to_string()];
        let (send, recv) = ([&send, pattern], [&recv, pattern]);
        let output = copy(&server, (Today, Released), &send, &recv).await;
        assert!(lines(&output, pattern) == lines(&files.input(), pattern));
    }
}
