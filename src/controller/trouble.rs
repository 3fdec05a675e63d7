//! What keeps a controller from its peers.

use super::Link;
use crate::Stuck;

pub(crate) fn link_trouble(link: &Link) -> Option<Stuck> {
    (!link.node().transport().is_connected()).then_some(Stuck::NoServer)
}
