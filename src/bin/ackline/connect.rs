//! Which server to use, and how.

use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use ackline::{Node, async_nats::ConnectOptions};
use anyhow::{Context, Result, bail, ensure};

/// A file that is longer is no seed, and no context.
const MAX_FILE_LEN: u64 = 1 << 20;
const SEED_LEN: usize = 58;

#[derive(Clone, Default)]
pub struct Connect {
    pub server: String,
    pub prefix: String,
    pub inbox_prefix: Option<String>,
    pub domain: Option<String>,
    pub login: Login,
    pub tls: Tls,
}

/// Deliberately not `Debug`.
#[derive(Clone, Default, PartialEq)]
pub struct Login {
    pub creds: Option<PathBuf>,
    pub nkey: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub token: Option<String>,
}

#[derive(Clone, Default)]
pub struct Tls {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub is_first: bool,
}

impl Connect {
    pub async fn node(&self) -> Result<Node> {
        self.node_with(|options| options).await
    }

    pub async fn node_with(
        &self,
        tune: impl FnOnce(ConnectOptions) -> ConnectOptions,
    ) -> Result<Node> {
        let options = self.login.options(self.server.contains('@')).await?;
        let mut options = self.tls.apply(options.name("ackline"))?;
        if let Some(prefix) = &self.inbox_prefix {
            options = options.custom_inbox_prefix(prefix);
        }
        let mut builder = Node::builder().prefix(&self.prefix).options(tune(options));
        if let Some(domain) = &self.domain {
            builder = builder.jetstream_domain(domain);
        }
        Ok(builder.connect(&self.server).await?)
    }
}

impl Login {
    async fn options(&self, url_has_login: bool) -> Result<ConnectOptions> {
        let mut options = Node::default_options();
        if let Some(path) = &self.creds {
            // The client sends a file that it reads again with nothing else, and an auth callout may want both.
            let loaded = match url_has_login || self.user.is_some() || self.token.is_some() {
                true => options.credentials_file(path).await,
                false => Node::options_with_credentials_file(path),
            };
            options = loaded.with_context(|| format!("cannot use the credentials in {path:?}"))?;
        } else if let Some(path) = &self.nkey {
            let is_seed = path
                .to_str()
                .is_some_and(|it| it.starts_with("SU") && it.len() == SEED_LEN);
            ensure!(
                !is_seed,
                "--nkey takes the path of a file, not the seed itself"
            );
            let text =
                read_text(path).with_context(|| format!("cannot read the NKey in {path:?}"))?;
            let seed = text
                .lines()
                .map(str::trim)
                .find(|line| line.starts_with("SU"));
            let seed = seed.with_context(|| format!("{path:?} holds no user's NKey seed"))?;
            options = options.nkey(seed.to_owned());
        }
        Ok(
            match (self.user.clone(), self.password.clone(), self.token.clone()) {
                _ if url_has_login => options,
                (Some(user), Some(password), _) => options.user_and_password(user, password),
                // As in the `nats` tool, a user without a password is a token.
                (_, _, Some(token)) | (Some(token), None, None) => options.token(token),
                (None, _, None) => options,
            },
        )
    }
}

impl Tls {
    fn apply(&self, mut options: ConnectOptions) -> Result<ConnectOptions> {
        // The client would not say which file it has failed on.
        for (path, what) in [
            (&self.ca, "certificate"),
            (&self.cert, "certificate"),
            (&self.key, "key"),
        ] {
            if let Some(path) = path {
                File::open(path).with_context(|| format!("cannot read the {what} {path:?}"))?;
            }
        }
        if let Some(path) = &self.ca {
            options = options
                .add_root_certificates(path.clone())
                .require_tls(true);
        }
        match (self.cert.clone(), self.key.clone()) {
            (Some(cert), Some(key)) => options = options.add_client_certificate(cert, key),
            (None, None) => {}
            _ => bail!("a client certificate and its key are needed together"),
        }
        Ok(if self.is_first {
            options.tls_first()
        } else {
            options
        })
    }
}

/// A small file, without a byte order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let mut text = String::new();
    File::open(path)?
        .take(MAX_FILE_LEN)
        .read_to_string(&mut text)?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// The URL may hold a password.
impl fmt::Debug for Connect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connect").finish_non_exhaustive()
    }
}
