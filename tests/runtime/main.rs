//! Objects and `run` among what surrounds them: the floating-point environment, the system's libraries and `fork(2)`.

#[path = "../common/mod.rs"]
mod common;

mod blas;
mod environment;
mod exceptions;
mod libm;
mod memory;
mod processes;
mod promises;

use std::process::Command;

use common::Folder;

const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
const HEADERS: [&str; 10] =
    ["assert", "fenv", "math", "stdio", "stdlib", "string", "sys/mman", "sys/wait", "unistd", "xmmintrin"];

/// What a script that must succeed prints.
fn shell(folder: &Folder, script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).current_dir(folder.path()).output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{script}\n{}\n{printed}{errors}", output.status);
    printed
}

/// Runs `saturate build` with these words, and gives the object and its flags for the linker.
fn build(folder: &Folder, words: &str) -> String {
    let report = folder.json(&format!("build {words}"));
    let flags = std::iter::once(&report["output"]).chain(report["link"].as_array().unwrap());
    flags.map(|flag| flag.as_str().unwrap()).collect::<Vec<&str>>().join(" ")
}

/// What a C program prints. It has the usual headers, and links with `inputs`.
fn printed(folder: &Folder, program: &str, inputs: &str) -> String {
    let includes: String = HEADERS.map(|header| format!("#include <{header}.h>\n")).concat();
    folder.file("main.c", &format!("#define _GNU_SOURCE\n{includes}{program}\n"));
    shell(folder, &format!("cc -O0 -ffp-contract=off -w main.c {inputs} -lm -o main; OMP_NUM_THREADS=2 ./main"))
}
