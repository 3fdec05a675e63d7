//! Carries the server's refusals from a connection to whoever they are about.

use std::{
    collections::BTreeMap,
    fmt,
    future::poll_fn,
    sync::{Arc, Weak},
    task::{Poll, Waker},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{Operation, PermissionDenied};

/// Half of what the client's event channel holds. With this many in a second, it may have dropped some.
const FLOOD: u32 = 64;

/// Where the watchers of no particular last word are filed.
const ANY_WORD: u32 = 0;

/// A hash of the last word of the subjects watched, and a serial number.
type Key = (u32, u64);

/// The watchers of one connection. An entry lives as long as its [`Denials`].
#[derive(Clone, Default)]
pub(super) struct DenialRoutes(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    watchers: BTreeMap<Key, Weak<Watcher>>,
    last_serial: u64,
    /// The start of the present second, and the denials in it.
    recent: Option<(Instant, u32)>,
}

impl DenialRoutes {
    /// Watches the denials that `concerns` picks. With `ending`, it sees only subjects that end in the same word.
    pub(super) fn watch(
        &self,
        ending: Option<&str>,
        concerns: impl Fn(&PermissionDenied) -> bool + Send + Sync + 'static,
    ) -> Denials {
        let mut table = self.0.lock();
        table.last_serial += 1;
        let key = (ending.map_or(ANY_WORD, last_word), table.last_serial);
        let watcher = Arc::new(Watcher {
            concerns: Box::new(concerns),
            heard: Mutex::default(),
            routes: self.clone(),
            key,
        });
        table.watchers.insert(key, Arc::downgrade(&watcher));
        Denials(Some(watcher))
    }

    /// Returns whether the denial concerns anyone.
    pub(super) fn signal(&self, denied: &PermissionDenied) -> bool {
        let mut table = self.0.lock();
        let is_flood = table.count(Instant::now()) == FLOOD;
        let filed_under = |word| table.watchers.range((word, 0)..=(word, u64::MAX));
        let watchers: Vec<_> = if is_flood {
            table.watchers.values().filter_map(Weak::upgrade).collect()
        } else {
            let near = filed_under(ANY_WORD).chain(filed_under(last_word(denied.subject())));
            near.filter_map(|(_, watcher)| watcher.upgrade()).collect()
        };
        drop(table);

        let mut concerns_anyone = false;
        for watcher in watchers {
            let concerns = (watcher.concerns)(denied);
            concerns_anyone |= concerns;
            if concerns || is_flood {
                watcher.tell(concerns.then_some(denied), is_flood.then_some(Doubt::Flood));
            }
        }
        concerns_anyone
    }

    /// Wakes every watcher.
    pub(super) fn tell_all(&self, doubt: Option<Doubt>) {
        let watchers = Vec::from_iter(self.0.lock().watchers.values().filter_map(Weak::upgrade));
        watchers
            .iter()
            .for_each(|watcher| watcher.tell(None, doubt));
    }
}

impl Table {
    fn count(&mut self, now: Instant) -> u32 {
        self.recent
            .take_if(|(since, _)| now - *since >= Duration::from_secs(1));
        let (_, count) = self.recent.get_or_insert((now, 0));
        *count += 1;
        *count
    }
}

fn last_word(subject: &str) -> u32 {
    let word = subject.rsplit('.').next().unwrap_or(subject);
    crc32fast::hash(word.as_bytes()).max(ANY_WORD + 1)
}

struct Watcher {
    concerns: Box<dyn Fn(&PermissionDenied) -> bool + Send + Sync>,
    heard: Mutex<Tally>,
    routes: DenialRoutes,
    key: Key,
}

#[derive(Default)]
struct Tally {
    denied: Option<PermissionDenied>,
    doubts: DenialCounts,
    /// When one of its subscriptions was last taken for one too many.
    limited_at: Option<Instant>,
    waker: Option<Waker>,
}

/// A reason to think that the server has dropped some subscription, where it has not said which.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Doubt {
    /// There were more denials than the client could pass on.
    Flood,
    /// The connection has too many subscriptions, and one of the latest was refused.
    LimitOnNew,
    /// The same right after a reconnect, when all are new to the server.
    LimitOnAll,
}

