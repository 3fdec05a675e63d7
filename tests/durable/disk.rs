//! What only the disk store does.

use std::fs;

use ackline::{
    bytes::Bytes,
    durable::{DiskStore, Store, StoreError},
};

use crate::assert_says;

#[tokio::test]
async fn removed_records_give_their_space_back_to_the_file_system() {
    let directory = tempfile::tempdir().unwrap();
    let size = || fs::metadata(directory.path().join("outbox.redb")).unwrap();
    let mut store = DiskStore::open(&directory).await.unwrap();
    let records = vec![Bytes::from(vec![7; store.max_record_len()]); 100];
    store.append(1, &records).await.unwrap();
    assert!(size().len() > 24 << 20);
    store.remove(&[1..50, 51..100]).await.unwrap();
    assert!(size().len() < 4 << 20, "{}", size().len());
}

#[tokio::test]
async fn a_file_that_is_no_store_is_refused_untouched() {
    for content in [&b""[..], b"notes", &[0; 100_000]] {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("outbox.redb");
        fs::write(&file, content).unwrap();
        let error = DiskStore::open(&directory).await.unwrap_err();
        assert_says(&error, "outbox.redb is damaged, or is no store");
        assert_eq!(fs::read(&file).unwrap(), content);

        let error = DiskStore::open(&file).await.unwrap_err();
        assert_says(&error, "not a directory");
    }
}

#[tokio::test]
async fn a_crash_while_the_store_was_made_leaves_no_trace() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("outbox.new"), [0; 5000]).unwrap();
    let mut store = DiskStore::open(&directory).await.unwrap();
    assert_eq!(store.end().await.unwrap(), 1);
}

#[tokio::test]
async fn a_newer_layout_is_refused_untouched() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("outbox.redb");
    let database = redb::Database::create(&file).unwrap();
    let change = database.begin_write().unwrap();
    let meta = redb::TableDefinition::<&str, u64>::new("meta");
    let mut table = change.open_table(meta).unwrap();
    table.insert("version", 2).unwrap();
    drop(table);
    change.commit().unwrap();
    drop(database);

    let before = fs::read(&file).unwrap();
    let error = DiskStore::open(&directory).await.unwrap_err();
    assert!(matches!(error, StoreError::Unusable { .. }));
    assert_says(&error, "cannot open \"");
    assert_says(&error, "layout version 2");
    assert!(fs::read(&file).unwrap() == before);
}
