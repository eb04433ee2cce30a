//! The programs in some files and folders.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::batch::{self, Batch};
use crate::cli::flags::seconds;
use crate::front::c::Settings;
use crate::front::{self, Entry};
use crate::source::{Error, Result, Source};

/// The flags of `corpus` and `compare` that say which programs are taken, and how.
#[derive(clap::Args)]
pub(in crate::cli) struct Programs {
    /// Programs, and folders to search for them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Do not specialize on the extents of array arguments
    #[arg(long)]
    pub generic: bool,
    /// Give up a program whose check, or whose timing, takes this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "600", help_heading = "Long runs")]
    pub timeout: Duration,
    #[command(flatten)]
    pub batch: Batch,
}

/// One program of one file.
pub(in crate::cli) struct Job {
    path: PathBuf,
    /// `None` for the file's only program, which is not read before its turn.
    listed: Option<Result<(Source, Entry)>>,
}

impl Programs {
    /// This shard's programs.
    pub fn jobs(&self) -> Result<Vec<Job>> {
        for path in &self.paths {
            std::fs::metadata(path).map_err(|cause| Error::io("read", &path.display().to_string(), &cause))?;
        }
        let files: Vec<(PathBuf, Result<()>)> = batch::files(&self.paths, front::is_program);
        let jobs: Vec<Job> = files.into_iter().flat_map(|(path, found)| jobs_in(&path, found)).collect();
        if jobs.is_empty() {
            return Err(Error::input("there is no program in these files and folders"));
        }
        Ok(self.batch.share(jobs))
    }
}

fn jobs_in(path: &Path, found: Result<()>) -> Vec<Job> {
    let job = |listed: Option<Result<(Source, Entry)>>| Job { path: path.to_owned(), listed };
    if found.is_ok() && !front::may_hold_several(path) {
        return vec![job(None)];
    }
    match found.and_then(|()| list(path, &Settings::default())) {
        Ok(programs) => programs.into_iter().map(|program| job(Some(Ok(program)))).collect(),
        Err(error) => vec![job(Some(Err(error)))],
    }
}

fn list(path: &Path, settings: &Settings) -> Result<Vec<(Source, Entry)>> {
    let source: Source = Source::read(path)?;
    Ok(front::entries(&source, settings)?.into_iter().map(|entry| (source.clone(), entry)).collect())
}

impl Job {
    pub fn file(&self) -> String {
        self.path.display().to_string()
    }

    /// The name of its entry, if that is known without reading anything.
    pub fn label(&self) -> String {
        self.listed.iter().flatten().map(|(_, entry)| entry.label.as_str()).collect()
    }

    pub fn program(&self, settings: &Settings) -> Result<(Source, Entry)> {
        let only = || list(&self.path, settings)?.pop().ok_or_else(|| Error::input("this file has no program"));
        self.listed.clone().unwrap_or_else(only)
    }
}
