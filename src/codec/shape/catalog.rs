//! The shapes that one producer's messages have had, and how a message that fits none adds to them.
//!
//! An ordinary type has one shape, which grows as variants and optional parts show up. A type whose structure depends
//! on its value, as with `tag`, `untagged` or `skip_serializing_if`, has a few. What has no end of shapes, like a
//! `serde_json::Value` or a tree, soon sends each message with a shape of its own.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    MAX_SHARED_LEN, Shape, Written,
    format::{self, MAX_NODES},
    learn::learn,
    node::Layout,
    write::write,
};
use crate::codec::{Bincode, CodecError};

/// A message is tried against each of them, so they are few.
const MAX_ENTRIES: usize = 16;

/// So many of the first entries are kept for good, which is all that most types ever make.
const KEPT: usize = 16;

/// Each new shared shape is sent to every consumer and kept while a message has it. So they are made from a budget of
/// bytes that starts at this, and that grows by an eighth of each shape that a message has to carry itself.
const BUDGET: usize = 1 << 20;

/// What a producer remembers from one message to the next.
#[derive(Debug)]
pub struct Catalog {
    /// For a codec that gives only its name.
    named: Option<Shape>,
    /// Replaced and never changed, so that the application's `Serialize` runs under no lock.
    entries: Mutex<Arc<Vec<Arc<Entry>>>>,
    /// By serial. Reading one takes no lock and no reference count, which would cost more than a small message does.
    kept: [OnceLock<Arc<Entry>>; KEPT],
    /// The serial of the entry to try first.
    last_used: AtomicUsize,
    budget: AtomicUsize,
}

#[derive(Debug)]
struct Entry {
    /// How many were made before it.
    serial: usize,
    layout: Layout,
    /// `None` if the type reads other things than it writes, which only plain bincode lets pass.
    shape: Option<Shape>,
}

impl Entry {
    #[inline]
    fn written(&self) -> Written {
        self.shape.clone().map_or(Written::Unknown, Written::Shared)
    }

    /// `None` if the message does not fit the layout, and then `out` is as it was.
    #[inline(always)]
    fn encode<T: Serialize>(
        &self,
        message: &T,
        out: &mut Vec<u8>,
    ) -> Option<Result<Written, CodecError>> {
        let start = out.len();
        let tally = write(message, &self.layout, out).ok()?;
        let checked = tally.check(out.len() - start).map_err(CodecError::new);
        Some(checked.map(|()| self.written()))
    }
}

impl Catalog {
    pub(crate) fn new(format_name: Option<&str>) -> Self {
        let named = format_name.and_then(|name| format::encode(name, None));
        Self {
            named: named.map(|bytes| Shape::new(bytes.into())),
            entries: Mutex::default(),
            kept: Default::default(),
            last_used: AtomicUsize::new(0),
            budget: AtomicUsize::new(BUDGET),
        }
    }

    pub(in crate::codec) fn named(&self) -> Written {
        self.named.clone().map_or(Written::Unknown, Written::Shared)
    }

    /// Appends the message as [`Bincode`] would.
    #[inline]
    pub(in crate::codec) fn encode<T: Serialize + DeserializeOwned>(
        &self,
        message: &T,
        out: &mut Vec<u8>,
    ) -> Result<Written, CodecError> {
        let last_used = self.last_used.load(Relaxed);
        let kept = self.kept.get(last_used).and_then(OnceLock::get);
        if let Some(written) = kept.and_then(|entry| entry.encode(message, out)) {
            return written;
        }
        self.encode_other(message, out, last_used, kept.is_some())
    }

    /// Tries the entries from the one that was used last.
    fn encode_other<T: Serialize + DeserializeOwned>(
        &self,
        message: &T,
        out: &mut Vec<u8>,
        last_used: usize,
        has_tried_it: bool,
    ) -> Result<Written, CodecError> {
        let entries = self.entries.lock().clone();
        let first = entries.iter().position(|entry| entry.serial == last_used);
        let (earlier, later) = entries.split_at(first.unwrap_or(0));
        let tried = usize::from(has_tried_it && first.is_some());
        for entry in later.iter().chain(earlier).skip(tried) {
            if let Some(written) = entry.encode(message, out) {
                self.last_used.store(entry.serial, Relaxed);
                return written;
            }
        }
        self.encode_new(message, out)
    }

    /// For a message that fits no entry.
    fn encode_new<T: Serialize + DeserializeOwned>(
        &self,
        message: &T,
        out: &mut Vec<u8>,
    ) -> Result<Written, CodecError> {
        let start = out.len();
        let (layout, is_checked) = learn(message, out)?;
        if let Some(written) = self.share(&layout, is_checked) {
            return Ok(written);
        }
        if !is_checked {
            return Ok(Written::Unknown);
        }
        let Some(own) = format::encode(Bincode::NAME, Some(&layout)) else {
            return match Bincode::decode_plain::<T>(&out[start..]) {
                Ok(_) => Ok(Written::Unknown),
                Err(_) => Err(CodecError::new(format!(
                    "its shape has more than {MAX_NODES} parts"
                ))),
            };
        };
        let earn = |budget: usize| Some((budget + own.len() / 8).min(BUDGET));
        let _ = self.budget.fetch_update(Relaxed, Relaxed, earn);
        Ok(Written::Unique(own))
    }

    /// Merges the layout into an entry or makes it one, unless that would be too long or the budget is spent.
    #[cold]
    fn share(&self, layout: &Layout, is_checked: bool) -> Option<Written> {
        let mut entries = self.entries.lock();
        if self.budget.load(Relaxed) < MAX_SHARED_LEN {
            return None;
        }
        let encode = |layout: &Layout| {
            format::encode(Bincode::NAME, Some(layout))
                .filter(|bytes| bytes.len() <= MAX_SHARED_LEN)
        };
        let alone = encode(layout)?;
        let merge = |(index, entry): (usize, &Arc<Entry>)| {
            let is_alike = (entry.layout.is_readable, entry.shape.is_some())
                == (layout.is_readable, is_checked);
            let mut merged = (is_alike && entry.layout.root.can_merge(&layout.root))
                .then(|| entry.layout.clone())?;
            merged.root.merge(layout.root.clone());
            Some((index, encode(&merged)?, merged))
        };
        let merged = entries.iter().enumerate().rev().find_map(merge);
        let (index, bytes, layout) =
            merged.unwrap_or_else(|| (entries.len(), alone, layout.clone()));
        self.budget.fetch_sub(bytes.len(), Relaxed);
        let shape = is_checked.then(|| Shape::new(bytes.into()));
        let serial = entries
            .iter()
            .map(|entry| entry.serial + 1)
            .max()
            .unwrap_or(0);
        let entry = Arc::new(Entry {
            serial,
            layout,
            shape,
        });
        if let Some(place) = self.kept.get(serial) {
            place.get_or_init(|| entry.clone());
        }
        self.last_used.store(serial, Relaxed);
        let (written, entries) = (entry.written(), Arc::make_mut(&mut entries));
        match index {
            _ if index < entries.len() => entries[index] = entry,
            MAX_ENTRIES => entries[fastrand::usize(..MAX_ENTRIES)] = entry,
            _ => entries.push(entry),
        }
        Some(written)
    }
}
