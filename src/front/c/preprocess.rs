//! Preprocesses a file, parses what that gives, and maps positions in that back to the files.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use lang_c::ast::TranslationUnit;
use lang_c::driver::{Config, SyntaxError, parse_preprocessed};
use rustc_hash::FxHashMap;

use super::Settings;
use super::annotations::{Attribute, Pragma, take_attributes};
use super::cpp::{self, MAIN_FILE, line_span, line_starts};
use crate::source::{Error, Location, Result, Source, Span};

/// The deepest nesting of brackets.
const BRACKET_LIMIT: usize = 1_000;
/// The most operators and keywords that may be open at once. The parser recurses on each.
const CHAIN_LIMIT: usize = 20_000;
/// The most declarations of system headers that are left out because they do not parse.
const DROP_LIMIT: usize = 64;

/// A preprocessed text.
pub(super) struct Text {
    pub source: Source,
    text: String,
    /// For each line: where it starts, its file's position in `files`, and its number there.
    lines: Vec<(usize, usize, usize)>,
    files: Vec<String>,
    /// By file: whether it is a system header.
    is_system: Vec<bool>,
    /// Both are in the order of the text, and are blank in it.
    pub attributes: Vec<Attribute>,
    pub pragmas: Vec<Pragma>,
    unknown_attributes: OnceCell<Vec<String>>,
    /// The files that have been pointed into, with the start of each line.
    opened: RefCell<FxHashMap<usize, (Source, Vec<usize>)>>,
}

pub(super) fn parse(source: &Source, settings: &Settings) -> Result<(Text, TranslationUnit)> {
    let needs_cpp: bool = !settings.defines.is_empty()
        || ["#", "__", "_Pragma", "%:"].iter().any(|mark| source.text().contains(mark))
        || source.text().lines().any(|line| line.trim_end().ends_with('\\') || line.contains('\r'));
    let text: String = match without_comments(source.text()).filter(|_| !needs_cpp) {
        Some(text) => text,
        None => cpp::run(source, settings)?,
    };
    let mut text: Text = Text::new(source, text);
    text.trim_system_headers();
    text.check_depth()?;
    let mut dropped: usize = 0;
    loop {
        match parse_preprocessed(&Config::with_gcc(), text.text.clone()) {
            Ok(parsed) => return Ok((text, parsed.unit)),
            Err(cause) if dropped < DROP_LIMIT && text.drop_system_item(cause.offset) => dropped += 1,
            Err(cause) => return Err(text.syntax_error(&cause)),
        }
    }
}

/// The length of the string or character literal that `rest` starts with.
pub(super) fn literal_length(rest: &[u8]) -> usize {
    let mut length: usize = 1;
    while rest.get(length).is_some_and(|&byte| byte != rest[0] && byte != b'\n') {
        length += if rest[length] == b'\\' { 2 } else { 1 };
    }
    (length + 1).min(rest.len())
}

/// The text with blanks for its comments, unless one never ends.
fn without_comments(text: &str) -> Option<String> {
    let (mut bytes, mut at) = (text.as_bytes().to_vec(), 0);
    while at < bytes.len() {
        let length: usize = match bytes[at..] {
            [b'/', b'*', ..] => text[at + 2..].find("*/")? + 4,
            [b'/', b'/', ..] => text[at..].find('\n').unwrap_or(text.len() - at),
            [b'\x0b' | b'\x0c', ..] => 1,
            // A no-break space, as code from a web page has.
            [0xc2, 0xa0, ..] => 2,
            _ => {
                at += if matches!(bytes[at], b'"' | b'\'') { literal_length(&bytes[at..]) } else { 1 };
                continue;
            }
        };
        bytes[at..at + length].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
        at += length;
    }
    String::from_utf8(bytes).ok()
}

impl Text {
    /// Reads the line markers, and takes them, the pragmas and the attributes out of the text.
    fn new(source: &Source, raw: String) -> Text {
        let (mut text, mut lines, mut files) =
            (String::with_capacity(raw.len()), Vec::new(), vec![MAIN_FILE.to_owned()]);
        let (mut file, mut number, mut is_system) = (0, 1, vec![false]);
        let mut pragmas: Vec<Pragma> = Vec::new();
        for line in raw.lines() {
            let directive: Option<&str> = line.trim_start().strip_prefix('#');
            let marker = directive.and_then(|rest| {
                let (number, rest) = rest.trim_start().split_once(" \"")?;
                Some((number.parse::<usize>().ok()?, rest.rsplit_once('"')?))
            });
            if let Some((next, (name, flags))) = marker {
                file = files.iter().position(|other| other == name).unwrap_or(files.len());
                is_system.extend((file == files.len()).then(|| flags.contains('3')));
                files.extend((file == files.len()).then(|| name.to_owned()));
                number = next;
                continue;
            }
            if let Some(words) = directive.and_then(|rest| rest.trim_start().strip_prefix("pragma")) {
                pragmas.push(Pragma { offset: text.len(), line: (file, number), text: words.trim().to_owned() });
            } else if directive.is_none() && !line.trim().is_empty() {
                lines.push((text.len(), file, number));
                text.push_str(line);
                text.push('\n');
            }
            number += 1;
        }
        let (attributes, (unknown_attributes, opened)) = (take_attributes(&mut text), Default::default());
        Text { source: source.clone(), text, lines, files, is_system, attributes, pragmas, unknown_attributes, opened }
    }

