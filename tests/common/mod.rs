//! What the integration tests share. Each uses a part of it.

#![allow(unused)]

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

/// A scratch folder in which the `saturate` command runs.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self, name: &str, text: &str) -> PathBuf {
        std::fs::write(self.path().join(name), text).unwrap();
        self.path().join(name)
    }

    /// Runs a command line, split at spaces.
    pub fn call(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_saturate"));
        let output = command.args(line.split_whitespace()).current_dir(self.path()).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(0..=2)) && !stderr.contains("panicked"), "{line}\n{stderr}");
        output
    }

    /// Asserts that a line for the shell ends with `status`, and that its two outputs have each of `words`.
    pub fn shell(&self, line: &str, status: i32, words: &[&str]) {
        let script = format!("exec 2>&1; saturate() {{ \"$0\" \"$@\"; }}; {line}");
        let mut command = Command::new("sh");
        let output =
            command.args(["-c", &script, env!("CARGO_BIN_EXE_saturate")]).current_dir(self.path()).output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        assert_eq!(output.status.code(), Some(status), "{line}\n{printed}");
        assert!(words.iter().all(|word| printed.contains(word)), "{line}: expected {words:?} in\n{printed}");
    }

    pub fn text(&self, line: &str) -> String {
        let output = self.call(line);
        assert!(output.status.success(), "{line}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    /// Asserts that a command ends with `status`, and that its message has each of `words`.
    pub fn refuses(&self, line: &str, status: i32, words: &[&str]) {
        let output = self.call(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{line}\n{message}");
        assert!(words.iter().all(|word| message.contains(word)), "{line}: expected {words:?} in\n{message}");
    }
}
