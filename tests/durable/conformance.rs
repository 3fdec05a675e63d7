//! Both stores pass the suite, and a store that breaks a promise does not.

use std::ops::Range;

use ackline::{
    bytes::Bytes,
    durable::{DiskStore, JetStreamStore, Store, StoreError, conformance::check},
};

use crate::support::{Server, soon};

#[tokio::test]
async fn the_disk_store_conforms() {
    let root = tempfile::tempdir().unwrap();
    let open = move |name| DiskStore::open(root.path().join(name));
    tokio::spawn(check(open)).await.unwrap().unwrap();
}

#[tokio::test]
async fn the_jetstream_store_conforms() {
    for config in ["", "max_payload: 4096"] {
        let server = Server::with_config(config);
        let node = server.node().await;
        let open = |name: String| {
            let builder = JetStreamStore::builder(&node, &name);
            let builder = builder.request_timeout(crate::support::PATIENCE);
            builder.open()
        };
        soon(check(open)).await.unwrap();
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    CutsRecords,
    IgnoresThePosition,
    RemovesNothing,
}

struct Flawed(DiskStore, Flaw);

impl Store for Flawed {
    async fn end(&mut self) -> Result<u64, StoreError> {
        self.0.end().await
    }

    async fn append(&mut self, mut position: u64, records: &[Bytes]) -> Result<(), StoreError> {
        let mut records = records.to_vec();
        match self.1 {
            Flaw::CutsRecords => records.iter_mut().for_each(|r| r.truncate(65_535)),
            Flaw::IgnoresThePosition => position = self.0.end().await?,
            Flaw::RemovesNothing => {}
        }
        self.0.append(position, &records).await
    }

    async fn read(&mut self, from: u64) -> Result<Option<(u64, Bytes)>, StoreError> {
        self.0.read(from).await
    }

    async fn remove(&mut self, ranges: &[Range<u64>]) -> Result<(), StoreError> {
        match self.1 {
            Flaw::RemovesNothing => Ok(()),
            _ => self.0.remove(ranges).await,
        }
    }
}

#[tokio::test]
async fn a_flawed_store_fails_the_check_for_its_flaw() {
    for (flaw, expected) in [
        (Flaw::CutsRecords, "keeps_every_byte"),
        (Flaw::IgnoresThePosition, "appends_only_at_the_end"),
        (Flaw::RemovesNothing, "removes_only_what_it_is_told"),
    ] {
        let root = tempfile::tempdir().unwrap();
        let open =
            async |name: String| Ok(Flawed(DiskStore::open(root.path().join(name)).await?, flaw));
        crate::assert_says(&check(open).await.unwrap_err(), expected);
    }
}
