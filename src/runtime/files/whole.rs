//! Writing a file whole or not at all.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::source::{Error, Result};

/// Puts what `write` writes at `path`. After a failure, `path` is as it was.
///
/// A file that is replaced keeps its permissions, and a symbolic link keeps pointing to it. A device or a pipe cannot
/// be replaced, so it is written to directly.
pub(crate) fn write_whole(path: impl AsRef<Path>, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let path: &Path = path.as_ref();
    let written: io::Result<()> = match fs::metadata(path) {
        Ok(old) if old.is_file() => fs::canonicalize(path).and_then(|target| replace(&target, Some(old), write)),
        Ok(_) => File::options().write(true).open(path).and_then(|file| fill(&file, write)),
        Err(_) => replace(path, None, write),
    };
    written.map_err(|cause| Error::io("write", &path.display().to_string(), &cause))
}

/// Refuses a path that plainly cannot be written, so that long work is not lost at its end.
pub(crate) fn check_place(path: &Path) -> Result<()> {
    let folder: PathBuf = Path::new(".").join(path.parent().unwrap_or(path));
    let found: io::Result<_> =
        if path.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { fs::metadata(folder) };
    found.map(drop).map_err(|cause| Error::io("write", &path.display().to_string(), &cause))
}

fn replace(path: &Path, old: Option<Metadata>, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    // A rename is atomic only within one file system, so the draft lies beside its target.
    let folder: PathBuf = Path::new(".").join(path.parent().unwrap_or(path));
    let draft: tempfile::NamedTempFile =
        tempfile::Builder::new().prefix(".saturate").permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    fill(draft.as_file(), write)?;
    if let Some(old) = old {
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.persist(path)?;
    Ok(())
}

fn fill(file: &File, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut writer: BufWriter<&File> = BufWriter::new(file);
    write(&mut writer)?;
    writer.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_leaves_the_old_file_and_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a");
        write_whole(&path, |out| out.write_all(b"old")).unwrap();
        let full = |out: &mut dyn Write| out.write_all(&[0; 100_000]).and(Err(io::Error::from_raw_os_error(28)));
        assert!(write_whole(&path, full).unwrap_err().brief().ends_with("a: no space left on device"));
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn permissions_are_ordinary_and_links_are_followed() {
        let folder = tempfile::tempdir().unwrap();
        let [ours, plain, link] = ["ours", "plain", "link"].map(|name| folder.path().join(name));
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        write_whole(&ours, |_| Ok(())).unwrap();
        fs::write(&plain, "").unwrap();
        assert_eq!(mode(&ours), mode(&plain));

        fs::set_permissions(&ours, Permissions::from_mode(0o640)).unwrap();
        std::os::unix::fs::symlink(&ours, &link).unwrap();
        write_whole(&link, |out| out.write_all(b"new")).unwrap();
        assert_eq!((fs::read(&ours).unwrap(), mode(&ours)), (b"new".to_vec(), 0o640));
    }

    #[test]
    fn bad_places_get_plain_messages() {
        let folder = tempfile::tempdir().unwrap();
        let message = |path: &Path| write_whole(path, |_| Ok(())).unwrap_err().brief();
        assert!(message(&folder.path().join("no/a")).ends_with("no/a: no such file or directory"));
        assert!(message(folder.path()).ends_with("is a directory"));
    }
}
