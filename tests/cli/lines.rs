//! How input becomes messages, and messages become output.

use std::time::Duration;

use tokio::{io::AsyncWriteExt, process::Command};

use crate::{
    assert_fails,
    fixture::FLOW,
    recv, send,
    support::{Process, Server, soon, until},
};

async fn pipe(send_options: &[&str], input: &[u8], recv_options: &[&str]) -> Vec<u8> {
    let server = Server::without_jetstream();
    let mut receiver = recv(&server.url(), recv_options);
    let mut sender = send(&server.url(), send_options, input);
    sender.succeeds().await;
    receiver.succeeds().await;
    assert_eq!((sender.stdout(), sender.stderr()), Default::default());
    assert_eq!(receiver.stderr(), "");
    receiver.stdout()
}

#[tokio::test]
async fn bytes_pass_as_they_are_with_empty_lines_and_an_unterminated_last_one() {
    let input = b"\xef\xbb\xbfone\r\n\n\n\0\xff\xfe\rtwo \t\n\x1b[2J\x85\nlast";
    let output = pipe(&[], input, &["--count", "6"]).await;
    assert_eq!(output, [input, &b"\n"[..]].concat());
}

#[tokio::test]
async fn lines_around_the_read_size_and_above_max_payload_pass() {
    let lengths = [65_534, 65_535, 65_536, 65_537, 0, 3 << 20, 1];
    let lines = lengths.map(|len| [vec![b'a' + (len % 26) as u8; len], vec![b'\n']].concat());
    assert!(pipe(&["-"], &lines.concat(), &["--count", "7"]).await == lines.concat());
}

#[tokio::test]
async fn raw_adds_no_newline() {
    assert_eq!(
        pipe(&[], b"a\n\nb\n", &["--count", "3", "--raw"]).await,
        b"ab"
    );
}

#[tokio::test]
async fn whole_sends_all_of_the_input_as_one_message() {
    let mut input = vec![0; 5 << 20];
    fastrand::Rng::with_seed(1).fill(&mut input);
    assert!(pipe(&["--whole"], &input, &["--count", "1", "--raw"]).await == input);
    assert_eq!(pipe(&["--whole"], b"", &["--count", "1"]).await, b"\n");
}

#[tokio::test]
async fn empty_input_needs_no_consumer_and_a_count_of_zero_no_producer() {
    let server = Server::without_jetstream();
    send(&server.url(), &[], "").succeeds().await;
    recv(&server.url(), &["--count", "0"]).succeeds().await;
}

#[tokio::test]
async fn each_line_is_sent_as_it_is_read_and_waiting_for_input_is_no_timeout() {
    let server = Server::without_jetstream();
    let mut receiver = recv(&server.url(), &["--count", "3"]);
    send(&server.url(), &[], "ready\n").succeeds().await;
    let mut sender = Process::ackline(&server.url(), &["send", FLOW, "--timeout", "2"]);
    let mut stdin = sender.stdin();
    stdin.write_all(b"one\ntw").await.unwrap();
    receiver.has_written(10).await;
    tokio::time::sleep(Duration::from_millis(2500)).await;
    stdin.write_all(b"o\n").await.unwrap();
    receiver.succeeds().await;
    drop(stdin);
    sender.succeeds().await;
    assert_eq!(receiver.stdout(), b"ready\none\ntwo\n");
}

#[tokio::test]
async fn input_without_end_is_refused_once_it_passes_the_limit() {
    let server = Server::without_jetstream();
    let receiver = recv(&server.url(), &[]);
    for (options, cause) in [(&[][..], "line 2 is longer than"), (&["--whole"], "64 MiB")] {
        let mut sender = Process::ackline(&server.url(), &[&["send", FLOW], options].concat());
        let (mut stdin, mebibyte, mut written) = (sender.stdin(), vec![b'x'; 1 << 20], 0);
        stdin.write_all(b"short\n").await.unwrap();
        while soon(stdin.write_all(&mebibyte)).await.is_ok() {
            written += 1;
            assert!(written <= 66);
        }
        assert_fails(&mut sender, cause).await;
    }
    receiver.has_written(6).await;
    assert_eq!(receiver.stdout(), b"short\n");
}

#[tokio::test]
async fn progress_shows_on_a_terminal() {
    let server = Server::without_jetstream();
    let mut on_terminal = Command::new("python3");
    on_terminal.args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"]);
    on_terminal.args([
        env!("CARGO_BIN_EXE_ackline"),
        "send",
        FLOW,
        "--whole",
        "LICENSE",
    ]);
    on_terminal.args(["--server", &server.url()]);
    let terminal = Process::spawn(on_terminal);
    let line = "0 confirmed, 1 unconfirmed, waiting for a consumer";
    until(|| String::from_utf8_lossy(&terminal.stdout()).contains(line)).await;
    recv(&server.url(), &["--count", "1"]).succeeds().await;
}