    /// Each declaration or definition of the file's own scope, and where its body starts if it is a function.
    fn items(&self) -> Vec<(Range<usize>, Option<usize>)> {
        let (bytes, mut items) = (self.text.as_bytes(), Vec::new());
        let (mut start, mut at, mut depth, mut body): (usize, usize, usize, Option<usize>) = (0, 0, 0, None);
        while let Some(&byte) = bytes.get(at) {
            let head = || self.text[start..at].trim();
            match byte {
                b'"' | b'\'' => at += literal_length(&bytes[at..]) - 1,
                b'{' if depth == 0 && head().ends_with(')') && !head().starts_with("typedef") => {
                    (depth, body) = (1, Some(at));
                }
                b'(' | b'[' | b'{' => depth += 1,
                b')' | b']' | b'}' => depth = depth.saturating_sub(1),
                _ if start == at && byte.is_ascii_whitespace() => start += 1,
                _ => {}
            }
            at += 1;
            if depth == 0 && (byte == b';' || body.is_some()) {
                items.push((std::mem::replace(&mut start, at)..at, body.take()));
            }
        }
        items
    }

    fn is_from_system(&self, item: &Range<usize>) -> bool {
        [item.start, item.end - 1].iter().all(|&offset| self.is_system_at(offset))
    }

    pub fn is_system_at(&self, offset: usize) -> bool {
        self.is_system[self.line_of(offset).1]
    }

    /// Leaves out an item of the file's own scope, and its attributes.
    fn blank(&mut self, range: Range<usize>) {
        let line: usize = self.line_of(range.start).0;
        let is_own = |attribute: &Attribute| self.is_system_at(attribute.offset) || attribute.offset >= line;
        let end: usize = self.attributes.partition_point(|attribute| attribute.offset < range.end);
        let before: usize = self.text[..range.start].trim_ascii_end().len();
        let own = self.attributes[..end].iter().rev().take_while(|&one| one.offset >= before && is_own(one));
        self.attributes.drain(end - own.count()..end);
        self.text.replace_range(range.clone(), &" ".repeat(range.len()));
    }

    /// Leaves out the functions that system headers define. They are full of the compiler's own extensions.
    fn trim_system_headers(&mut self) {
        for (item, body) in if self.is_system.contains(&true) { self.items() } else { Vec::new() } {
            if body.is_some() && self.is_from_system(&item) {
                self.blank(item);
            }
        }
    }

    /// Leaves out the declaration around a position, if it comes from a system header.
    fn drop_system_item(&mut self, offset: usize) -> bool {
        let item = self
            .items()
            .into_iter()
            .map(|(item, _)| item)
            .find(|item| item.contains(&offset) && self.is_from_system(item));
        item.map(|item| self.blank(item)).is_some()
    }

    fn line_of(&self, offset: usize) -> (usize, usize, usize) {
        let after: usize = self.lines.partition_point(|line| line.0 <= offset);
        after.checked_sub(1).map_or((0, 0, 1), |at| self.lines[at])
    }

    /// Whether this position comes from the file itself, and not from a header.
    pub fn is_own(&self, offset: usize) -> bool {
        self.line_of(offset).1 == 0
    }

    /// A piece of the text with the blanks on either side of it.
    fn widened(&self, span: lang_c::span::Span) -> Range<usize> {
        let bytes: &[u8] = self.text.as_bytes();
        bytes[..span.start].trim_ascii_end().len()..bytes.len() - bytes[span.end..].trim_ascii_start().len()
    }

    /// A piece of the text without its first and its last character, so that it touches nothing outside.
    pub fn inside(&self, span: lang_c::span::Span) -> lang_c::span::Span {
        let last: usize = self.text.as_bytes()[..span.end].trim_ascii_end().len().saturating_sub(1);
        lang_c::span::Span::span((span.start + 1).min(last), last)
    }

    /// The attributes inside a piece of the text, and those that touch it.
    pub fn attributes_around(&self, span: lang_c::span::Span) -> &[Attribute] {
        let Range { start, end } = self.widened(span);
        let [from, to] = [start, end].map(|bound| self.attributes.partition_point(|one| one.offset < bound));
        &self.attributes[from..to]
    }

    /// The pragmas inside a piece of the text, and those that touch it.
    pub fn pragmas_around(&self, span: lang_c::span::Span) -> &[Pragma] {
        let Range { start, end } = self.widened(span);
        let [from, to] = [start, end + 1].map(|bound| self.pragmas.partition_point(|one| one.offset < bound));
        &self.pragmas[from..to]
    }

    /// Whether the system's compiler has an attribute of this name.
    pub fn compiler_knows(&self, name: &str) -> bool {
        let names = || self.attributes.iter().map(|attribute| attribute.name.as_str()).collect::<BTreeSet<&str>>();
        let unknown: &Vec<String> =
            self.unknown_attributes.get_or_init(|| cpp::unknown_attributes(names().into_iter()));
        !unknown.iter().any(|other| other == name)
    }

