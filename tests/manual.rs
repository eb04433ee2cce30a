//! The manual's examples work as they are shown.
//!
//! A block marked `file=NAME` is saved under that name. In a `console` block, each line after `$ ` is run by the shell,
//! and the lines below it must appear in its output, where `...` stands for anything and spacing does not count.

mod common;

use std::path::Path;
use std::process::Command;

use common::Folder;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn shows(line: &str, pattern: &str) -> bool {
    let line = squeezed(line);
    squeezed(pattern).split("...").try_fold(line.as_str(), |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
}

/// Runs a page, and gives the number of its commands.
fn run(page: &Path) -> usize {
    let folder = Folder::new();
    std::os::unix::fs::symlink(Path::new(ROOT).join("corpus"), folder.path().join("corpus")).unwrap();
    let programs = Path::new(env!("CARGO_BIN_EXE_saturate")).parent().unwrap();
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let mut commands = 0;
    for block in std::fs::read_to_string(page).unwrap().split("\n```").skip(1).step_by(2) {
        let (info, text) = block.split_once('\n').unwrap();
        if let Some((_, name)) = info.split_once("file=") {
            folder.file(name, text);
        }
        for example in format!("\n{text}").split("\n$ ").skip(1).filter(|_| info == "console") {
            let (command, expected) = example.split_once('\n').unwrap_or((example, ""));
            let mut shell = Command::new("sh");
            let output =
                shell.args(["-c", &format!("exec 2>&1; {command}")]).env("PATH", &path).current_dir(folder.path());
            let output = output.output().unwrap();
            let printed = String::from_utf8_lossy(&output.stdout);
            let place = format!("{}: {command}\n{printed}", page.display());
            assert!(output.status.success() || !expected.is_empty(), "{place}");
            for wanted in expected.lines() {
                assert!(printed.lines().any(|line| shows(line, wanted)), "expected `{wanted}` from {place}");
            }
            commands += 1;
        }
    }
    commands
}

#[test]
fn examples_work() {
    let pages = std::fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|entry| entry.unwrap().path());
    assert!(pages.chain([Path::new(ROOT).join("README.md")]).map(|page| run(&page)).sum::<usize>() >= 10);
}
