//! The other ways to get the crate. Git gives the last commit, and no lock file applies to what it gives.

use std::fs;

use crate::{
    outside::{CHECKOUT, Outside, output, run},
    support::Server,
};

fn git_url() -> String {
    format!("file://{CHECKOUT}")
}

/// Installs from `source`, and copies a file with the command.
async fn install_and_copy(outside: &Outside, source: [&str; 2]) {
    let mut install = outside.cargo("", "install --debug --root installed");
    output(install.args(source));
    let (ackline, server) = (outside.path("installed/bin/ackline"), Server::start());
    let file = outside.path("lines");
    fs::write(&file, "tea\nmilk\n").unwrap();
    let send = ["send", "orders", file.to_str().unwrap()];
    let (copy, _) = tokio::join!(
        run(&ackline, &["recv", "orders", "--count", "2"], &server),
        run(&ackline, &send, &server)
    );
    assert_eq!(copy, "tea\nmilk\n");
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn the_readme_example_runs_from_a_git_url() {
    let outside = Outside::new();
    let (dependencies, path) = (outside.readme_block("toml"), r#"path = "../ackline""#);
    assert!(dependencies.contains(path));
    let dependencies = dependencies.replace(path, &format!("git = {:?}", git_url()));
    outside.run_readme("from-git", &dependencies, false).await;
}

/// One after the other, as both build the same file.
#[tokio::test]
#[ignore = "compiles the crate"]
async fn cargo_install_gives_a_working_command_from_the_package_and_from_a_git_url() {
    install_and_copy(&Outside::new(), ["--path", "ackline"]).await;
    install_and_copy(&Outside::new(), ["--git", &git_url()]).await;
}

#[test]
#[ignore = "compiles the crate"]
fn the_package_has_all_that_its_examples_and_its_own_tests_need() {
    let outside = Outside::new();
    output(&mut outside.cargo("ackline", "check --locked --all-targets"));
    let report = output(&mut outside.cargo("ackline", "test --locked --doc Readme"));
    assert!(report.contains("1 passed"), "{report}");
}
