//! Scripts that were written for the release's command.

use std::collections::BTreeSet;

use crate::{
    support::Server,
    version::Version::{self, Released, Today},
};

async fn help(version: Version, server: &Server, command: &[&str]) -> String {
    let mut process = version.ackline(server, &[command, &["--help"]].concat());
    process.succeeds().await;
    String::from_utf8(process.stdout()).unwrap()
}

/// The flags that a help text lists, short and long, and the variables that stand in for them.
fn flags(help: &str) -> BTreeSet<&str> {
    let entries = help.lines().flat_map(|line| {
        let words = line.split([' ', ',']).filter(|word| !word.is_empty());
        words.take_while(|word| word.starts_with('-') && word.len() > 1)
    });
    let variables = help.split("[env: ").skip(1);
    let variables = variables.filter_map(|rest| rest.split(['=', ']']).next());
    entries.chain(variables).collect()
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn each_command_and_flag_is_still_there() {
    let server = Server::start();
    let overview = help(Released, &server, &[]).await;
    let (_, list) = overview.split_once("Commands:\n").unwrap();
    let names = list
        .lines()
        .map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = names.filter(|&name| name != "help").collect();
    assert!(commands.contains(&"send"), "{overview}");

    for command in commands {
        let released = help(Released, &server, &[command]).await;
        let today = help(Today, &server, &[command]).await;
        let (released, today) = (flags(&released), flags(&today));
        assert!(released.is_superset(&["--server", "NATS_URL"].into()));
        let gone: Vec<_> = released.difference(&today).collect();
        assert!(gone.is_empty(), "{command} has lost {gone:?}");
    }
}

#[tokio::test]
#[ignore = "needs a release's programs"]
async fn exit_codes_are_the_same() {
    let (server, mut stopped) = (Server::start(), Server::start());
    stopped.kill();
    let cases = [
        (&server, "send orders", 0),
        (&server, "top --once --interval 0.1", 0),
        (&server, "completions bash", 0),
        (&server, "send orders Cargo.toml --timeout 0.2", 1),
        (&server, "send orders no-such-file", 1),
        (&stopped, "recv orders", 1),
        (&server, "send", 2),
        (&server, "send orders --no-wait", 2),
        (&server, "recv orders --work --sharded", 2),
    ];
    for (server, line, code) in cases {
        for version in [Released, Today] {
            let mut process = version.ackline(server, &line.split(' ').collect::<Vec<_>>());
            drop(process.stdin());
            let (status, stderr) = (process.exited().await, process.stderr());
            assert_eq!(status.code(), Some(code), "{version:?} {line}: {stderr}");
        }
    }
}
