//! `send --replies`.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    PATTERNS, assert_fails,
    fixture::FLOW,
    numbered, recv, recv_script, send,
    support::{Process, Server, soon, until},
};

const SHOUT: [&str; 6] = ["--concurrency", "4", "--", "tr", "a-z", "A-Z"];

fn words(count: usize) -> String {
    let line = |number| format!("key{}\tword {number}\n", number % 7);
    (0..count).map(line).collect()
}

#[tokio::test]
async fn replies_come_in_the_inputs_order_in_each_pattern() {
    for pattern in PATTERNS {
        let (server, input) = (Server::start(), words(100) + "\nlast");
        let receiver = recv(&server.url(), &[pattern, &SHOUT].concat());
        let mut sender = send(&server.url(), &[pattern, &["--replies"]].concat(), &*input);
        sender.succeeds().await;
        assert_eq!(sender.stdout(), (input.to_uppercase() + "\n").as_bytes());
        assert_eq!(sender.stderr(), "");
        assert_eq!((receiver.stdout(), receiver.stderr()), Default::default());
    }
}

#[tokio::test]
async fn a_worker_that_is_killed_midway_costs_no_reply() {
    let (server, input) = (Server::without_jetstream(), words(500));
    let worker = [&["--work"][..], &SHOUT].concat();
    // It stalls at one job, so it is sure to die with work in hand.
    let stalling = r#"line=$(cat); case $line in *" 100")
        echo stalled >&2; while kill -0 $PPID; do sleep 0.05; done;; esac; echo "$line" | tr a-z A-Z"#;
    let first = recv_script(&server.url(), &worker[..3], stalling);
    let mut sender = send(&server.url(), &["--work", "--replies"], &*input);
    until(|| first.stderr().contains("stalled")).await;
    first.signal("KILL");
    let _second = recv(&server.url(), &worker);
    sender.succeeds().await;
    assert!(sender.stdout() == input.to_uppercase().as_bytes());
}

#[tokio::test]
async fn each_reply_is_printed_as_it_comes() {
    let server = Server::without_jetstream();
    let _receiver = recv(&server.url(), &SHOUT);
    let mut sender = Process::ackline(&server.url(), &["send", FLOW, "--replies"]);
    let mut stdin = sender.stdin();
    stdin.write_all(b"one\n").await.unwrap();
    sender.has_written(4).await;
    drop(stdin);
    sender.succeeds().await;
    assert_eq!(sender.stdout(), b"ONE\n");
}

#[tokio::test]
async fn more_replies_pass_than_a_producer_keeps_unread() {
    let server = Server::without_jetstream();
    let script = "head -c 1048576 /dev/zero";
    let _receiver = recv_script(&server.url(), &["--concurrency", "2"], script);
    let mut sender = send(&server.url(), &["--replies"], numbered(0..50));
    sender.succeeds().await;
    assert_eq!(sender.stdout_len(), 50 * ((1 << 20) + 1));
}

#[tokio::test]
async fn a_whole_input_and_its_reply_pass_as_they_are() {
    let mut input = vec![b'\n'; 5 << 20];
    fastrand::Rng::with_seed(1).fill(&mut input[..4 << 20]);
    for options in [&["--", "cat"][..], &["--raw", "--", "cat"]] {
        let server = Server::without_jetstream();
        let _receiver = recv(&server.url(), options);
        let mut sender = send(&server.url(), &["--whole", "--replies"], &*input);
        sender.succeeds().await;
        assert!(sender.stdout() == input);
    }
}

#[tokio::test]
async fn newlines_in_replies_are_escaped_with_one_warning() {
    let server = Server::without_jetstream();
    let _receiver = recv(&server.url(), &["--", "tr", ",", "\n"]);
    let mut sender = send(&server.url(), &["--replies"], "a\nb,c\nd,\n");
    sender.succeeds().await;
    assert_eq!(sender.stdout(), b"a\nb\\nc\nd\\n\n");
    let stderr = sender.stderr();
    assert!(stderr.contains("line 2") && stderr.lines().count() == 1);
}

