//! Gives redb its file, and passes each write through the [`Watch`], even those that redb makes as it closes.

use std::{io, ops::Bound, sync::Arc};

use redb::{BackendError, StorageBackend, backends::FileBackend};

use super::watch::Watch;

#[derive(Debug)]
pub(super) struct Backend {
    file: FileBackend,
    watch: Arc<Watch>,
}

impl Backend {
    pub(super) fn open(watch: &Arc<Watch>, to_write: bool) -> io::Result<Self> {
        Ok(Self {
            file: FileBackend::new(watch.open(to_write)?),
            watch: watch.clone(),
        })
    }
}

macro_rules! forward_locks {
    ($($method:ident -> $answer:ty),* $(,)?) => {$(
        fn $method(&self, start: Bound<u64>, end: Bound<u64>) -> Result<$answer, BackendError> {
            self.file.$method(start, end)
        }
    )*};
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let resize = || self.file.set_len(len);
        self.watch.guard(resize, |outline| outline.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let write = || self.file.write(offset, data);
        (self.watch).guard(write, |outline| outline.write(offset, data))
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    forward_locks!(
        try_lock_range -> bool,
        try_lock_shared_range -> bool,
        lock_range -> (),
        lock_shared_range -> (),
        unlock_range -> (),
        query_lock_range -> bool,
    );
}
