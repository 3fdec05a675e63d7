//! How a region finds regions of another home, and which of them gives way.
//!
//! A newcomer gives way to a home that serves. Between equals, as after a cut link is repaired, the older table prevails.
//! Each side reads its own table again before it objects or gives way, as a bucket that was lost and made anew has
//! another identity too.

use std::{fmt, sync::Arc, task::Waker, time::Duration};

use async_nats::Subject;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::OtherHome;
use crate::{
    Node,
    protocol::wire::HomeId,
    sharding::store::Store,
    transport::{Publisher, Subscription},
};

/// How long a newcomer waits for an objection, unless a region of its own home speaks first.
const GRACE: Duration = Duration::from_millis(400);
const YOUTH: Duration = Duration::from_secs(5);
const NEWCOMER_PAUSE: Duration = Duration::from_millis(100);
/// One region of a home speaks after a silence of one to two times this.
const PAUSE: Duration = Duration::from_secs(1);
/// An answer waits up to this long, so that of many regions mostly one gives it.
const ANSWER_WITHIN: Duration = Duration::from_millis(30);
/// The table is read no more often than this.
const READ_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Serving,
    /// It serves, but an objection to it may still be on its way.
    Young,
    New,
}

/// A region's home, and how far it has come. Of two, the lesser prevails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Presence {
    stage: Stage,
    home: HomeId,
}

/// What a region says on the subject for announcements. It starts with no revision, so the lease task passes over it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Word {
    Here(Presence),
    Objection { by: HomeId, to: Presence },
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Here(presence) | Self::Objection { to: presence, .. }) = self;
        let state = match presence.stage {
            Stage::Serving => "serving",
            Stage::Young => "young",
            Stage::New => "new",
        };
        write!(f, "home {} {state}", presence.home)?;
        match self {
            Self::Here(_) => Ok(()),
            Self::Objection { by, .. } => write!(f, " refused-by {by}"),
        }
    }
}

impl Word {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(bytes.strip_prefix(b"home ")?)
            .ok()?
            .split(' ');
        let home = words.next()?.parse().ok()?;
        let stage = match words.next()? {
            "serving" => Stage::Serving,
            "young" => Stage::Young,
            _ => Stage::New,
        };
        let to = Presence { stage, home };
        Some(match words.next() {
            Some("refused-by") => Self::Objection {
                by: words.next()?.parse().ok()?,
                to,
            },
            _ => Self::Here(to),
        })
    }
}

/// A newcomer of a home that does not exist. Every region that serves objects to it, and so names its own.
pub(crate) const ROLL_CALL: &str = "home 0 new";

pub(crate) fn answer_to_roll_call(bytes: &[u8]) -> Option<HomeId> {
    match Word::parse(bytes)? {
        Word::Objection { by, to } if to.home == 0 => Some(by),
        _ => None,
    }
}

pub(in crate::sharding) struct Watch {
    store: Arc<Store>,
    subject: Subject,
    words: Subscription,
    publisher: Publisher,
    own: Presence,
    entered: Instant,
    speak_at: Instant,
    last_read: Option<Instant>,
}

impl Watch {
    /// Ends once no other home has objected to a new region.
    pub(in crate::sharding) async fn enter(
        node: &Node,
        subject: Subject,
        store: Arc<Store>,
        home: HomeId,
    ) -> Result<Self, OtherHome> {
        let mut watch = Self {
            words: node.transport().subscribe(subject.clone(), None),
            publisher: node.transport().publisher(),
            store,
            subject,
            own: Presence {
                stage: Stage::New,
                home,
            },
            entered: Instant::now(),
            speak_at: Instant::now(),
            last_read: None,
        };
        while watch.own.stage == Stage::New {
            match timeout_at(watch.entered + GRACE, watch.next()).await {
                Ok(word) => watch.handle(word).await?,
                Err(_) => watch.own.stage = Stage::Young,
            }
        }
        watch.speak_at = Instant::now();
        Ok(watch)
    }

    pub(in crate::sharding) fn home(&self) -> HomeId {
        self.own.home
    }

    /// Runs until this region has to give way. `report` hears its home when that has changed.
    pub(in crate::sharding) async fn run(mut self, report: impl Fn(HomeId)) -> OtherHome {
        loop {
            let (word, before) = (self.next().await, self.own.home);
            if let Err(other) = self.handle(word).await {
                return other;
            } else if self.own.home != before {
                report(self.own.home);
            }
        }
    }

    /// Speaks when it is time, until there is a word to handle.
    async fn next(&mut self) -> Word {
        loop {
            tokio::select! {
                frame = self.words.next() => if let Some(word) = Word::parse(&frame) {
                    return word;
                },
                () = sleep_until(self.speak_at) => {
                    self.say(Word::Here(self.own));
                    self.keep_quiet();
                }
            }
        }
    }

    async fn handle(&mut self, word: Word) -> Result<(), OtherHome> {
        if self.own.stage == Stage::Young && self.entered.elapsed() >= YOUTH {
            self.own.stage = Stage::Serving;
        }
        match word {
            Word::Here(other) if other.home == self.own.home && other.stage <= self.own.stage => {
                self.own.stage = other.stage;
                if other.stage != Stage::New {
                    self.keep_quiet();
                }
            }
            Word::Here(other) => {
                let is_checked = other.home != self.own.home && self.read_home().await;
                let is_foreign = other.home != self.own.home;
                if is_checked && is_foreign && self.own < other {
                    let by = self.own.home;
                    self.say(Word::Objection { by, to: other });
                } else if !is_foreign || other < self.own {
                    // A newcomer of our own is spared its wait, and a home that prevails gets to object.
                    let soon = Instant::now() + ANSWER_WITHIN.mul_f32(fastrand::f32());
                    self.speak_at = self.speak_at.min(soon);
                }
            }
            Word::Objection { by, to } => {
                let is_meant = to.home == self.own.home && to.stage <= self.own.stage;
                if is_meant && self.read_home().await && self.own.home == to.home && by != to.home {
                    return Err(OtherHome);
                }
            }
        }
        Ok(())
    }

    /// Returns whether our home is known to be what the table has.
    async fn read_home(&mut self) -> bool {
        if self.last_read.is_none_or(|at| at.elapsed() >= READ_PAUSE) {
            let Some(table) = self.store.table().await else {
                return false;
            };
            self.own.home = table.home.unwrap_or(self.own.home);
            self.last_read = Some(Instant::now());
        }
        true
    }

    fn keep_quiet(&mut self) {
        let pause = match self.own.stage {
            Stage::New => NEWCOMER_PAUSE,
            _ => PAUSE.mul_f32(1.0 + fastrand::f32()),
        };
        self.speak_at = Instant::now() + pause;
    }

    fn say(&mut self, word: Word) {
        let mut frame = Some((self.subject.clone(), word.to_string().into()));
        self.publisher.publish_all(Waker::noop(), || frame.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_fixed_and_may_grow() {
        let to = Presence {
            stage: Stage::New,
            home: 7,
        };
        let serving = Presence {
            stage: Stage::Serving,
            ..to
        };
        for (word, text) in [
            (Word::Here(to), "home 7 new"),
            (Word::Here(serving), "home 7 serving"),
            (Word::Objection { by: 5, to }, "home 7 new refused-by 5"),
        ] {
            assert_eq!(word.to_string(), text);
            assert_eq!(Word::parse(format!("{text} more").as_bytes()), Some(word));
        }
        let others = [
            &b"41"[..],
            b"home",
            b"home x new",
            b"home 7 new refused-by",
            b"home \xff",
        ];
        assert_eq!(others.map(Word::parse), [None; 5]);
    }
}