#[tokio::test]
async fn a_receiver_without_a_command_leaves_an_empty_line_and_an_error_for_each() {
    for pattern in PATTERNS {
        let server = Server::start();
        let mut receiver = recv(&server.url(), &[pattern, &["--count", "2"]].concat());
        let mut sender = send(&server.url(), &[pattern, &["--replies"]].concat(), "a\na\n");
        assert_eq!(sender.exited().await.code(), Some(1));
        assert_eq!(sender.stdout(), b"\n\n");
        let stderr = sender.stderr();
        assert!(stderr.contains("line 2: the request was confirmed without a reply"));
        assert!(stderr.ends_with("2 of the requests got no reply\n"));
        receiver.succeeds().await;
        assert_eq!(receiver.stdout(), b"a\na\n");
    }
}

#[tokio::test]
async fn a_line_that_cannot_be_sent_keeps_its_place() {
    let server = Server::start();
    let _receiver = recv(&server.url(), &["--sharded", "--", "cat"]);
    let input = format!("a\n{}\nc\n", "b".repeat(2000));
    let mut sender = send(&server.url(), &["--sharded", "--replies"], input);
    assert_eq!(sender.exited().await.code(), Some(1));
    assert_eq!(sender.stdout(), b"a\n\nc\n");
    assert!(sender.stderr().contains("line 2: the key has 2000 bytes"));
}

#[tokio::test]
async fn an_interrupted_sender_prints_the_replies_that_it_has_in_their_places() {
    let server = Server::without_jetstream();
    let script = "read n; [ $n != bad ] && echo $n";
    let mut receiver = recv_script(&server.url(), &["--work", "--count", "2"], script);
    let options = ["--work", "--replies"];
    let mut sender = send(&server.url(), &options, "a\nbad\nc\nbad\n");
    receiver.succeeds().await;
    sender.signal("INT");
    assert_eq!(sender.exited().await.code(), Some(1));
    assert_eq!(sender.stdout(), b"a\n\nc\n");
    let stderr = sender.stderr();
    assert!(stderr.contains("line 2: ") && stderr.contains("2 unconfirmed"));
}

#[tokio::test]
async fn a_closed_output_ends_a_sender_whose_input_goes_on() {
    let server = Server::without_jetstream();
    let _receiver = recv(&server.url(), &SHOUT);
    let command = Process::command(&server.url(), &["send", FLOW, "--replies"]);
    let (mut sender, mut stdout) = Process::spawn_unread(command);
    let mut stdin = sender.stdin();
    stdin.write_all(b"a\n").await.unwrap();
    assert_eq!(soon(stdout.read_u8()).await.unwrap(), b'A');
    drop(stdout);
    stdin.write_all(b"b\n").await.unwrap();
    assert_fails(&mut sender, "cannot write to standard output").await;
}

#[tokio::test]
async fn an_earlier_runs_replies_go_to_standard_error_or_are_discarded() {
    for asks_again in [true, false] {
        let (server, folder) = (Server::without_jetstream(), tempfile::tempdir().unwrap());
        let store = ["--store", folder.path().to_str().unwrap(), "--replies"];
        let options = [&store[..], &["--timeout", "0.2"]].concat();
        assert_fails(&mut send(&server.url(), &options, "old\n"), "1 of them").await;

        let _receiver = recv(&server.url(), &SHOUT);
        let options = if asks_again { &store } else { &store[..2] };
        let mut sender = send(&server.url(), options, "new\n");
        sender.succeeds().await;
        if asks_again {
            assert_eq!(sender.stdout(), b"NEW\n");
            assert!(sender.stderr().ends_with("-1 replied: OLD\n"));
        } else {
            assert_eq!((sender.stdout(), sender.stderr()), Default::default());
        }
    }
}
