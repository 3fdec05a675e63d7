//! A flow's subjects, and which of them one controller uses.

use std::time::{Duration, Instant};

use async_nats::Subject;
use parking_lot::Mutex;

use super::Pattern;
use crate::{
    Operation, PermissionDenied,
    name::Name,
    protocol::{Destination, wire::RunId},
};

/// A refusal that comes later than this after our last frame of its kind is of another controller's frame.
const ANSWERED_WITHIN: Duration = Duration::from_secs(3);

/// The word after the prefix. The next word is mostly random, so permissions go by kind and flow.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SubjectKind {
    Open,
    Producer,
    Consumer,
    Data,
}

impl SubjectKind {
    pub(super) fn of(destination: Destination) -> Self {
        match destination {
            Destination::Lane(_) => Self::Open,
            Destination::Producer(_) => Self::Producer,
            Destination::Consumer(_) => Self::Consumer,
            Destination::Backlog(..) | Destination::Bundles(..) => Self::Data,
        }
    }
}

pub(super) struct Subjects {
    prefix: Name,
    flow: Name,
    pub(super) pattern: Pattern,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    /// When a frame of each [`SubjectKind`] last went out.
    published: [Option<Instant>; 4],
    run: RunId,
    serves_lanes: bool,
}

impl Subjects {
    pub(super) fn new(prefix: &Name, flow: &Name, pattern: Pattern) -> Self {
        Self {
            prefix: prefix.clone(),
            flow: flow.clone(),
            pattern,
            used: Mutex::default(),
        }
    }

    /// Nothing in a subject is text from a frame, so no frame can send us outside the prefix.
    pub(super) fn of(&self, destination: Destination) -> Subject {
        let (prefix, flow) = (&self.prefix, &self.flow);
        Subject::from(match (destination, self.pattern) {
            (Destination::Lane(_), Pattern::PointToPoint) => format!("{prefix}.open.flow.{flow}"),
            (Destination::Lane(_), Pattern::WorkPulling) => format!("{prefix}.open.work.{flow}"),
            (Destination::Lane(shard), Pattern::Sharding) => {
                format!("{prefix}.open.shard-{shard}.{flow}")
            }
            (Destination::Producer(run), _) => format!("{prefix}.producer.{run}.{flow}"),
            (Destination::Consumer(run), _) => format!("{prefix}.consumer.{run}.{flow}"),
            (Destination::Bundles(run, producer), _) => {
                format!("{prefix}.data.{run}-{producer}.{flow}")
            }
            (Destination::Backlog(run, session), _) => {
                let (producer, lane, number) = (session.producer, session.lane, session.number);
                format!("{prefix}.data.{run}-{producer}-{lane}-{number}.{flow}")
            }
        })
    }

    pub(super) fn note_publish(&self, kind: SubjectKind) {
        self.used.lock().published[kind as usize] = Some(Instant::now());
    }

    pub(super) fn note_subscription(&self, destination: Destination) {
        let mut used = self.used.lock();
        match destination {
            Destination::Lane(_) => used.serves_lanes = true,
            Destination::Producer(run)
            | Destination::Consumer(run)
            | Destination::Backlog(run, _)
            | Destination::Bundles(run, _) => used.run = run,
        }
    }

    /// Whether the permission that `denied` shows to be missing is one that this controller is using.
    pub(super) fn include(&self, denied: &PermissionDenied) -> bool {
        let Some((kind, address)) = self.parse(denied.subject()) else {
            return false;
        };
        let used = self.used.lock();
        match (denied.operation(), kind) {
            (Operation::Publish, kind) => {
                used.published[kind as usize].is_some_and(|at| at.elapsed() < ANSWERED_WITHIN)
            }
            (Operation::Subscribe, SubjectKind::Open) => used.serves_lanes,
            (Operation::Subscribe, _) => address.starts_with(&used.run.to_string()),
        }
    }

    /// The kind of one of this flow's subjects, and the word after it.
    fn parse<'a>(&self, subject: &'a str) -> Option<(SubjectKind, &'a str)> {
        let rest = subject.strip_prefix(self.prefix.as_str())?;
        let (kind, rest) = rest.strip_prefix('.')?.split_once('.')?;
        let (address, flow) = rest.split_once('.')?;
        let kind = match (kind, self.pattern) {
            ("open", Pattern::PointToPoint) if address == "flow" => SubjectKind::Open,
            ("open", Pattern::WorkPulling) if address == "work" => SubjectKind::Open,
            ("open", Pattern::Sharding) if address.starts_with("shard-") => SubjectKind::Open,
            ("producer", _) => SubjectKind::Producer,
            ("consumer", _) => SubjectKind::Consumer,
            ("data", _) => SubjectKind::Data,
            _ => return None,
        };
        (flow == self.flow.as_str()).then_some((kind, address))
    }
}
