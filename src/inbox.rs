//! Which subjects a peer may name for our answers. Without the check, it could make us publish where it may not.

use async_nats::Client;

/// Far below the server's limit on a protocol line, whose breach would cost us the connection.
const MAX_LEN: usize = 512;
/// What clients use by default or by convention, and what the server puts in its place between accounts.
const USUAL_PREFIXES: [&str; 3] = ["_INBOX.", "_INBOX_", "_R_."];

/// The usual inboxes, those like our own, and those under some more prefixes.
#[derive(Clone, Debug)]
pub(crate) struct Inboxes(Vec<String>);

impl Inboxes {
    /// Each of `peer_prefixes` should be [literal](is_literal).
    pub(crate) fn new(client: &Client, peer_prefixes: &[String]) -> Self {
        let own = client.new_inbox();
        let own = own.rsplit_once('.').map(|(prefix, _)| prefix);
        let custom = peer_prefixes.iter().map(String::as_str).chain(own);
        let custom = custom.map(|prefix| format!("{prefix}."));
        Self(custom.chain(USUAL_PREFIXES.map(String::from)).collect())
    }

    pub(crate) fn contains(&self, subject: &str) -> bool {
        self.0.iter().any(|prefix| subject.starts_with(prefix)) && is_literal(subject)
    }
}

/// Whether `subject` is short, well formed and has no wildcard.
pub(crate) fn is_literal(subject: &str) -> bool {
    let is_word = |word| !matches!(word, "" | "*" | ">");
    subject.len() <= MAX_LEN
        && !subject.contains(|c: char| c.is_whitespace() || c.is_control())
        && subject.split('.').all(is_word)
}
