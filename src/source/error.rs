//! The one error type, and how it is shown.

use std::fmt;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::Location;
use super::decode::lookalike;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Whose fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file, an argument or an option cannot be used.
    Input,
    /// The input is well formed, but needs a feature that is stated as unsupported.
    Unsupported,
    /// The program failed as it ran, or a check failed.
    Failed,
    /// The reference interpreter used up the steps that it was given.
    Budget,
}

/// What went wrong, and where. `Display` gives the cause, the position and the source line.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    location: Option<Location>,
    help: Option<String>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error(Box::new(Details { kind, message: message.into(), location: None, help: None }))
    }

    pub(crate) fn input(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Input, message)
    }

    pub(crate) fn failed(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Failed, message)
    }

    /// A mistake that one stage finds in the work of another.
    pub(crate) fn internal(what: impl fmt::Display) -> Error {
        Error::failed(format!("internal error: {what}")).help("this is a bug in saturate, not in the program")
    }

    /// A failed attempt to `verb` the file `name`.
    pub(crate) fn io(verb: &str, name: &str, cause: &std::io::Error) -> Error {
        let cause: String = cause.to_string();
        let plain: &str = cause.split(" (os error").next().unwrap_or_default();
        Error::input(format!("cannot {verb} {name}: {}", plain.to_lowercase()))
    }

    pub(crate) fn at(mut self, location: Location) -> Error {
        self.0.location = Some(location);
        self
    }

    pub(crate) fn help(mut self, help: impl Into<String>) -> Error {
        self.0.help = Some(help.into());
        self
    }

    /// Marks a refusal as one of a stated unsupported feature.
    pub(crate) fn unsupported(mut self) -> Error {
        self.0.kind = ErrorKind::Unsupported;
        self
    }

    /// Adds "did you mean" if one of `known` is close to `word`.
    pub(crate) fn suggest<S: AsRef<str>>(self, word: &str, known: impl IntoIterator<Item = S>) -> Error {
        match near_miss(word, known) {
            Some(near) => self.help(format!("did you mean `{near}`?")),
            None => self,
        }
    }

    /// Whose fault it is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The position and the cause on one line.
    pub fn brief(&self) -> String {
        match &self.0.location {
            Some(location) => format!("{location}: {}", self.0.message),
            None => self.0.message.clone(),
        }
    }
}

/// A doubt about input that is used all the same. It is shown as an error is.
#[derive(Clone, Debug)]
pub(crate) struct Warning(pub Error);

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.show(Level::WARNING, f)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.show(Level::ERROR, f)
    }
}

impl Error {
    fn show(&self, level: Level<'_>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { message, location, help, .. } = &*self.0;
        let mut group = annotate_snippets::Group::with_title(level.primary_title(message.as_str()));
        if let Some(Location { source, span }) = location {
            // Only the span's first line is shown: a form may be as long as the file.
            let text: &str = source.text();
            let start: usize = text.floor_char_boundary(span.start);
            let line_end: usize = text[start..].find('\n').map_or(text.len(), |length| start + length);
            let end: usize = text.floor_char_boundary(span.end.min(start + 80).clamp(start, line_end));
            let mark = AnnotationKind::Primary.span(start..end);
            group = group.element(Snippet::source(text).path(source.name()).annotation(mark));
            let marked: &str = &text[start..text.ceil_char_boundary(end.max(start + 1))];
            group = group.elements(marked.chars().find_map(lookalike).map(|advice| Level::NOTE.message(advice)));
        }
        if let Some(help) = help {
            group = group.element(Level::HELP.message(help.as_str()));
        }
        f.write_str(&Renderer::plain().render(&[group]))
    }
}

impl std::error::Error for Error {}

/// The member of `known` that `word` is most likely a slip for. Letter case counts for nothing.
fn near_miss<S: AsRef<str>>(word: &str, known: impl IntoIterator<Item = S>) -> Option<String> {
    let word: String = word.to_lowercase();
    let allowed: usize = word.chars().count().div_ceil(3).min(3);
    let distance = |other: &S| strsim::osa_distance(&word, &other.as_ref().to_lowercase());
    let near = known.into_iter().map(|other| (distance(&other), other)).filter(|(distance, _)| *distance <= allowed);
    near.min_by_key(|(distance, _)| *distance).map(|(_, other)| other.as_ref().to_owned())
}

/// "`a`, `b` or `c`".
pub(crate) fn one_of<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    let quoted: Vec<String> = words.into_iter().map(|word| format!("`{}`", word.as_ref())).collect();
    match quoted.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => quoted.concat(),
    }
}
