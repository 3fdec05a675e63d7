//! `ackline send --store`.

use std::{fs, ops::Range};

use tempfile::TempDir;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::support::{Process, Server, until};

struct Setting {
    server: Server,
    directory: TempDir,
}

impl Setting {
    fn new() -> Self {
        Self {
            server: Server::start(),
            directory: tempfile::tempdir().unwrap(),
        }
    }

    fn command(&self, flow: &str, input: &str, more: &[&str]) -> Command {
        fs::write(self.directory.path().join("input"), input).unwrap();
        let args = ["send", flow, "input", "--store", "deep/outbox"];
        let mut command = Process::command(&self.server.url(), &args);
        command.args(more).current_dir(&self.directory);
        command
    }

    fn send(&self, input: &str, more: &[&str]) -> Process {
        Process::spawn(self.command("orders", input, more))
    }

    /// Sends `input` to a new receiver, and returns all that it writes.
    async fn deliver(&self, input: &str) -> String {
        let mut recv = Process::ackline(&self.server.url(), &["recv", "orders"]);
        self.send(&format!("{input}end\n"), &[]).succeeds().await;
        recv.signal("TERM");
        recv.succeeds().await;
        let output = String::from_utf8(recv.stdout()).unwrap();
        output.strip_suffix("end\n").unwrap().to_owned()
    }
}

fn lines(numbers: Range<u32>) -> String {
    numbers.map(|number| format!("line {number}\n")).collect()
}

async fn fails(mut process: Process, text: &str) {
    assert_eq!(process.exited().await.code(), Some(1));
    assert!(process.stderr().contains(text), "{}", process.stderr());
}

#[tokio::test]
async fn what_the_store_holds_goes_before_the_input_and_only_once() {
    let setting = Setting::new();
    for input in [lines(0..30_000), String::new(), lines(30_000..30_001)] {
        setting.send(&input, &["--no-wait"]).succeeds().await;
    }
    assert!(setting.deliver(&lines(30_001..30_005)).await == lines(0..30_005));
    setting.send("", &[]).succeeds().await;
    assert_eq!(setting.deliver("").await, "");
}

#[tokio::test]
async fn stored_jobs_go_to_workers() {
    let setting = Setting::new();
    setting
        .send(&lines(0..5), &["--work", "--no-wait"])
        .succeeds()
        .await;
    let args = ["recv", "orders", "--work", "--count", "6"];
    let mut worker = Process::ackline(&setting.server.url(), &args);
    setting.send(&lines(5..6), &["--work"]).succeeds().await;
    worker.succeeds().await;
    let done = String::from_utf8(worker.stdout()).unwrap();
    let mut jobs: Vec<_> = done.split_inclusive('\n').collect();
    jobs.sort_unstable();
    assert_eq!(jobs.concat(), lines(0..6));
}

#[tokio::test]
async fn no_wait_needs_no_server() {
    let mut setting = Setting::new();
    setting.server.kill();
    setting.send(&lines(0..5), &["--no-wait"]).succeeds().await;
    setting.server.restart();
    assert_eq!(setting.deliver("").await, lines(0..5));
}

#[tokio::test]
async fn giving_up_says_what_is_stored_and_keeps_it() {
    let setting = Setting::new();
    setting.send(&lines(0..5), &["--no-wait"]).succeeds().await;
    let send = setting.send("", &["--timeout", "0.2"]);
    fails(send, "5 unconfirmed (5 of them stored)").await;
    assert_eq!(setting.deliver("").await, lines(0..5));
}

#[tokio::test]
async fn a_store_that_is_in_use_or_of_another_flow_is_refused() {
    let setting = Setting::new();
    let recv = Process::ackline(&setting.server.url(), &["recv", "orders"]);
    let args = ["send", "orders", "--store", "deep/outbox"];
    let mut command = Process::command(&setting.server.url(), &args);
    command.current_dir(&setting.directory);
    let mut first = Process::spawn(command);
    let mut input = first.stdin();
    input.write_all(b"one\n").await.unwrap();
    until(|| recv.stdout_len() > 0).await;
    fails(setting.send("two\n", &[]), "in use by another producer").await;
    drop(input);
    first.succeeds().await;

    let other = Process::spawn(setting.command("refunds", "two\n", &[]));
    fails(other, r#"belongs to flow "orders""#).await;
}

#[tokio::test]
async fn no_wait_without_a_store_is_a_usage_error() {
    let server = Server::start();
    let mut send = Process::ackline(&server.url(), &["send", "orders", "--no-wait"]);
    assert_eq!(send.exited().await.code(), Some(2));
    assert!(send.stderr().contains("--store"));
}

#[tokio::test]
async fn a_full_disk_is_an_error_and_what_was_stored_is_kept() {
    let setting = Setting::new();
    setting.send(&lines(0..5), &["--no-wait"]).succeeds().await;
    let input = format!("{}\n", "x".repeat(9999)).repeat(2000);
    let send = setting.command("orders", &input, &["--no-wait"]);
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"trap '' XFSZ; ulimit -f 8000; exec "$@""#, "sh"])
        .arg(send.as_std().get_program())
        .args(send.as_std().get_args())
        .env("NATS_URL", setting.server.url())
        .current_dir(&setting.directory);
    fails(Process::spawn(limited), "the store is full").await;

    let output = setting.deliver("").await;
    assert!(input.starts_with(output.strip_prefix(&lines(0..5)).unwrap()));
}

#[tokio::test]
async fn a_sender_killed_fifty_times_doubles_and_skips_nothing() {
    let setting = Setting::new();
    let mut recv = Process::ackline(&setting.server.url(), &["recv", "orders"]);
    let input = |round| (0..3000).map(move |line| format!("{round} {line}\n"));
    let mut finished = Vec::new();
    for round in 0..55 {
        let mut send = setting.send(&input(round).collect::<String>(), &["--no-wait"]);
        if round % 11 != 10 {
            tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..80))).await;
            send.signal("KILL");
        }
        match send.exited().await.code() {
            Some(0) => finished.push(round),
            code => assert_eq!(code, None, "{}", send.stderr()),
        }
    }
    setting.send("", &[]).succeeds().await;
    recv.signal("TERM");
    recv.succeeds().await;

    // Each round gives the start of its input, and all of it if the sender said that it was stored.
    let output = String::from_utf8(recv.stdout()).unwrap();
    let mut output = output.split_inclusive('\n').peekable();
    for round in 0..55 {
        let arrived = input(round).map_while(|line| output.next_if(|next| *next == line).map(drop));
        let arrived = arrived.count();
        assert!(arrived == 3000 || !finished.contains(&round), "{round}");
    }
    assert_eq!(output.next(), None);
}

#[tokio::test]
async fn a_restored_store_fails_with_the_way_out_and_keeps_its_lines() {
    let setting = Setting::new();
    let mut recv = Process::ackline(&setting.server.url(), &["recv", "orders"]);
    setting.send(&lines(0..1), &[]).succeeds().await;
    let store = setting.directory.path().join("deep/outbox");
    let backup = crate::restored::copy(&store);
    setting.send(&lines(1..4), &[]).succeeds().await;
    fs::copy(backup.path().join("outbox.redb"), store.join("outbox.redb")).unwrap();

    fails(setting.send(&lines(4..6), &[]), "--new-epoch").await;
    setting.send("", &["--new-epoch"]).succeeds().await;
    recv.signal("TERM");
    recv.succeeds().await;
    assert_eq!(recv.stdout(), lines(0..6).as_bytes());
}
