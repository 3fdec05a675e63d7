//! Transfers across a failing server, link or receiver.

use tokio::io::AsyncReadExt;

use crate::{
    fixture::{FLOW, Kind, lose_at_random},
    numbered, recv, send,
    support::{Fate, Process, Proxy, Server, soon},
};

#[tokio::test]
async fn a_files_lines_cross_a_server_that_is_killed_and_restarted() {
    let mut server = Server::without_jetstream();
    let text = include_str!("../../Cargo.lock").repeat(60);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();
    let count = text.lines().count().to_string();
    let command = Process::command(&server.url(), &["recv", FLOW, "--count", &count]);
    let (mut receiver, mut stdout) = Process::spawn_unread(command);
    let mut sender = send(&server.url(), &[file.path().to_str().unwrap()], "");

    // The unread pipe holds the transfer back, so each restart comes in the middle of it.
    let mut output = vec![0; text.len()];
    for (index, part) in output.chunks_mut(text.len().div_ceil(4)).enumerate() {
        if index > 0 {
            server.restart();
        }
        soon(stdout.read_exact(part)).await.unwrap();
    }
    sender.succeeds().await;
    receiver.succeeds().await;
    soon(stdout.read_to_end(&mut output)).await.unwrap();
    assert!(output == text.as_bytes());
}

#[tokio::test]
async fn lines_cross_a_lossy_link_once_and_in_order() {
    let server = Server::without_jetstream();
    let proxy = Proxy::start(&server).await;
    lose_at_random(&proxy, 8);
    let mut receiver = recv(&proxy.url(), &["--count", "100000"]);
    send(&proxy.url(), &[], numbered(0..100_000))
        .succeeds()
        .await;
    receiver.succeeds().await;
    assert!(receiver.stdout() == numbered(0..100_000));
}

#[tokio::test]
async fn the_sender_learns_of_the_last_confirmations_on_a_lossy_link() {
    let server = Server::without_jetstream();
    let proxy = Proxy::start(&server).await;
    // After the answer that connects the two, the sender hears nothing until the eleventh goodbye.
    let (mut requests, mut closes) = (0, 0);
    proxy.set_rule(move |_, frame| {
        requests += usize::from(Kind::Request.matches(frame));
        closes += usize::from(Kind::Close.matches(frame));
        if requests + closes > 1 && closes <= 10 {
            Fate::Drop
        } else {
            Fate::Pass
        }
    });
    let mut receiver = recv(&server.url(), &["--count", "10"]);
    send(&proxy.url(), &[], numbered(0..10)).succeeds().await;
    receiver.succeeds().await;
    assert_eq!(receiver.stdout(), numbered(0..10));
}

#[tokio::test]
async fn what_a_killed_receiver_had_not_written_out_goes_to_the_next() {
    let server = Server::without_jetstream();
    let input = numbered(0..60_000);
    let command = Process::command(&server.url(), &["recv", FLOW]);
    let (mut first, mut stdout) = Process::spawn_unread(command);
    let mut sender = send(&server.url(), &[], input.clone());
    let mut head = vec![0; 50_000];
    soon(stdout.read_exact(&mut head)).await.unwrap();
    first.signal("KILL");
    first.exited().await;
    soon(stdout.read_to_end(&mut head)).await.unwrap();

    let mut second = recv(&server.url(), &[]);
    sender.succeeds().await;
    second.signal("TERM");
    second.succeeds().await;
    let tail = second.stdout();
    assert!(input.starts_with(&head) && input.ends_with(&tail));
    assert!(head.len() + tail.len() >= input.len());
}

#[tokio::test]
async fn a_receiver_whose_output_is_closed_fails_and_confirms_nothing() {
    let server = Server::without_jetstream();
    let (mut first, stdout) =
        Process::spawn_unread(Process::command(&server.url(), &["recv", FLOW]));
    drop(stdout);
    let mut sender = send(&server.url(), &[], numbered(0..10));
    crate::assert_fails(&mut first, "cannot write to standard output").await;

    let mut second = recv(&server.url(), &["--count", "10"]);
    sender.succeeds().await;
    second.succeeds().await;
    assert_eq!(second.stdout(), numbered(0..10));
}
