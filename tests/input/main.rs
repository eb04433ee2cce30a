//! What a stranger brings: files as people save them, pipes, long runs, and sizes past the limits.

#[path = "../common/mod.rs"]
mod common;
mod help;
mod limits;
mod long_runs;
mod saved;
