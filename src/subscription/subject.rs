//! Checks of the subjects and groups that an application names.

use super::{SetupError, check};
use crate::{
    Node,
    inbox::{Inboxes, is_literal},
};

/// A subject, a group and an inbox together stay well within the server's 4,096-byte control line, past which it closes
/// the connection that everything on the node shares.
const MAX_LEN: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SubjectUse {
    Subscribe,
    Publish,
}

impl SubjectUse {
    pub(crate) fn check(self, subject: &str) -> Result<(), SetupError> {
        check_text("subject", subject)?;
        let words = || subject.split('.');
        let is_whole = !words().any(str::is_empty);
        check(is_whole, "subject", "have a word before and after each dot")?;
        let has_wildcard = words().any(|word| matches!(word, "*" | ">"));
        check(
            self == Self::Subscribe || !has_wildcard,
            "subject",
            "have no wildcard",
        )?;
        let goes_on = words().rev().skip(1).any(|word| word == ">");
        check(!goes_on, "subject", "not go on after '>'")
    }
}

pub(crate) fn check_group(group: Option<&str>) -> Result<(), SetupError> {
    group.map_or(Ok(()), |group| check_text("queue_group", group))
}

fn check_text(setting: &'static str, text: &str) -> Result<(), SetupError> {
    check(
        (1..=MAX_LEN).contains(&text.len()),
        setting,
        "have 1 to 1,024 bytes",
    )?;
    let is_plain = !text.contains(|c: char| c.is_whitespace() || c.is_control());
    check(is_plain, setting, "have no space or control character")
}

/// The inboxes that `node` answers, given the prefixes that the application has added.
pub(crate) fn peer_inboxes(node: &Node, prefixes: &[String]) -> Result<Inboxes, SetupError> {
    let are_literal = prefixes.iter().all(|prefix| is_literal(prefix));
    check(
        are_literal,
        "peer_inbox_prefix",
        "be a subject without wildcards or a final dot",
    )?;
    Ok(Inboxes::new(
        node.client().ok_or(SetupError::InProcess)?,
        prefixes,
    ))
}
