//! The records of an in-process node and its clones.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::sharding::ownership::Entry;

#[derive(Debug, Default)]
pub(super) struct Memory(Mutex<HashMap<String, Entry>>);

impl Memory {
    pub(super) fn read(&self, key: &str) -> Entry {
        self.0.lock().get(key).cloned().unwrap_or_default()
    }

    pub(super) fn write(&self, key: String, entry: Entry) -> Option<u64> {
        let mut records = self.0.lock();
        let record = records.entry(key).or_default();
        (record.revision == entry.revision).then(|| {
            record.revision += 1;
            record.value = entry.value;
            record.revision
        })
    }
}
