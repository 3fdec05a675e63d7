//! A map whose values live for as long as someone uses them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

/// Holds at most twice as many entries as there have been values in use at once.
#[derive(Debug)]
pub(crate) struct WeakMap<K, V> {
    entries: BTreeMap<K, Weak<V>>,
    sweep_at: usize,
}

impl<K: Ord, V> WeakMap<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.entries.get(key)?.upgrade()
    }

    pub(crate) fn get_or_insert_with(&mut self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        self.get(&key).unwrap_or_else(|| {
            if self.entries.len() >= self.sweep_at {
                self.entries.retain(|_, value| value.strong_count() > 0);
                self.sweep_at = self.entries.len() * 2;
            }
            let value = Arc::new(make());
            self.entries.insert(key, Arc::downgrade(&value));
            value
        })
    }

    /// Some may be of values that are gone.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.keys()
    }
}

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            sweep_at: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_in_use_is_shared_and_the_others_leave_nothing_behind() {
        let mut map = WeakMap::default();
        let kept = map.get_or_insert_with(0, || "kept");
        for key in 1..1000 {
            map.get_or_insert_with(key, || "dropped");
        }
        assert!(Arc::ptr_eq(&kept, &map.get_or_insert_with(0, || "new")));
        assert!(map.keys().count() <= 4 && map.get(&999).is_none());
    }
}
