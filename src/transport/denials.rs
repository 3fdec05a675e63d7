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
                watcher.tell(concerns.then_some(denied), is_flood);
            }
        }
        concerns_anyone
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
    heard: Mutex<Heard>,
    routes: DenialRoutes,
    key: Key,
}

#[derive(Default)]
struct Heard {
    denied: Option<PermissionDenied>,
    doubts: DenialCounts,
    waker: Option<Waker>,
}

/// Counts the reasons to think that the server has dropped one of a watcher's subscriptions. The counts wrap.
#[derive(Clone, Copy, Default)]
pub(super) struct DenialCounts {
    /// It said so.
    pub(super) refusals: u32,
    /// It may have said so among more denials than the client could pass on.
    pub(super) floods: u32,
}

impl Watcher {
    fn tell(&self, denied: Option<&PermissionDenied>, is_flood: bool) {
        let mut heard = self.heard.lock();
        heard.denied = heard.denied.take().or_else(|| denied.cloned());
        let is_refusal = denied.is_some_and(|denied| denied.operation() == Operation::Subscribe);
        heard.doubts.refusals = heard.doubts.refusals.wrapping_add(is_refusal.into());
        heard.doubts.floods = heard.doubts.floods.wrapping_add(is_flood.into());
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

    /// Both kinds of doubt together. It wraps.
    pub(crate) fn doubt_count(&self) -> u32 {
        let doubts = self.doubts_so_far();
        doubts.refusals.wrapping_add(doubts.floods)
    }

    fn read<T>(&self, waker: &Waker, read: impl FnOnce(&mut Heard) -> T) -> Option<T> {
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
