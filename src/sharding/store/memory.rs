//! The records of an in-process node and its clones.
//!
//! Here it is known whether a lease's holder lives. So its lease cannot be revoked, however long its runtime is blocked.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

use crate::{Node, sharding::ownership::LeaseEntry};

/// Each with the holder that alone may write it, as long as that lives.
type Records = Mutex<HashMap<String, (LeaseEntry, Weak<()>)>>;

/// One controller's hold on the records.
#[derive(Clone, Debug)]
pub(super) struct Memory {
    records: Arc<Records>,
    holder: Arc<()>,
}

impl Memory {
    pub(super) fn new(node: &Node) -> Self {
        Self {
            records: node.extension(),
            holder: Arc::default(),
        }
    }

    pub(super) fn read(&self, key: &str) -> LeaseEntry {
        let records = self.records.lock();
        records
            .get(key)
            .map(|(entry, _)| entry.clone())
            .unwrap_or_default()
    }

    /// With `holds`, nobody else can write the record after this.
    pub(super) fn write(&self, key: String, entry: LeaseEntry, holds: bool) -> Option<u64> {
        let mut records = self.records.lock();
        let (record, holder) = records.entry(key).or_default();
        let is_free = holder
            .upgrade()
            .is_none_or(|it| Arc::ptr_eq(&it, &self.holder));
        (is_free && record.revision == entry.revision).then(|| {
            *holder = if holds {
                Arc::downgrade(&self.holder)
            } else {
                Weak::new()
            };
            record.revision += 1;
            record.value = entry.value;
            record.revision
        })
    }
}
