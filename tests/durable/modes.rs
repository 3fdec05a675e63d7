//! Who may read a store on disk. The umask belongs to a process, so the command makes the stores.

use std::{
    fs::{self, Permissions},
    io::Read,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use ackline::{
    bytes::Bytes,
    durable::{DiskStore, Store},
};
use tokio::process::Command;

use crate::support::{Process, Server};

async fn store_a_line(server: &Server, umask: &str, store: &Path) {
    let script = r#"umask "$1" && echo secret | "$0" send orders --no-wait --store "$2""#;
    let mut command = Command::new("sh");
    command.args(["-c", script, env!("CARGO_BIN_EXE_ackline"), umask]);
    command.arg(store).env("NATS_URL", server.url());
    Process::spawn(command).succeeds().await;
}

fn mode(path: &Path) -> String {
    let mode = fs::metadata(path).unwrap().permissions().mode();
    format!("{:o}", mode & 0o777)
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Of the directory, and of everything in it.
fn modes(store: &Path) -> String {
    let entries = fs::read_dir(store).unwrap().map(Result::unwrap);
    let mut files: Vec<_> = entries
        .map(|file| format!("{} {}", file.file_name().display(), mode(&file.path())))
        .collect();
    files.sort();
    format!("{}: {}", mode(store), files.join(", "))
}

#[tokio::test]
async fn a_new_store_and_its_missing_parents_are_the_owners_alone_under_any_umask() {
    let server = Server::without_jetstream();
    for umask in ["000", "022", "077", "777"] {
        let root = tempfile::tempdir().unwrap();
        set_mode(root.path(), 0o755);
        let store = root.path().join("deep/outbox");
        store_a_line(&server, umask, &store).await;
        assert_eq!(modes(&store), "700: lock 600, outbox.redb 600", "{umask}");
        assert_eq!(modes(root.path()), "755: deep 700", "{umask}");
    }
}

#[tokio::test]
async fn a_new_store_in_an_old_directory_is_private_and_reuses_no_open_file() {
    let (server, store) = (Server::without_jetstream(), tempfile::tempdir().unwrap());
    set_mode(store.path(), 0o755);
    for leftover in ["lock", "outbox.new"] {
        fs::write(store.path().join(leftover), "").unwrap();
        set_mode(&store.path().join(leftover), 0o644);
    }
    let mut draft = fs::File::open(store.path().join("outbox.new")).unwrap();

    store_a_line(&server, "000", store.path()).await;
    assert_eq!(modes(store.path()), "755: lock 600, outbox.redb 600");
    assert_eq!(draft.read_to_end(&mut Vec::new()).unwrap(), 0);
}

#[tokio::test]
async fn a_store_keeps_its_modes_through_opening_and_compaction() {
    for (directory, files) in [(0o700, 0o600), (0o770, 0o660)] {
        let root = tempfile::tempdir().unwrap();
        let (path, file) = (root.path(), root.path().join("outbox.redb"));
        DiskStore::open(path).await.unwrap().close().await;
        set_mode(path, directory);
        set_mode(&file, files);
        set_mode(&path.join("lock"), files);
        let before = modes(path);

        let mut store = DiskStore::open(path).await.unwrap();
        let records = vec![Bytes::from(vec![7; store.max_record_len()]); 40];
        store.append(1, &records).await.unwrap();
        let full = fs::metadata(&file).unwrap().len();
        store.remove(&[1..20, 21..41]).await.unwrap();
        assert!(fs::metadata(&file).unwrap().len() < full / 2);
        store.close().await;
        assert_eq!(modes(path), before);
    }
}
