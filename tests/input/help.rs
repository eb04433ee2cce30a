//! The command explains itself.

use crate::common::Folder;

#[test]
fn every_command_has_examples_whose_flags_exist() {
    let folder = Folder::new();
    let commands = "run,opt,build,corpus,compare,calibrate,extract,explain,rules list,rules check,completions";
    for command in commands.split(',') {
        let help = folder.text(&format!("{command} --help"));
        let (flags, examples) = help.split_once("Examples:").expect(command);
        let start = format!("saturate {command}");
        for example in examples.trim().lines() {
            let (_, rest) = example.split_once(&start).expect(example);
            assert!(
                rest.split(' ').filter(|word| word.starts_with("--")).all(|flag| flags.contains(flag)),
                "{example}"
            );
        }
    }
}

#[test]
fn version_and_completions() {
    let folder = Folder::new();
    assert_eq!(folder.text("--version"), format!("saturate {}\n", env!("CARGO_PKG_VERSION")));
    for shell in ["bash", "zsh", "fish"] {
        assert!(folder.text(&format!("completions {shell}")).contains("no-default-rules"));
    }
}