    /// A line of a file, without its indentation.
    fn line(&self, file: usize, number: usize) -> (Source, Span) {
        let mut opened = self.opened.borrow_mut();
        let (source, starts) = opened.entry(file).or_insert_with(|| {
            let name: &str = &self.files[file];
            let source: Source = match file {
                0 => self.source.clone(),
                _ if Path::new(name).is_file() => Source::read(name).unwrap_or_else(|_| Source::new(name, "")),
                _ => Source::new(name, ""),
            };
            let starts: Vec<usize> = line_starts(source.text());
            (source, starts)
        });
        (source.clone(), line_span(source, starts, number))
    }

    pub fn locate_pragma(&self, pragma: &Pragma) -> Location {
        let (source, line) = self.line(pragma.line.0, pragma.line.1);
        source.at(line)
    }

    pub fn locate_attribute(&self, attribute: &Attribute) -> Location {
        let (_, file, number) = self.line_of(attribute.offset);
        let (source, line) = self.line(file, number);
        let at: Option<usize> = source.text()[line.start..line.end].find(&attribute.name);
        source.at(at.map_or(line, |at| Span::new(line.start + at, line.start + at + attribute.name.len())))
    }

    /// Where a piece of the preprocessed text stands in its file. What a macro made is known only by its line.
    pub fn locate(&self, span: lang_c::span::Span) -> Location {
        const NEAR: usize = 400;
        let from: usize = self.text.floor_char_boundary(span.start.min(self.text.trim_end().len()));
        let (start, file, number) = self.line_of(from);
        let (source, line) = self.line(file, number);
        let piece: &str = &self.text[from..self.text.floor_char_boundary(span.end.clamp(from, from + NEAR))];
        let piece: &str = piece.lines().next().unwrap_or_default().trim_end();
        let word: &str = piece.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or_default();
        let find = |text: &str| {
            let earlier: usize = self.text[start..from].matches(text).count();
            let (at, _) = source.text()[line.start..line.end].match_indices(text).nth(earlier)?;
            Some(Span::new(line.start + at, line.start + at + text.len()))
        };
        let is_near: bool = from - start < NEAR && line.end - line.start < 4 * NEAR;
        source.at([piece, word].into_iter().filter(|text| is_near && !text.is_empty()).find_map(find).unwrap_or(line))
    }

    fn error_at(&self, offset: usize, length: usize, message: String) -> Error {
        Error::input(message).at(self.locate(lang_c::span::Span::span(offset, offset + length)))
    }

    fn syntax_error(&self, cause: &SyntaxError) -> Error {
        let rest: &str = self.text.get(cause.offset..).unwrap_or_default();
        let word: usize = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        let found: &str = &rest[..word.max(rest.chars().next().map_or(0, char::len_utf8))];
        let closer = [";", ")", "]", "}"].into_iter().find(|closer| cause.expected.contains(closer));
        let message: String = match found.trim() {
            "" => "the file ends too early".to_owned(),
            _ => format!("this is not valid C: `{found}` cannot stand here"),
        };
        let error: Error = self.error_at(cause.offset, found.len(), message);
        match closer {
            Some(closer) => error.help(format!("a `{closer}` may be missing before it, or a type's header")),
            None => error,
        }
    }

    fn check_depth(&self) -> Result<()> {
        let bytes: &[u8] = self.text.as_bytes();
        // How long the chain was at each open bracket.
        let (mut open, mut chain, mut at): (Vec<(usize, u8)>, usize, usize) = (Vec::new(), 0, 0);
        while let Some(&byte) = bytes.get(at) {
            let ends = || !self.text[at + 1..].trim_start().starts_with("else");
            match byte {
                b'"' | b'\'' => at += literal_length(&bytes[at..]) - 1,
                b'(' | b'[' | b'{' => open.push((chain + 1, byte)),
                b')' | b']' => chain = open.pop().map_or(0, |(before, _)| before),
                b'}' => chain = open.pop().filter(|_| !ends()).or(open.last().copied()).map_or(0, |(before, _)| before),
                b';' if open.last().is_some_and(|(_, bracket)| *bracket == b'(') => {}
                b';' | b',' if ends() => chain = open.last().map_or(0, |(before, _)| *before),
                b'd' | b's' if bytes[at..].starts_with(b"do ") || bytes[at..].starts_with(b"sizeof") => chain += 1,
                _ => chain += usize::from(byte.is_ascii_punctuation() && !matches!(byte, b'_' | b'.')),
            }
            if open.len() > BRACKET_LIMIT {
                return Err(self.error_at(at, 1, format!("brackets are nested past the limit of {BRACKET_LIMIT}")));
            } else if chain > CHAIN_LIMIT {
                return Err(self.error_at(
                    at,
                    1,
                    format!("this statement is past the limit of {CHAIN_LIMIT} operators"),
                ));
            }
            at += 1;
        }
        Ok(())
    }
}
