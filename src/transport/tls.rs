//! Turns TLS without a crypto provider into an error, where rustls would panic.
//!
//! The panic cannot be caught: on a reconnect it is in the client's own task, and a program may abort on panics. But
//! async-nats reads the root certificates just before it needs the provider. So without one, we name a file that cannot
//! be opened, and each handshake fails there. A `tls_client_config` has its own provider and never reads that file.

mod provider;

use std::{
    fs::File,
    future::ready,
    net::{Ipv4Addr, TcpListener},
    time::Duration,
};

use async_nats::{ClientError, ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use tokio::sync::mpsc;

const NO_PROVIDER: &str = "rustls has no crypto provider, or two to choose from: turn on ackline's `ring` \
                           feature if it has none, or call `CryptoProvider::install_default` before connecting";

/// No system allows this name, so its error is not that of a missing file.
const UNREADABLE: &str = "\0";

/// Makes `options` safe to connect with. Only those that the application gave `may_have_config`.
pub(crate) async fn guard(
    options: ConnectOptions,
    may_have_config: bool,
    servers: &[ServerAddr],
) -> ConnectOptions {
    if provider::is_available() {
        return options;
    }
    let is_secure = |server: &ServerAddr| matches!(server.scheme(), "tls" | "wss");
    if servers.iter().any(is_secure) || !shows_no_tls_setting(&options) {
        return failing_handshakes(options);
    }
    if may_have_config && !has_no_config(&options).await {
        return options;
    }
    // Naming certificates asks for TLS, which nothing else here did.
    failing_handshakes(options).tls_optional()
}

/// Gives a handshake that [`guard`] stopped its real cause.
pub(super) fn explain_error(error: ConnectError) -> ConnectError {
    if is_stopped_handshake(&error.to_string()) {
        return no_provider();
    }
    error
}

/// The same for a reconnect.
pub(super) fn explain_event(event: Event) -> Event {
    match event {
        Event::ClientError(ClientError::Other(text)) if is_stopped_handshake(&text) => {
            Event::ClientError(ClientError::Other(no_provider().to_string()))
        }
        event => event,
    }
}

fn no_provider() -> ConnectError {
    ConnectError::with_source(ConnectErrorKind::Tls, NO_PROVIDER)
}

fn failing_handshakes(options: ConnectOptions) -> ConnectOptions {
    options.add_root_certificates(UNREADABLE.into())
}

fn is_stopped_handshake(text: &str) -> bool {
    File::open(UNREADABLE).is_err_and(|cause| {
        text == ConnectError::with_source(ConnectErrorKind::Tls, cause).to_string()
    })
}

/// async-nats shows its settings only in `Debug` output. One that is not found there counts as set, so that a change
/// of that output can never turn TLS off.
fn shows_no_tls_setting(options: &ConnectOptions) -> bool {
    let text = format!("{options:?}");
    [
        r#""tls_required": false"#,
        r#""tls_optional": false"#,
        r#""certificates": []"#,
        r#""client_cert": None"#,
        r#""tls_server_name": None"#,
        r#""verify_discovered_servers_by_ip": false"#,
    ]
    .iter()
    .all(|unset| text.contains(unset))
}

/// Whether the options surely lack a `tls_client_config`, which even `Debug` hides.
///
/// It starts a handshake with a socket of our own and sees what stops it: the unreadable file or, with a config, the
/// empty server name. Nothing is sent either way.
async fn has_no_config(options: &ConnectOptions) -> bool {
    let Ok(listener) = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)) else {
        return false;
    };
    let Ok(address) = listener.local_addr() else {
        return false;
    };
    let (report, mut reports) = mpsc::unbounded_channel();
    let trial = failing_handshakes(options.clone())
        .tls_first()
        .tls_server_name("")
        .local_address((Ipv4Addr::LOCALHOST, 0).into())
        .max_reconnects(1)
        .reconnect_delay_callback(|_| Duration::ZERO)
        .reconnect_to_server_callback(|_, _| ready(None))
        .event_callback(move |event| {
            if let Event::ClientError(ClientError::Other(text)) = event {
                let _ = report.send(text);
            }
            ready(())
        });
    let cause = match trial.connect(address.to_string()).await {
        Err(error) => Some(error.to_string()),
        // With `retry_on_initial_connect`, the failure comes as an event.
        Ok(_client) => reports.recv().await,
    };
    cause.is_some_and(|text| is_stopped_handshake(&text))
}

#[cfg(all(test, feature = "ring"))]
mod tests {
    use async_nats::rustls::{ClientConfig, RootCertStore};

    use super::*;

    /// Overlooking it would let a server decline TLS.
    #[tokio::test]
    async fn a_config_of_the_applications_own_is_noticed() {
        #[allow(deprecated)]
        let config = ClientConfig::builder()
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth();
        let plain = ConnectOptions::new();
        for options in [plain.clone(), plain.retry_on_initial_connect()] {
            assert!(has_no_config(&options).await);
            assert!(!has_no_config(&options.tls_client_config(config.clone())).await);
        }
    }
}
