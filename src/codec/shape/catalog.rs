//! The shapes that one producer's messages have had, and how a message that fits none adds to them.
//!
//! An ordinary type has one shape, which grows as variants and optional parts show up. A type whose structure depends
//! on its value, as with `tag`, `untagged` or `skip_serializing_if`, has a few. What has no end of shapes, like a
//! `serde_json::Value` or a tree, soon sends each message with a shape of its own.

use std::sync::{
    Arc,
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
    last_used: AtomicUsize,
    budget: AtomicUsize,
}

#[derive(Debug)]
struct Entry {
    layout: Layout,
    /// `None` if the type reads other things than it writes, which only plain bincode lets pass.
    shape: Option<Shape>,
}

impl Entry {
    #[inline]
    fn written(&self) -> Written {
        self.shape.clone().map_or(Written::Unknown, Written::Shared)
    }
}

impl Catalog {
    pub(crate) fn new(format_name: Option<&str>) -> Self {
        let named = format_name.and_then(|name| format::encode(name, None));
        Self {
            named: named.map(|bytes| Shape::new(bytes.into())),
            entries: Mutex::default(),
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
        let (entries, first, start) = (
            self.entries.lock().clone(),
            self.last_used.load(Relaxed),
            out.len(),
        );
        for index in (first..entries.len()).chain(0..first.min(entries.len())) {
            if let Ok(tally) = write(message, &entries[index].layout, out) {
                if index != first {
                    self.last_used.store(index, Relaxed);
                }
                tally.check(out.len() - start).map_err(CodecError::new)?;
                return Ok(entries[index].written());
            }
        }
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
        let (entry, entries) = (
            Arc::new(Entry { layout, shape }),
            Arc::make_mut(&mut entries),
        );
        let written = entry.written();
        match index {
            _ if index < entries.len() => entries[index] = entry,
            MAX_ENTRIES => entries[fastrand::usize(..MAX_ENTRIES)] = entry,
            _ => entries.push(entry),
        }
        Some(written)
    }
}
