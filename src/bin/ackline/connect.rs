//! The options that say which server to use, and how.

use std::{fmt, path::PathBuf};

use ackline::{Node, async_nats::ConnectOptions};
use anyhow::{Context, Result};

use crate::parse;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connect {
    /// The NATS server, with a user and password or a token if it needs them; join several by commas
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "NATS_URL",
        hide_env_values = true
    )]
    #[arg(default_value = "nats://127.0.0.1:4222")]
    pub server: String,
    /// The start of every subject and bucket. Only commands and applications with the same prefix meet
    #[arg(long, global = true, env = "ACKLINE_PREFIX", value_parser = parse::prefix)]
    #[arg(default_value = "ackline")]
    pub prefix: String,
    /// The start of the subjects on which this command gets replies, for a user who may not read all of _INBOX
    #[arg(long, global = true, value_name = "PREFIX", env = "ACKLINE_INBOX_PREFIX", value_parser = parse::name)]
    pub inbox_prefix: Option<String>,
    /// A NATS credentials file
    #[arg(long, global = true, value_name = "FILE")]
    pub creds: Option<PathBuf>,
    /// Require TLS, and trust the certificate authority in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

impl Connect {
    pub async fn node(&self) -> Result<Node> {
        self.node_with(|options| options).await
    }

    pub async fn node_with(
        &self,
        tune: impl FnOnce(ConnectOptions) -> ConnectOptions,
    ) -> Result<Node> {
        let mut options = Node::default_options().name("ackline");
        if let Some(prefix) = &self.inbox_prefix {
            options = options.custom_inbox_prefix(prefix);
        }
        if let Some(path) = &self.creds {
            let loaded = options.credentials_file(path).await;
            options = loaded.with_context(|| format!("cannot use the credentials in {path:?}"))?;
        }
        if let Some(path) = &self.tls_ca {
            std::fs::File::open(path)
                .with_context(|| format!("cannot read the certificate {path:?}"))?;
            options = options
                .add_root_certificates(path.clone())
                .require_tls(true);
        }
        Ok(Node::builder()
            .prefix(&self.prefix)
            .options(tune(options))
            .connect(&self.server)
            .await?)
    }
}

/// The URL may hold a password.
impl fmt::Debug for Connect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connect").finish_non_exhaustive()
    }
}
