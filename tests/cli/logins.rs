//! The ways in which NATS users connect: logins, client certificates, WebSockets and contexts.

use std::fs;

use serde_json::json;

use crate::{
    assert_fails,
    connecting::{CA, CREDS, TLS, assert_connects, assert_refused},
    support::{Port, Process, Server},
};

const CERT: &str = "tests/cli/fixtures/client.pem";
const KEY: &str = "tests/cli/fixtures/client-key.pem";
const PASSWORD: &str = "authorization { timeout: 60, user: shop, password: sesame }";

#[tokio::test]
async fn a_password_a_token_or_an_nkey_admits_and_a_wrong_one_is_not_shown() {
    let (server, token) = (
        Server::with_config(PASSWORD),
        Server::with_config("authorization { timeout: 60, token: sesame }"),
    );
    for (server, flags) in [
        (server, &["--user", "shop", "--password"][..]),
        (token, &["--token"]),
    ] {
        assert_connects(&server.url(), &[flags, &["sesame"]].concat()).await;
        let said = assert_refused(
            &server.url(),
            &[flags, &["-barley"]].concat(),
            "authorization",
        )
        .await;
        assert!(!said.contains("barley"), "{said}");
    }

    let (user, file) = (
        nkeys::KeyPair::new_user(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let server = Server::with_config(&format!(
        "authorization {{ timeout: 60, users: [{{ nkey: {} }}] }}",
        user.public_key()
    ));
    let options = ["--nkey", file.path().to_str().unwrap()];
    fs::write(&file, user.seed().unwrap() + "\r\n").unwrap();
    assert_connects(&server.url(), &options).await;
    let seed = user.seed().unwrap();
    assert!(
        !assert_refused(&server.url(), &["--nkey", &seed], "path of a file")
            .await
            .contains(&seed)
    );
    for (seed, cause) in [("SUBARLEY", "credentials"), ("BARLEY", "no user's NKey")] {
        fs::write(&file, seed).unwrap();
        assert!(
            !assert_refused(&server.url(), &options, cause)
                .await
                .contains("BARLEY")
        );
    }
}

#[tokio::test]
async fn a_client_certificate_admits() {
    let server = Server::with_config(&TLS.replace(
        "timeout",
        &format!("verify: true, ca_file: {CERT:?}, timeout"),
    ));
    assert_connects(
        &server.url(),
        &["--tls-ca", CA, "--tls-cert", CERT, "--tls-key", KEY],
    )
    .await;
    assert_refused(&server.url(), &["--tls-ca", CA], "cannot connect").await;
    assert_refused(&server.url(), &["--tls-cert", CERT], "together").await;
    assert_refused(
        &server.url(),
        &["--tls-cert", CERT, "--tls-key", "no-such-file"],
        "no-such-file",
    )
    .await;
}

#[tokio::test]
async fn websockets_work_with_and_without_tls() {
    for (scheme, config, options) in [
        ("ws", "no_tls: true", &[][..]),
        ("wss", TLS, &["--tls-ca", CA]),
    ] {
        let port = Port::reserve().unwrap();
        let _server = Server::with_config(&format!(
            "{PASSWORD}\nwebsocket {{ listen: \"127.0.0.1:{}\"\n{config}\n}}",
            port.number
        ));
        assert_connects(
            &format!("{scheme}://shop:sesame@127.0.0.1:{}", port.number),
            options,
        )
        .await;
    }
}

#[tokio::test]
async fn a_context_is_used_only_when_it_is_asked_for() {
    let (server, mut gone) = (
        Server::with_config(&format!("{PASSWORD}\n{TLS}")),
        Server::start(),
    );
    let with_jwt = Server::launch(false, include_str!("fixtures/operator.conf")).unwrap();
    gone.kill();
    let home = tempfile::tempdir().unwrap();
    let folder = home.path().join(".config/nats/context");
    fs::create_dir_all(&folder).unwrap();
    fs::copy(CREDS, home.path().join("user.creds")).unwrap();
    fs::write(folder.with_extension("txt"), "shop\n").unwrap();
    let shop = json!({ "description": "", "url": server.url(), "user": "shop", "password": "sesame", "token": "", "ca": CA, "later": [1] });
    for (name, context) in [
        ("shop", shop.to_string()),
        (
            "jwt",
            json!({ "url": with_jwt.url(), "creds": "~/user.creds" }).to_string(),
        ),
        (
            "socks",
            json!({ "url": server.url(), "socks_proxy": "sesame" }).to_string(),
        ),
        (
            "number",
            json!({ "url": server.url(), "password": 4711 }).to_string(),
        ),
        ("text", json!("sesame").to_string()),
    ] {
        fs::write(folder.join(format!("{name}.json")), context).unwrap();
    }

    let (gone_url, unreachable) = (gone.url(), format!("127.0.0.1:{}", gone.port()));
    let path = folder.join("shop.json");
    let gone_env = [("NATS_URL", &*gone_url)];
    for (options, env, cause) in [
        (&["--context", "shop"][..], &gone_env[..], None),
        (
            &["--context", path.to_str().unwrap()],
            &[("NATS_TOKEN", "barley")],
            None,
        ),
        (&["--selected-context"], &gone_env, None),
        (&[], &[("NATS_CONTEXT", "jwt")], None),
        (
            &["--server", &server.url(), "--tls-ca", CA],
            &[("NATS_USER", "shop"), ("NATS_PASSWORD", "sesame")],
            None,
        ),
        (
            &["--server", &server.url(), "--tls-ca", CA],
            &[],
            Some("authorization"),
        ),
        (
            &["--context", "shop", "--password", "barley"],
            &[],
            Some("authorization"),
        ),
        (
            &["--context", "shop", "--server", &gone_url],
            &[],
            Some(&*unreachable),
        ),
        (&["--context", "missing"], &gone_env, Some("missing.json")),
        (&["--context", "socks"], &gone_env, Some("socks_proxy")),
        (&["--context", "number"], &gone_env, Some("not a string")),
        (&["--context", "text"], &gone_env, Some("not a JSON object")),
    ] {
        let mut command =
            Process::command("", &[&["recv", "orders", "--count", "0"], options].concat());
        command.env_remove("NATS_URL").env_remove("XDG_CONFIG_HOME");
        command.env("HOME", home.path()).envs(env.iter().copied());
        let mut process = Process::spawn(command);
        match cause {
            None => process.succeeds().await,
            Some(cause) => assert_fails(&mut process, cause).await,
        }
        assert!(
            ["sesame", "barley"]
                .iter()
                .all(|it| !process.stderr().contains(it))
        );
    }
}
