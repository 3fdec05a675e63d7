//! Notices that a store's file is no longer the one at its path, or that something else has written to it.

use std::{
    fs::{self, File, Metadata},
    io::{self, Read, Seek},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

/// The length of redb's header. Each commit changes it, and it holds a checksum that covers all the rest.
///
/// On Windows redb's lock keeps every other handle from the file's bytes, ours and a copier's alike.
const HEADER_LEN: usize = if cfg!(windows) { 0 } else { 320 };

#[derive(Debug)]
pub(super) struct Watch {
    path: PathBuf,
    /// While it is open, no other file can get its identity.
    file: File,
    identity: Identity,
    /// What our own writes have left. `None` once something else has written.
    expected: Mutex<Option<Outline>>,
}

/// Tells one state of a file from another, as its times and modes do not.
#[derive(Debug, PartialEq)]
pub(super) struct Outline {
    header: [u8; HEADER_LEN],
    /// Shows a copy that has written the same header and is not finished.
    len: u64,
}

impl Watch {
    /// `path` must be absolute.
    pub(super) fn new(path: PathBuf) -> io::Result<Self> {
        let file = File::open(&path)?;
        Ok(Self {
            identity: identity(&file.metadata()?),
            expected: Mutex::new(Some(Outline::of(&file)?)),
            path,
            file,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the same file again, or fails.
    pub(super) fn open(&self, to_write: bool) -> io::Result<File> {
        let file = File::options().read(true).write(to_write).open(&self.path);
        let file = file.map_err(|error| self.explain(error))?;
        self.check_identity(&file.metadata()?)?;
        Ok(file)
    }

    /// Fails unless the next start would find the file as we have left it.
    pub(super) fn check(&self) -> io::Result<()> {
        let found = fs::metadata(&self.path).map_err(|error| self.explain(error))?;
        self.check_identity(&found)?;
        self.check_content(&mut self.expected.lock())
    }

    /// Runs `write` unless the file holds something else by now, which it would damage. `effect` says what it does.
    pub(super) fn guard<E: From<io::Error>>(
        &self,
        write: impl FnOnce() -> Result<(), E>,
        effect: impl FnOnce(&mut Outline),
    ) -> Result<(), E> {
        let mut expected = self.expected.lock();
        self.check_content(&mut expected)?;
        let outcome = write();
        match (&outcome, &mut *expected) {
            (Ok(()), Some(outline)) => effect(outline),
            // A part of it may have happened.
            _ => *expected = Some(Outline::of(&self.file)?),
        }
        outcome
    }

    fn check_identity(&self, found: &Metadata) -> io::Result<()> {
        if identity(found) != self.identity {
            return Err(self.changed("replaced"));
        }
        Ok(())
    }

    fn check_content(&self, expected: &mut Option<Outline>) -> io::Result<()> {
        if *expected != Some(Outline::of(&self.file)?) {
            *expected = None;
            return Err(self.changed("overwritten"));
        }
        Ok(())
    }

    fn explain(&self, error: io::Error) -> io::Error {
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => {
                self.changed("deleted or moved")
            }
            _ => error,
        }
    }

    /// Of a kind that makes the store unusable.
    fn changed(&self, how: &str) -> io::Error {
        let flaw = format!("{:?} was {how} while the store was open", self.path);
        io::Error::new(io::ErrorKind::NotFound, flaw)
    }
}

impl Outline {
    fn of(mut file: &File) -> io::Result<Self> {
        let (mut header, len) = ([0; HEADER_LEN], file.metadata()?.len());
        file.rewind()?;
        match file.read_exact(&mut header) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => Ok(Self { header, len }),
        }
    }

    pub(super) fn set_len(&mut self, len: u64) {
        self.len = len;
    }

    pub(super) fn write(&mut self, offset: u64, data: &[u8]) {
        self.len = self.len.max(offset + data.len() as u64);
        let start = offset.min(HEADER_LEN as u64) as usize;
        for (old, new) in self.header[start..].iter_mut().zip(data) {
            *old = *new;
        }
    }
}

#[cfg(unix)]
type Identity = (u64, u64);

#[cfg(unix)]
fn identity(file: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

#[cfg(not(unix))]
type Identity = Option<std::time::SystemTime>;

#[cfg(not(unix))]
fn identity(file: &Metadata) -> Identity {
    file.created().ok()
}
