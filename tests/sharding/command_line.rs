//! `ackline send --sharded` and `ackline recv --sharded`.

use std::collections::HashMap;

use tokio::io::AsyncWriteExt;

use crate::support::{Process, Server, soon};

fn recv(server: &Server, more: &[&str]) -> Process {
    Process::ackline(
        &server.url(),
        &[&["recv", "lines", "--sharded"], more].concat(),
    )
}

fn send(server: &Server, more: &[&str]) -> Process {
    Process::ackline(
        &server.url(),
        &[&["send", "lines", "--sharded"], more].concat(),
    )
}

async fn send_all(server: &Server, more: &[&str], input: &[u8]) -> Process {
    let mut sender = send(server, more);
    soon(sender.stdin().write_all(input)).await.unwrap();
    sender
}

fn round(nr: usize) -> String {
    (0..200).map(|key| format!("key {key}.*\t{nr}\n")).collect()
}

/// Checks that the outputs, one after the other, hold every key's rounds once and in order.
fn assert_rounds(outputs: &[&Process], rounds: usize) {
    let mut seen = HashMap::<String, Vec<usize>>::new();
    for output in outputs {
        for line in String::from_utf8(output.stdout()).unwrap().lines() {
            let (key, nr) = line.split_once('\t').unwrap();
            seen.entry(key.to_owned())
                .or_default()
                .push(nr.parse().unwrap());
        }
    }
    assert_eq!(seen.len(), 200);
    for (key, nrs) in seen {
        assert!(nrs.iter().copied().eq(0..rounds), "{key}: {nrs:?}");
    }
}

#[tokio::test]
async fn keys_move_to_a_new_receiver_and_from_one_that_is_terminated() {
    let server = Server::start();
    let (mut first, mut sender) = (recv(&server, &[]), send(&server, &[]));
    let (mut input, mut rounds) = (sender.stdin(), 0);
    let mut feed_until_writing = async |receiver: &Process| {
        while receiver.stdout_len() == 0 {
            input.write_all(round(rounds).as_bytes()).await.unwrap();
            rounds += 1;
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    soon(feed_until_writing(&first)).await;
    let mut second = recv(&server, &[]);
    soon(feed_until_writing(&second)).await;

    let rest: String = (rounds..rounds + 50).map(round).collect();
    input.write_all(rest.as_bytes()).await.unwrap();
    first.signal("TERM");
    drop(input);
    first.succeeds().await;
    sender.succeeds().await;
    second.signal("INT");
    second.succeeds().await;
    assert_rounds(&[&first, &second], rounds + 50);
}

#[tokio::test]
async fn receivers_with_a_count_take_just_that_many_and_leave_the_rest() {
    let server = Server::start();
    let input: String = (0..5).map(round).collect();
    let mut sender = send_all(&server, &[], input.as_bytes()).await;
    let mut first = recv(&server, &["--count", "333"]);
    first.succeeds().await;
    let mut second = recv(&server, &["--count", "667"]);
    second.succeeds().await;
    sender.succeeds().await;
    assert_rounds(&[&first, &second], 5);
}

#[tokio::test]
async fn a_line_without_a_tab_is_its_own_key() {
    let server = Server::start();
    let mut receiver = recv(&server, &["--count", "4"]);
    send_all(&server, &[], b"plain\n\n\tempty key\n\xff\t\t")
        .await
        .succeeds()
        .await;
    receiver.succeeds().await;
    let output = receiver.stdout();
    let mut lines: Vec<_> = output.split_inclusive(|&byte| byte == b'\n').collect();
    lines.sort();
    assert_eq!(
        lines,
        [&b"\tempty key\n"[..], b"\n", b"plain\n", b"\xff\t\t\n"]
    );

    let mut refused = send_all(&server, &[], &[b'x'; 1025]).await;
    assert!(!refused.exited().await.success());
    assert!(
        refused.stderr().contains("the key has 1025 bytes"),
        "{}",
        refused.stderr()
    );
}

#[tokio::test]
async fn both_commands_say_when_jetstream_is_off() {
    let server = Server::without_jetstream();
    for mut command in [send(&server, &[]), recv(&server, &[])] {
        assert!(!command.exited().await.success());
        assert!(
            command.stderr().contains("JetStream is not enabled"),
            "{}",
            command.stderr()
        );
    }
}
