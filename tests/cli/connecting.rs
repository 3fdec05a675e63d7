//! `--server`, `--prefix`, `--creds` and `--tls-ca`.

use crate::{
    assert_fails,
    fixture::FLOW,
    recv, send,
    support::{Process, Server},
};

pub const CA: &str = "tests/cli/fixtures/ca.pem";
const OTHER_CA: &str = "tests/cli/fixtures/other-ca.pem";
pub const TLS: &str = "tls { cert_file: \"tests/cli/fixtures/server.pem\", key_file: \"tests/cli/fixtures/server-key.pem\", timeout: 60 }";
pub const CREDS: &str = "tests/cli/fixtures/user.creds";

pub async fn assert_connects(nats_url: &str, options: &[&str]) {
    let mut receiver = recv(nats_url, &[options, &["--count", "1"]].concat());
    send(nats_url, options, "hello\n").succeeds().await;
    receiver.succeeds().await;
    assert_eq!(receiver.stdout(), b"hello\n");
}

/// Returns what was said.
pub async fn assert_refused(nats_url: &str, options: &[&str], cause: &str) -> String {
    let (mut sender, mut receiver) = (send(nats_url, options, "hello\n"), recv(nats_url, options));
    assert_fails(&mut sender, cause).await;
    assert_fails(&mut receiver, cause).await;
    sender.stderr() + &receiver.stderr()
}

#[tokio::test]
async fn the_option_wins_over_the_environment() {
    let (server, mut gone) = (Server::without_jetstream(), Server::without_jetstream());
    gone.kill();
    assert_refused(&gone.url(), &[], &format!("127.0.0.1:{}", gone.port())).await;
    assert_connects(&gone.url(), &["--server", &server.url()]).await;
}

#[tokio::test]
async fn a_password_in_the_url_is_used_and_never_shown() {
    let server = Server::with_config("authorization { timeout: 60, user: shop, password: sesame }");
    let url = |password| format!("nats://shop:{password}@127.0.0.1:{}", server.port());
    assert_connects(&url("sesame"), &[]).await;
    let said = assert_refused(&url("barley"), &[], "authorization").await;
    assert!(!said.contains("barley"), "{said}");
}

#[tokio::test]
async fn creds_admit_to_a_server_that_wants_them() {
    let server = Server::launch(false, include_str!("fixtures/operator.conf")).unwrap();
    assert_connects(&server.url(), &["--creds", CREDS]).await;
    assert_refused(&server.url(), &[], "authorization").await;
    for bad in ["no-such-file", CA] {
        assert_refused(&server.url(), &["--creds", bad], bad).await;
    }
}

#[tokio::test]
async fn tls_ca_trusts_that_authority_and_insists_on_tls() {
    let server = Server::with_config(TLS);
    assert_connects(&server.url(), &["--tls-ca", CA]).await;
    let other = ["--tls-ca", OTHER_CA];
    assert_refused(&server.url(), &other, "certificate").await;
    assert_refused(&server.url(), &["--tls-ca", "no-such-file"], "no-such-file").await;

    let plain = Server::without_jetstream();
    assert_refused(&plain.url(), &["--tls-ca", CA], "cannot connect").await;
}

#[tokio::test]
async fn no_wait_excuses_only_a_server_that_cannot_be_reached() {
    let directory = tempfile::tempdir().unwrap();
    let store = directory.path().join("outbox");
    let no_wait = |url: &str, options: &[&str]| {
        let storing = ["--no-wait", "--store", store.to_str().unwrap()];
        send(url, &[&storing, options].concat(), "hello\n")
    };
    let mut guarded =
        Server::with_config("authorization { timeout: 60, user: shop, password: sesame }");
    let tls = Server::with_config(TLS);
    let at = |start| format!("{start}127.0.0.1:{}", guarded.port());
    for (url, options, cause) in [
        (at("nats://shop:barley@"), &[][..], "authorization"),
        (at("http://"), &[], "invalid scheme"),
        (guarded.url() + "x", &[], "URL is invalid"),
        (guarded.url(), &["--tls-ca", CA], "does not offer"),
        (tls.url(), &["--tls-ca", OTHER_CA], "certificate"),
    ] {
        assert_fails(&mut no_wait(&url, options), cause).await;
        assert!(!store.exists());
    }

    guarded.kill();
    let mut sender = no_wait(&guarded.url(), &["--sharded"]);
    sender.succeeds().await;
    assert!(sender.stderr().contains("only storing") && store.exists());
}

#[tokio::test]
async fn a_host_that_does_not_resolve_is_named_with_the_cause() {
    // No DNS query can hold a label this long, so the look-up fails on this machine.
    let host = "x".repeat(64) + ".invalid";
    let url = format!("nats://shop:sesame@{host}:4222");
    let refused = assert_refused(&url, &[], "DNS").await;

    let directory = tempfile::tempdir().unwrap();
    let options = ["--no-wait", "--store", directory.path().to_str().unwrap()];
    let mut sender = send(&url, &options, "hello\n");
    sender.succeeds().await;
    let excused = sender.stderr();
    assert!(
        excused.contains("DNS") && excused.contains("only storing"),
        "{excused}"
    );
    for said in [refused, excused] {
        assert!(said.contains(&host) && !said.contains("sesame"), "{said}");
    }
}

#[tokio::test]
async fn only_commands_with_the_same_prefix_meet() {
    let server = Server::start();
    for pattern in [&[][..], &["--work"], &["--sharded"]] {
        let start = |prefix, args: &[&str]| {
            let mut command = Process::command(&server.url(), &[args, pattern].concat());
            command.env("ACKLINE_PREFIX", prefix);
            Process::spawn(command)
        };
        let mut shop = start("shop.eu", &["recv", FLOW, "--count", "1"]);
        let mut lab = start(
            "shop.eu",
            &["recv", FLOW, "--count", "1", "--prefix", "lab"],
        );
        for (prefix, receiver) in [("lab", &mut lab), ("shop.eu", &mut shop)] {
            let options = [pattern, &["--prefix", prefix]].concat();
            send(&server.url(), &options, prefix).succeeds().await;
            receiver.succeeds().await;
            assert_eq!(receiver.stdout(), format!("{prefix}\n").as_bytes());
        }
    }
}

#[tokio::test]
async fn a_flow_or_an_inbox_may_have_a_name_that_a_prefix_may_not() {
    let server = Server::without_jetstream();
    let args = [
        "recv",
        "_app.data",
        "--count",
        "0",
        "--inbox-prefix",
        "_INBOX_app",
    ];
    Process::ackline(&server.url(), &args).succeeds().await;
    let mut refused = recv(&server.url(), &["--prefix", "_app.data"]);
    crate::assert_exits(&mut refused, 2, "prefix must").await;
}