/// Counts the reasons to think that the server has dropped one of a watcher's subscriptions. The counts wrap.
#[derive(Clone, Copy, Default)]
pub(super) struct DenialCounts {
    /// It said so.
    pub(super) refusals: u32,
    /// By [`Doubt`].
    unnamed: [u32; 3],
}

impl DenialCounts {
    pub(super) fn has_more(&self, doubt: Doubt, before: &Self) -> bool {
        self.unnamed[doubt as usize] != before.unnamed[doubt as usize]
    }
}

impl Watcher {
    fn tell(&self, denied: Option<&PermissionDenied>, doubt: Option<Doubt>) {
        let mut heard = self.heard.lock();
        heard.denied = heard.denied.take().or_else(|| denied.cloned());
        let is_refusal = denied.is_some_and(|denied| denied.operation() == Operation::Subscribe);
        heard.doubts.refusals = heard.doubts.refusals.wrapping_add(is_refusal.into());
        if let Some(doubt) = doubt {
            let count = &mut heard.doubts.unnamed[doubt as usize];
            *count = count.wrapping_add(1);
        }
        let waker = heard.waker.clone();
        drop(heard);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.routes.0.lock().watchers.remove(&self.key);
    }
}

/// Hears the denials of some subjects, from its creation on. Clones share one slot and one waker.
///
/// The client may drop a denial. The default hears nothing, as on a bus that refuses nothing.
#[derive(Clone, Default)]
pub(crate) struct Denials(Option<Arc<Watcher>>);

impl Denials {
    /// The first denial since the last call. `waker` hears of the next one.
    pub(crate) fn take(&self, waker: &Waker) -> Option<PermissionDenied> {
        self.read(waker, |heard| heard.denied.take())?
    }

    /// Waits for a denial. Safe to cancel.
    pub(crate) async fn next(&self) -> PermissionDenied {
        poll_fn(|cx| self.take(cx.waker()).map_or(Poll::Pending, Poll::Ready)).await
    }

    /// Runs `work` until it ends or there is a denial.
    pub(crate) async fn unless_denied<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, PermissionDenied> {
        tokio::select! {
            biased;
            denied = self.next() => Err(denied),
            output = work => Ok(output),
        }
    }

    pub(super) fn doubts(&self, waker: &Waker) -> DenialCounts {
        self.read(waker, |heard| heard.doubts).unwrap_or_default()
    }

    /// Like [`doubts`](Self::doubts), but leaves the waker as it is.
    pub(super) fn doubts_so_far(&self) -> DenialCounts {
        let watcher = self.0.as_ref();
        watcher.map_or_else(DenialCounts::default, |watcher| watcher.heard.lock().doubts)
    }

    /// All kinds of doubt together. It wraps.
    pub(crate) fn doubt_count(&self) -> u32 {
        let doubts = self.doubts_so_far();
        doubts
            .unnamed
            .into_iter()
            .fold(doubts.refusals, u32::wrapping_add)
    }

    pub(super) fn note_limit(&self) {
        if let Some(watcher) = &self.0 {
            watcher.heard.lock().limited_at = Some(Instant::now());
        }
    }

    /// Whether one of its subscriptions has been taken for one too many within this time.
    pub(crate) fn was_limited_within(&self, time: Duration) -> bool {
        let limited_at = self
            .0
            .as_ref()
            .and_then(|watcher| watcher.heard.lock().limited_at);
        limited_at.is_some_and(|at| at.elapsed() < time)
    }

    fn read<T>(&self, waker: &Waker, read: impl FnOnce(&mut Tally) -> T) -> Option<T> {
        let mut heard = self.0.as_ref()?.heard.lock();
        match &mut heard.waker {
            Some(known) => known.clone_from(waker),
            None => heard.waker = Some(waker.clone()),
        }
        Some(read(&mut heard))
    }
}

impl fmt::Debug for Denials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Denials").finish_non_exhaustive()
    }
}

/// Whether `subject` is one of those that `pattern` stands for.
pub(crate) fn matches(pattern: &str, subject: &str) -> bool {
    let mut words = subject.split('.');
    for wanted in pattern.split('.') {
        match words.next() {
            Some(_) if wanted == ">" => return true,
            Some(word) if wanted == "*" || wanted == word => {}
            _ => return false,
        }
    }
    words.next().is_none()
}
