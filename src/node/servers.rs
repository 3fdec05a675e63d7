//! A list of server URLs, parted from the credentials in it.

use async_nats::{ConnectOptions, ServerAddr};

use super::ConnectError;

/// Deliberately not `Debug`.
pub(super) struct Servers {
    /// Without credentials, as async-nats logs each address that it tries.
    pub(super) addresses: Vec<ServerAddr>,
    credentials: Option<Credentials>,
}

#[derive(PartialEq)]
enum Credentials {
    Password { user: String, password: String },
    Token(String),
}

impl Servers {
    /// A secret with an unescaped `,`, `/`, `?` or `#` would in part be read as a host, and so be looked up and shown.
    /// Such a list is refused, and no error quotes any of it.
    pub(super) fn parse(list: &str) -> Result<Self, ConnectError> {
        let (mut addresses, mut credentials) = (Vec::new(), None);
        let urls = || list.split(',').map(str::trim);
        let is_split = |url: &str| url.contains('@') && !has_scheme(url);
        if urls().skip(1).any(is_split) {
            return Err(invalid(
                "write ',' in a credential as %2C, and start each URL of a list with its scheme",
            ));
        }
        for url in urls() {
            let (address, found) = parse_url(url)?;
            if found.is_some() && credentials.is_some() && found != credentials {
                return Err(invalid("all servers must have the same credentials"));
            }
            credentials = credentials.or(found);
            addresses.push(address);
        }
        Ok(Self {
            addresses,
            credentials,
        })
    }

    pub(super) fn hosts(&self) -> String {
        let host = |server: &ServerAddr| match server.host() {
            ipv6 if ipv6.contains(':') => format!("[{ipv6}]:{}", server.port()),
            host => format!("{host}:{}", server.port()),
        };
        let hosts: Vec<_> = self.addresses.iter().map(host).collect();
        hosts.join(", ")
    }

    pub(super) fn authenticate(&self, options: ConnectOptions) -> ConnectOptions {
        match &self.credentials {
            Some(Credentials::Password { user, password }) => {
                options.user_and_password(user.clone(), password.clone())
            }
            Some(Credentials::Token(token)) => options.token(token.clone()),
            None => options,
        }
    }
}

fn has_scheme(url: &str) -> bool {
    let is_known = |scheme: &str| ["nats", "tls", "ws", "wss"].contains(&&*scheme.to_lowercase());
    url.split_once("://")
        .is_some_and(|(scheme, _)| is_known(scheme))
}

fn parse_url(url: &str) -> Result<(ServerAddr, Option<Credentials>), ConnectError> {
    let (scheme, rest) = match url.split_once("://") {
        Some(parts) if has_scheme(url) => parts,
        Some(_) => {
            return Err(invalid(
                "invalid scheme; use nats://, tls://, ws:// or wss://",
            ));
        }
        None => ("nats", url),
    };
    let (user_info, host) = rest.rsplit_once('@').unwrap_or(("", rest));
    if user_info.contains(['/', '?', '#']) {
        return Err(invalid(
            "write '/', '?' and '#' in a credential as %2F, %3F and %23",
        ));
    }
    let address = format!("{scheme}://{host}").parse::<ServerAddr>().ok();
    let address = address.filter(|address| !address.host().is_empty());
    let address = address.ok_or(invalid("it needs a host, and any port must be a number"))?;
    let decode = |text| {
        let decoded = percent_encoding::percent_decode_str(text);
        decoded.decode_utf8_lossy().into_owned()
    };
    let credentials = match user_info.split_once(':') {
        Some((user, password)) if !password.is_empty() => Some(Credentials::Password {
            user: decode(user),
            password: decode(password),
        }),
        Some((token, _)) => Some(Credentials::Token(decode(token))),
        None => (!user_info.is_empty()).then(|| Credentials::Token(decode(user_info))),
    };
    Ok((address, credentials))
}

fn invalid(reason: &'static str) -> ConnectError {
    ConnectError::InvalidUrl { reason }
}
