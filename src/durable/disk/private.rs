//! Makes directories and files that are their owner's alone from the first moment, whatever the umask.
//!
//! Only Unix has modes. Elsewhere they get what their directory hands down.

use std::{
    fs::{DirBuilder, File},
    io,
    path::Path,
};

#[cfg(unix)]
use std::{
    fs::{self, Permissions},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
};

/// Leaves a directory that exists as it is. The parent must exist.
pub(super) fn create_directory(path: &Path) -> io::Result<()> {
    let builder = &mut DirBuilder::new();
    #[cfg(unix)]
    builder.mode(0o700);
    match builder.create(path) {
        Ok(()) => undo_umask(path, 0o700),
        Err(_) if path.is_dir() => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(io::ErrorKind::NotADirectory.into())
        }
        Err(error) => Err(error),
    }
}

/// Opens a new file for writing. Fails if the name is taken, even by a link.
pub(super) fn create_file(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    options.mode(0o600);
    let file = options.write(true).create_new(true).open(path)?;
    undo_umask(path, 0o600)?;
    Ok(file)
}

/// A umask may take the owner's own rights. Other modes are left alone, as some file systems refuse any change.
#[cfg(unix)]
fn undo_umask(path: &Path, mode: u32) -> io::Result<()> {
    if fs::metadata(path)?.permissions().mode() & mode != mode {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(())
}

#[cfg(not(unix))]
fn undo_umask(_: &Path, _: u32) -> io::Result<()> {
    Ok(())
}
