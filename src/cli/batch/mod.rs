//! What the commands that go through many files share: finding the files, shards, progress, and worker processes.

mod crew;
mod worker;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;
use walkdir::{DirEntry, WalkDir};

use super::print_json;
use crate::pipeline::{STACK_BYTES, declare_large_stack};
use crate::source::{Error, Result};
pub(super) use crew::{Crew, Work};

#[derive(clap::Args)]
#[command(next_help_heading = "Long runs")]
pub(super) struct Batch {
    /// Print each row as it finishes, as a line of JSON
    #[arg(long, conflicts_with = "json")]
    pub jsonl: bool,
    /// Take only the Kth of N equal shares, counted from 1
    #[arg(long, value_name = "K/N", value_parser = shard)]
    shard: Option<(usize, usize)>,
}

impl Batch {
    pub fn is_asked_for(&self) -> bool {
        self.jsonl || self.shard.is_some()
    }

    /// Items are dealt out in turn, because neighbours tend to take alike.
    pub fn share<T>(&self, items: Vec<T>) -> Vec<T> {
        let (number, count): (usize, usize) = self.shard.unwrap_or((1, 1));
        items.into_iter().skip(number - 1).step_by(count).collect()
    }

    /// Prints rows under `--jsonl`.
    pub fn stream(&self, progress: &ProgressBar, rows: impl FnOnce() -> Vec<Value>) -> Result<()> {
        let print = || rows().into_iter().try_for_each(print_json);
        match self.jsonl {
            true if std::io::stdout().is_terminal() => progress.suspend(print),
            true => print(),
            false => Ok(()),
        }
    }
}

fn shard(text: &str) -> std::result::Result<(usize, usize), &'static str> {
    let parsed = text.split_once('/').and_then(|(k, n)| k.trim().parse().ok().zip(n.trim().parse().ok()));
    parsed.filter(|&(k, n)| (1..=n).contains(&k)).ok_or("expected K/N with K from 1 to N, such as 2/8")
}

/// The paths that are not folders, and the wanted files in those that are, in the order of their names. Each comes
/// with what went wrong in finding it.
pub(super) fn files(paths: &[PathBuf], is_wanted: impl Fn(&Path) -> bool) -> Vec<(PathBuf, Result<()>)> {
    let is_visible = |entry: &DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
    let mut files: Vec<(PathBuf, Result<()>)> = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push((path.clone(), Ok(())));
            continue;
        }
        for found in WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible) {
            files.extend(match found {
                Ok(entry) => {
                    (entry.file_type().is_file() && is_wanted(entry.path())).then(|| (entry.into_path(), Ok(())))
                }
                Err(cause) => {
                    let place: &Path = cause.path().unwrap_or(path);
                    let unreadable = |cause| Error::io("read", &place.display().to_string(), cause);
                    Some((place.to_owned(), Err(cause.io_error().map_or(Error::input(cause.to_string()), unreadable))))
                }
            });
        }
    }
    files
}

/// Threads that can compile. The default is one for each core.
pub(super) fn pool(threads: Option<usize>) -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0)).stack_size(STACK_BYTES);
    let pool = builder.start_handler(|_| declare_large_stack()).build();
    pool.map_err(|cause| Error::failed(format!("cannot start threads: {cause}")))
}

/// A bar on standard error, if that is a terminal.
pub(super) fn progress(steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}").expect("the template is valid");
    ProgressBar::new(steps as u64).with_style(style)
}
