//! Text that users wrote: decoding it, pointing into it, and reporting mistakes in it.

pub(crate) mod arithmetic;
mod decode;
mod error;
pub(crate) mod input;
pub(crate) mod sexp;

use std::path::Path;
use std::sync::Arc;

pub use error::{Error, ErrorKind};
pub(crate) use error::{Result, Warning, one_of};

/// A named text: a program, a rule file or a cost file. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Source(Arc<Named>);

#[derive(Debug)]
struct Named {
    name: String,
    text: String,
}

/// A range of bytes in a [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

/// A span together with the text that it lies in.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub source: Source,
    pub span: Span,
}

impl Source {
    /// A text held in memory. Messages use `name`, and its extension picks a program's language.
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Source {
        let text: String = text.into();
        let text: String = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text };
        Source(Arc::new(Named { name: name.into(), text }))
    }

    /// Reads a text file of at most 64 MiB: UTF-8, UTF-16, UTF-32 with a byte-order mark, or else Windows-1252.
    pub fn read(path: impl AsRef<Path>) -> Result<Source> {
        input::read_file(path.as_ref(), input::TEXT_LIMIT).and_then(|(name, bytes)| Source::decode(name, &bytes))
    }

    /// [`Source::read`] for a path on the command line, where `-` is standard input.
    pub(crate) fn read_given(path: impl AsRef<Path>) -> Result<Source> {
        input::read(path.as_ref(), input::TEXT_LIMIT).and_then(|(name, bytes)| Source::decode(name, &bytes))
    }

    pub(crate) fn decode(name: String, bytes: &[u8]) -> Result<Source> {
        decode::decode(name, bytes)
    }

    /// The name that messages use.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The decoded text, with `\n` line ends.
    pub fn text(&self) -> &str {
        &self.0.text
    }

    pub(crate) fn at(&self, span: Span) -> Location {
        Location { source: self.clone(), span }
    }

    /// A mistake in this text.
    pub(crate) fn error(&self, span: Span, message: impl Into<String>) -> Error {
        Error::input(message).at(self.at(span))
    }
}

impl Span {
    pub fn new(start: usize, end: usize) -> Span {
        Span { start, end }
    }
}

impl Location {
    /// The line and the column, both from 1.
    pub fn line_and_column(&self) -> (usize, usize) {
        let text: &str = self.source.text();
        let before: &str = &text[..text.floor_char_boundary(self.span.start)];
        let line_start: usize = before.rfind('\n').map_or(0, |at| at + 1);
        (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (line, column) = self.line_and_column();
        write!(f, "{}:{line}:{column}", self.source.name())
    }
}
