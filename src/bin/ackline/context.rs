//! The `nats` tool's contexts: JSON files that say how to reach a server.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Map, Value};

use crate::connect::{Connect, Login, Tls, read_text};

/// Without these, we would connect elsewhere or as someone else than the `nats` tool does.
const UNSUPPORTED: [&str; 5] = [
    "nsc",
    "user_jwt",
    "socks_proxy",
    "jetstream_api_prefix",
    "windows_cert_store",
];

pub fn selected() -> Result<Connect> {
    let path = folder()?.join("context.txt");
    let name = read_text(&path)
        .with_context(|| format!("no context is selected: cannot read {path:?}"))?;
    ensure!(
        !name.trim().is_empty(),
        "no context is selected: {path:?} is empty"
    );
    named(name.trim())
}

pub fn named(name: &str) -> Result<Connect> {
    let path = match name.contains(std::path::is_separator) {
        true => PathBuf::from(name),
        false => folder()?.join("context").join(format!("{name}.json")),
    };
    read(&path).with_context(|| format!("cannot use the context {path:?}"))
}

fn folder() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CONFIG_HOME").filter(|it| !it.is_empty());
    let folder = chosen
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".config")));
    Ok(folder
        .context("there is no home folder to find contexts in")?
        .join("nats"))
}

fn read(path: &Path) -> Result<Connect> {
    // The parser's own message may quote a secret.
    let fields: Map<String, Value> = serde_json::from_str(&read_text(path)?).map_err(|error| {
        anyhow!(
            "it is not a JSON object (line {}, column {})",
            error.line(),
            error.column()
        )
    })?;
    let text = |name: &str| match fields.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(Value::String(text)) => Ok(Some(text.clone()).filter(|text| !text.is_empty())),
        Some(_) => Err(anyhow!("its {name:?} is not a string")),
    };
    let file = |name| anyhow::Ok(text(name)?.map(|path| expand(&path)));
    for name in UNSUPPORTED {
        ensure!(
            text(name)?.is_none(),
            "ackline does not support its {name:?}"
        );
    }
    let is_first = match fields.get("tls_first") {
        None | Some(Value::Null) => false,
        Some(Value::Bool(is_first)) => *is_first,
        Some(_) => bail!("its \"tls_first\" is neither true nor false"),
    };
    Ok(Connect {
        server: text("url")?.unwrap_or_default(),
        prefix: String::new(),
        inbox_prefix: text("inbox_prefix")?
            .as_deref()
            .map(crate::parse::name)
            .transpose()?,
        domain: text("jetstream_domain")?,
        login: Login {
            creds: file("creds")?,
            nkey: file("nkey")?,
            user: text("user")?,
            password: text("password")?,
            token: text("token")?,
        },
        tls: Tls {
            ca: file("ca")?,
            cert: file("cert")?,
            key: file("key")?,
            is_first,
        },
    })
}

fn expand(path: &str) -> PathBuf {
    let in_home = path.strip_prefix("~/").or(path.strip_prefix("$HOME/"));
    in_home
        .zip(env::home_dir())
        .map_or_else(|| path.into(), |(rest, home)| home.join(rest))
}
