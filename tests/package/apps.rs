//! Apps that depend on the packaged crate.

use crate::{
    outside::{Outside, output, run},
    support::Server,
};

/// The manifest of an app on ackline without its default features, and with `features`.
fn tables(features: &str) -> String {
    format!(
        r#"
        [features]
        default = [{features}]
        cluster = ["ackline/cluster"]

        [dependencies]
        ackline = {{ path = "../ackline", default-features = false }}
        ractor = "0.16"
        tokio = {{ version = "1", features = ["macros", "rt"] }}
        "#
    )
}

/// Runs [`crate::app`] with these [`tables`]. Returns its dependency tree.
async fn run_actors(name: &str, features: &str) -> String {
    let outside = Outside::new();
    outside.write_app(name, &tables(features), include_str!("app.rs"));
    outside.lock(name);
    assert_eq!(
        outside.run_app(name).await,
        "durable: tea\nworker: milk\nentity: scones\nsource: jam\n"
    );
    tree(&outside, name)
}

fn tree(outside: &Outside, app: &str) -> String {
    output(&mut outside.cargo(app, "tree --edges normal --prefix none --format {p}:{f}"))
}

/// The features that a crate is built with, if it is in the tree.
fn features_of<'a>(tree: &'a str, name: &str) -> Option<&'a str> {
    let mut lines = tree.lines();
    let line = lines.find(|line| line.starts_with(&format!("{name} v")))?;
    Some(line.rsplit_once(':')?.1)
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn the_readme_example_runs_with_the_readme_dependencies() {
    let outside = Outside::new();
    let dependencies = outside.readme_block("toml");
    outside.run_readme("readme", &dependencies, true).await;
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn actors_run_without_default_features_and_nothing_is_forced_on_them() {
    let tree = run_actors("bare", "").await;
    for optional in ["clap", "metrics", "nkeys", "redb", "ring"] {
        assert_eq!(features_of(&tree, optional), None, "{optional}");
    }
    assert_eq!(features_of(&tree, "async-nats"), Some("jetstream,service"));
    let ractor = features_of(&tree, "ractor").unwrap();
    assert!(!ractor.contains("async-trait") && !ractor.contains("cluster"));
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn actors_run_with_ractors_async_trait() {
    let tree = run_actors("boxed", r#""ractor/async-trait""#).await;
    assert!(
        features_of(&tree, "ractor")
            .unwrap()
            .contains("async-trait")
    );
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn actors_run_with_the_forwarded_cluster_feature() {
    let tree = run_actors("clustered", r#""cluster""#).await;
    assert!(features_of(&tree, "ractor").unwrap().contains("cluster"));
}

#[tokio::test]
#[ignore = "compiles the crate"]
async fn tls_without_a_crypto_provider_is_an_error_that_names_the_feature() {
    // The dependencies of the bare app, so that they are built once.
    let outside = Outside::new();
    outside.write_app("no-provider", &tables(""), include_str!("tls_app.rs"));
    outside.lock("no-provider");
    let tree = tree(&outside, "no-provider");
    for provider in ["ring", "aws-lc-rs"] {
        assert_eq!(features_of(&tree, provider), None, "{provider}");
    }

    let tls = r#"tls {
        cert_file: "tests/cli/fixtures/server.pem", key_file: "tests/cli/fixtures/server-key.pem", timeout: 60
    }"#;
    let (plain, secure) = (Server::without_jetstream(), Server::with_config(tls));
    let program = outside.build_app("no-provider");
    assert_eq!(run(&program, &[&secure.url()], &plain).await, "done\n");
}
