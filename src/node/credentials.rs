//! A credentials file that is read again at each reconnect.

use std::{
    fs::File,
    future::ready,
    io::{self, Read},
    path::{Path, PathBuf},
};

use async_nats::{Auth, AuthError, ConnectOptions};
use nkeys::KeyPair;
use parking_lot::Mutex;

use super::{Node, reconnect_delay};

/// A JWT with long lists of permissions has some tens of kilobytes.
const MAX_LEN: u64 = 1 << 20;

impl Node {
    /// Like [`default_options`](Self::default_options), logging in with a `.creds` file that is read again at each
    /// reconnect. So a JWT can be replaced before it runs out, and the flows go on with nothing lost.
    ///
    /// The file must be good now. If it is missing or half written later, the last good one is tried. While the server
    /// refuses the credentials, each controller's status is [`Unauthorized`](crate::Stuck::Unauthorized).
    pub fn options_with_credentials_file(path: impl Into<PathBuf>) -> io::Result<ConnectOptions> {
        let path = path.into();
        let last_good = Mutex::new(Credentials::read(&path)?);
        let options = ConnectOptions::with_auth_callback(move |nonce| {
            let mut last_good = last_good.lock();
            // A pipe gives its content once, and would block.
            if path.is_file() {
                match Credentials::read(&path) {
                    Ok(credentials) => *last_good = credentials,
                    Err(error) => tracing::debug!(%error, "keeping the last good credentials"),
                }
            }
            ready(last_good.sign(&nonce))
        });
        Ok(options.reconnect_delay_callback(reconnect_delay))
    }
}

/// Deliberately not `Debug`.
struct Credentials {
    jwt: String,
    key: KeyPair,
}

impl Credentials {
    /// No error quotes the file.
    fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_LEN).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let lines = Vec::from_iter(
            text.lines()
                .map(|line| line.trim_start_matches('\u{feff}').trim()),
        );
        let is_rule = |line: &str| line.starts_with("---") && line.ends_with("---");
        let is_secret =
            |line: &str| !line.is_empty() && !line.contains(char::is_whitespace) && !is_rule(line);
        let mut secrets = (lines.windows(3))
            .filter(|lines| is_rule(lines[0]) && is_secret(lines[1]) && is_rule(lines[2]))
            .map(|lines| lines[1]);
        let invalid = |what| io::Error::new(io::ErrorKind::InvalidData, what);
        let jwt = secrets.next().ok_or(invalid("it holds no user JWT"))?;
        let key = secrets
            .next()
            .and_then(|seed| KeyPair::from_seed(seed).ok());
        Ok(Self {
            jwt: jwt.to_owned(),
            key: key.ok_or(invalid("it holds no valid NKey seed"))?,
        })
    }

    fn sign(&self, nonce: &[u8]) -> Result<Auth, AuthError> {
        let mut auth = Auth::new();
        auth.jwt = Some(self.jwt.clone());
        auth.signature = Some(self.key.sign(nonce).map_err(AuthError::new)?);
        Ok(auth)
    }
}
