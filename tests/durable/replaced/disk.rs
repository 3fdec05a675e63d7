//! The directory or the file of a disk store is changed.

use std::{
    env,
    fs::{self, File, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::Command,
    time::SystemTime,
};

use ackline::{
    ConsumerController, Node, ProducerController,
    durable::{DiskStore, Store},
};
use tempfile::TempDir;

use super::{assert_stops, store_each};
use crate::{assert_says, fixture::*, support::soon};

const GONE: &str = "outbox.redb\" was deleted or moved";
const REPLACED: &str = "outbox.redb\" was replaced";
const OVERWRITTEN: &str = "outbox.redb\" was overwritten";

struct Place(TempDir);

impl Place {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self) -> PathBuf {
        self.at("live/outbox.redb")
    }

    fn back_up(&self) {
        fs::create_dir_all(self.at("backup")).unwrap();
        fs::copy(self.file(), self.at("backup/outbox.redb")).unwrap();
    }

    fn restore_in_place(&self) {
        fs::copy(self.at("backup/outbox.redb"), self.file()).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.at(from), self.at(to)).unwrap();
    }
}

type Change = fn(&Place);

const CHANGES: [(&str, Change); 8] = [
    (GONE, |place| fs::remove_dir_all(place.at("live")).unwrap()),
    (GONE, |place| fs::remove_file(place.file()).unwrap()),
    (GONE, |place| place.rename("live", "moved")),
    (REPLACED, |place| {
        place.rename("backup/outbox.redb", "live/outbox.redb");
    }),
    (REPLACED, |place| {
        place.rename("live", "moved");
        place.rename("backup", "live");
    }),
    (REPLACED, |place| {
        place.rename("live", "moved");
        symlink(place.at("backup"), place.at("live")).unwrap();
    }),
    (OVERWRITTEN, Place::restore_in_place),
    (OVERWRITTEN, |place| {
        let file = File::options().write(true).open(place.file()).unwrap();
        file.set_len(4096).unwrap();
    }),
];

async fn producer(node: &Node, directory: impl AsRef<Path>) -> ProducerController<u64> {
    let store = DiskStore::open(directory).await.unwrap();
    let builder = ProducerController::builder(node, FLOW).store(store);
    builder.spawn().await.unwrap()
}

async fn assert_delivers(directory: PathBuf, count: u64) {
    let node = Node::in_process();
    let producer = producer(&node, directory).await;
    assert_eq!(producer.status().unconfirmed, count);
    let consumer = ConsumerController::builder(&node, FLOW).spawn().await;
    expect(&consumer.unwrap(), 1..=count).await;
}

/// Has three messages, of which the backup has the first.
async fn running(place: &Place) -> ProducerController<u64> {
    let producer = producer(&Node::in_process(), place.at("live")).await;
    store_each(&producer, [1]).await;
    place.back_up();
    store_each(&producer, 2..=3).await;
    producer
}

#[tokio::test]
async fn nothing_is_called_stored_in_a_file_that_the_next_start_will_not_find() {
    for (cause, change) in CHANGES {
        let place = Place::new();
        assert_stops(running(&place).await, cause, async || change(&place)).await;
    }
}

#[tokio::test]
async fn a_producer_that_sends_nothing_stops_too_and_its_moved_store_is_whole() {
    let place = Place::new();
    let producer = running(&place).await;
    place.rename("live", "moved");
    assert_says(&soon(producer.stopped()).await.unwrap_err(), GONE);
    assert_delivers(place.at("moved"), 3).await;
}

#[tokio::test]
async fn a_backup_that_is_copied_over_the_file_keeps_every_byte() {
    let place = Place::new();
    let restore = async || place.restore_in_place();
    assert_stops(running(&place).await, OVERWRITTEN, restore).await;
    let backup = fs::read(place.at("backup/outbox.redb")).unwrap();
    assert!(fs::read(place.file()).unwrap() == backup);
    assert_delivers(place.at("live"), 1).await;
}

/// The first write opens the file again.
#[tokio::test]
async fn a_change_before_the_first_write_is_noticed() {
    for (cause, change) in CHANGES {
        let place = Place::new();
        // The backup is another store of the same length.
        for name in ["backup", "live"] {
            let mut store = DiskStore::open(place.at(name)).await.unwrap();
            store.append(1, &[name.into()]).await.unwrap();
            store.close().await;
        }
        let mut store = DiskStore::open(place.at("live")).await.unwrap();
        change(&place);
        assert_says(&store.append(2, &["new".into()]).await.unwrap_err(), cause);
        assert_says(&store.end().await.unwrap_err(), cause);
    }
}

#[tokio::test]
async fn what_leaves_the_content_in_its_place_is_harmless() {
    let changes: [Change; _] = [
        Place::back_up,
        |place| {
            let file = File::open(place.file()).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        },
        |place| fs::set_permissions(place.file(), Permissions::from_mode(0o640)).unwrap(),
        |place| fs::hard_link(place.file(), place.at("link")).unwrap(),
        |place| fs::write(place.at("live/notes"), "hello").unwrap(),
    ];
    let place = Place::new();
    let producer = running(&place).await;
    for (number, change) in (4..).zip(changes) {
        change(&place);
        store_each(&producer, [number]).await;
    }
    leave(producer).await;
    assert_delivers(place.at("live"), 8).await;
}

/// Runs itself in a process of its own, as all tests share the working directory.
#[tokio::test]
async fn a_relative_path_keeps_its_meaning_when_the_working_directory_changes() {
    const CHILD: &str = "ACKLINE_TEST_CHANGES_DIRECTORY";
    if env::var_os(CHILD).is_some() {
        let store = DiskStore::open("live").await.unwrap();
        env::set_current_dir("elsewhere").unwrap();
        let builder = ProducerController::builder(&Node::in_process(), FLOW).store(store);
        let producer = builder.spawn().await.unwrap();
        store_each(&producer, 1..=3).await;
        leave(producer).await;
        return;
    }
    let place = Place::new();
    let namesake = DiskStore::open(place.at("elsewhere/live")).await.unwrap();
    namesake.close().await;
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap()]);
    let output = child
        .env(CHILD, "1")
        .current_dir(&place.0)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_delivers(place.at("live"), 3).await;
}
