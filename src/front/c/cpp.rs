//! Runs the system's C preprocessor, within limits: a few lines of macros can ask for any amount of work.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::Settings;
use crate::source::{Error, Result, Source, Span};

/// What the preprocessor calls the text that it is handed.
pub(super) const MAIN_FILE: &str = "<stdin>";
/// The most bytes that headers and macros may add to a file.
const GROWTH_LIMIT: usize = 16 << 20;
/// The most seconds of CPU time, and bytes of memory, that the preprocessor gets.
const TIME_LIMIT: libc::rlim_t = 20;
const MEMORY_LIMIT: libc::rlim_t = 2 << 30;

pub(super) fn run(source: &Source, settings: &Settings) -> Result<String> {
    let limit: usize = source.text().len() + GROWTH_LIMIT;
    let (text, complaints): (String, Option<String>) = output(source, settings, limit).map_err(|cause| {
        Error::io("run", "the C preprocessor `cc`", &cause)
            .help("a .c file with directives needs a C compiler installed")
    })?;
    if text.len() > limit {
        let name: &str = source.name();
        return Err(Error::input(format!(
            "headers and macros add more to {name} than the limit of {} MiB",
            GROWTH_LIMIT >> 20
        )));
    } else if let Some(header) = wide_header(&text) {
        return Err(Error::input(format!(
            "the header {header} is UTF-16 or UTF-32, which the C preprocessor cannot read"
        ))
        .help("save it as UTF-8"));
    }
    complaints.map_or(Ok(text), |complaints| Err(failure(source, &complaints)))
}

/// Those of these attributes that the compiler does not know. If it cannot be asked, none.
pub(super) fn unknown_attributes<'n>(names: impl Iterator<Item = &'n str>) -> Vec<String> {
    let questions: String =
        names.map(|name| format!("#if !__has_attribute(__{name}__)\n\"{name}\"\n#endif\n")).collect();
    let answers: String = run(&Source::new("attributes.c", questions), &Settings::default()).unwrap_or_default();
    answers.lines().filter_map(|line| Some(line.strip_prefix('"')?.strip_suffix('"')?.to_owned())).collect()
}

/// What the preprocessor writes, up to a little past `limit`, and its complaints if it fails.
fn output(source: &Source, settings: &Settings, limit: usize) -> io::Result<(String, Option<String>)> {
    // Quoted names are looked for in the working folder first, so the text goes in as a file of an empty one.
    let empty: tempfile::TempDir = tempfile::tempdir()?;
    let [copy, log]: [PathBuf; 2] = ["input", "complaints"].map(|name| empty.path().join(name));
    // Code from a web page has no-break spaces.
    writeln!(File::create(&copy)?, "#line 1 \"{MAIN_FILE}\"\n{}", source.text().replace('\u{a0}', " "))?;
    let mut command: Command = command(source, settings);
    let mut child: Child =
        command.arg(&copy).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(File::create(&log)?).spawn()?;
    let mut text: Vec<u8> = Vec::new();
    // Closing the pipe stops a preprocessor that has more to write.
    let read = child.stdout.take().map(|pipe| pipe.take(limit as u64 + 1).read_to_end(&mut text));
    let has_failed: bool = !child.wait()?.success();
    read.transpose()?;
    let lossy = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok((lossy(&text), has_failed.then(|| std::fs::read(&log)).transpose()?.as_deref().map(lossy)))
}

fn command(source: &Source, settings: &Settings) -> Command {
    let folder: &Path =
        Path::new(source.name()).parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut command: Command = Command::new("cc");
    command.args(["-E", "-w", "-x", "c", "-fdiagnostics-color=never", "-iquote"]).arg(folder).env("LC_ALL", "C");
    for include in &settings.includes {
        command.arg("-I").arg(include);
    }
    for define in &settings.defines {
        command.arg("-D").arg(define);
    }
    let confine = || {
        for (resource, most) in
            [(libc::RLIMIT_CPU, TIME_LIMIT), (libc::RLIMIT_AS, MEMORY_LIMIT), (libc::RLIMIT_CORE, 0)]
        {
            let mut limit: libc::rlimit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
            // SAFETY: both calls are given a valid `rlimit`.
            unsafe {
                if libc::getrlimit(resource, &mut limit) == 0 {
                    libc::setrlimit(resource, &libc::rlimit { rlim_cur: limit.rlim_cur.min(most), ..limit });
                }
            }
        }
        Ok(())
    };
    // SAFETY: between the fork and the exec, `confine` only makes system calls.
    unsafe { command.pre_exec(confine) };
    command
}

/// A header of the user's own that the output names, and that has zeros among its first bytes.
fn wide_header(text: &str) -> Option<&str> {
    let is_wide = |name: &&str| {
        let mut start: [u8; 4] = [1; 4];
        Path::new(name).is_file()
            && File::open(name).and_then(|mut file| file.read(&mut start)).is_ok()
            && start.contains(&0)
    };
    text.lines().filter_map(|line| line.strip_prefix("# 1 \"")?.strip_suffix("\" 1")).find(is_wide)
}

fn failure(source: &Source, report: &str) -> Error {
    if ["out of memory", "memory exhausted", "CPU time limit"].iter().any(|sign| report.contains(sign)) {
        let (name, memory) = (source.name(), MEMORY_LIMIT >> 30);
        return Error::input(format!("the macros of {name} are past the limit of {TIME_LIMIT} s and {memory} GiB"));
    }
    let line: &str = report.lines().find(|line| line.contains("error: ")).unwrap_or(report.trim());
    let (place, cause) = line.split_once("error: ").unwrap_or(("", line));
    let mut error: Error = Error::input(format!("the C preprocessor stops: {cause}"));
    if cause.contains("No such file") || cause.contains("not found") {
        error = error.help("`-I FOLDER` adds a folder to look for headers in");
    }
    let mut parts = place.split(':');
    let file: Option<Source> =
        parts.next().and_then(|name| if name == MAIN_FILE { Some(source.clone()) } else { Source::read(name).ok() });
    match file.zip(parts.next().and_then(|line| line.parse::<usize>().ok())) {
        Some((file, line)) => error.at(file.at(line_span(&file, &line_starts(file.text()), line))),
        None => error,
    }
}

pub(super) fn line_starts(text: &str) -> Vec<usize> {
    std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect()
}

/// A line, counted from 1, without its indentation.
pub(super) fn line_span(source: &Source, starts: &[usize], line: usize) -> Span {
    let start: usize = starts[line.clamp(1, starts.len()) - 1];
    let end: usize = starts.get(line.max(1)).map_or(source.text().len(), |next| next - 1);
    Span::new(end - source.text()[start..end].trim_start().len(), end)
}
