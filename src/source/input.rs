//! Reads the bytes of a file, a pipe or standard input, up to a limit.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Error, Result};

/// The most bytes of a program, a rule file or a cost file.
pub(crate) const TEXT_LIMIT: u64 = 64 << 20;
/// The most bytes of a table or an e-graph.
pub(crate) const DATA_LIMIT: u64 = 1 << 30;
/// What messages call standard input.
pub(crate) const STDIN: &str = "<stdin>";

/// The name that messages use, and the bytes. The path `-` is standard input.
pub(crate) fn read(path: &Path, limit: u64) -> Result<(String, Vec<u8>)> {
    static IS_STDIN_READ: AtomicBool = AtomicBool::new(false);
    if !is_stdin(path) {
        return read_file(path, limit);
    } else if IS_STDIN_READ.swap(true, Ordering::Relaxed) {
        return Err(Error::input("`-` is given twice, but standard input can be read only once"));
    }
    Ok((STDIN.to_owned(), read_all("read", STDIN, io::stdin().lock(), limit)?))
}

pub(crate) fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub(super) fn read_file(path: &Path, limit: u64) -> Result<(String, Vec<u8>)> {
    let name: String = path.display().to_string();
    let file: File = File::open(path).map_err(|cause| Error::io("read", &name, &cause))?;
    if file.metadata().is_ok_and(|found| found.len() > limit) {
        return Err(too_large(&name, limit));
    }
    read_all("read", &name, file, limit).map(|bytes| (name, bytes))
}

/// `verb` says what reading does, for a message.
pub(crate) fn read_all(verb: &str, name: &str, reader: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    reader.take(limit + 1).read_to_end(&mut bytes).map_err(|cause| Error::io(verb, name, &cause))?;
    if bytes.len() as u64 > limit { Err(too_large(name, limit)) } else { Ok(bytes) }
}

fn too_large(name: &str, limit: u64) -> Error {
    Error::input(format!("{name} holds more than the limit of {} MiB", limit >> 20))
}
