//! The arguments that `send` and `recv` share.

use ackline::{Node, monitor};

use crate::parse;

/// The library's default limit, for a message and for a reply.
pub const MAX_MESSAGE: usize = 64 << 20;

#[derive(Debug, clap::Args)]
pub struct Flow {
    /// The flow's name: words of ASCII letters, digits, '-' and '_', joined by dots
    #[arg(value_parser = parse::name)]
    pub name: String,
    /// Work pulling: each message is a job for one of the receivers. Both ends need it
    #[arg(long, group = "pattern")]
    work: bool,
    /// Sharding: the receivers share the keys, a key being the text before the first tab. Both ends need it
    #[arg(long, group = "pattern")]
    sharded: bool,
    /// Do not answer `ackline top`
    #[arg(long)]
    no_monitor: bool,
}

pub enum Pattern {
    PointToPoint,
    WorkPulling,
    Sharding,
}

impl Flow {
    pub fn monitor(&self, node: &Node) {
        if !self.no_monitor {
            monitor::serve(node, &format!("{}:{}", host_name(), std::process::id()));
        }
    }

    pub fn pattern(&self) -> Pattern {
        match (self.work, self.sharded) {
            (true, _) => Pattern::WorkPulling,
            (_, true) => Pattern::Sharding,
            _ => Pattern::PointToPoint,
        }
    }
}

#[cfg(unix)]
fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

#[cfg(not(unix))]
fn host_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_default()
}
