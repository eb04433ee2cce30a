//! Attributes and pragmas. They are taken out of the text before it is parsed, and found again by position.
//!
//! The parser takes attributes in fewer places than gcc does, and pragmas in none. In one list, none can be overlooked.

use std::ops::Range;

use super::preprocess::literal_length;

/// One entry of an `__attribute__((...))`.
pub(super) struct Attribute {
    /// Where its name stood in the preprocessed text.
    pub offset: usize,
    /// Without the underscores of `__packed__`.
    pub name: String,
    /// The text inside its parentheses.
    pub arguments: String,
}

pub(super) struct Pragma {
    /// Where the text after it starts.
    pub offset: usize,
    /// The file's number, and the line there.
    pub line: (usize, usize),
    /// What follows `#pragma`.
    pub text: String,
}

/// A name and the text inside the parentheses after it, as in `private(i, j)`.
#[derive(Clone, Copy)]
pub(super) struct Clause<'t> {
    pub offset: usize,
    pub name: &'t str,
    pub arguments: &'t str,
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$')
}

/// The length of the name, number or literal that `rest` starts with, or else 1.
fn token_length(rest: &[u8]) -> usize {
    match rest[0] {
        b'"' | b'\'' => literal_length(rest),
        _ => rest.iter().take_while(|&&byte| is_in_name(byte)).count().max(1),
    }
}

/// What lies inside the parentheses that come next from `start` on, if they do and are closed.
fn parenthesized(bytes: &[u8], start: usize) -> Option<Range<usize>> {
    let open: usize = bytes.len() - bytes[start..].trim_ascii_start().len();
    let (mut at, mut depth): (usize, usize) = (open + 1, usize::from(bytes.get(open) == Some(&b'(')));
    while depth > 0 {
        match bytes.get(at)? {
            b'(' => depth += 1,
            b')' if depth == 1 => return Some(open + 1..at),
            b')' => depth -= 1,
            _ => {}
        }
        at += token_length(&bytes[at..]);
    }
    None
}

/// The names of a text that are outside parentheses and literals, each with its arguments.
pub(super) fn clauses(text: &str) -> Vec<Clause<'_>> {
    let (bytes, mut found, mut at) = (text.as_bytes(), Vec::new(), 0);
    while at < bytes.len() {
        let offset: usize = at;
        at += token_length(&bytes[at..]);
        if is_in_name(bytes[offset]) {
            let inside: Option<Range<usize>> = parenthesized(bytes, at);
            found.push(Clause { offset, name: &text[offset..at], arguments: &text[inside.clone().unwrap_or(0..0)] });
            at = inside.map_or(at, |inside| inside.end + 1);
        }
    }
    found
}

/// Blanks the attributes of a text, and gives them in order. One that is malformed is left for the parser to report.
pub(super) fn take_attributes(text: &mut String) -> Vec<Attribute> {
    let (mut found, mut at): (Vec<Attribute>, usize) = (Vec::new(), 0);
    while at < text.len() {
        let (bytes, start): (&[u8], usize) = (text.as_bytes(), at);
        at += token_length(&bytes[at..]);
        if !matches!(&bytes[start..at], b"__attribute__" | b"__attribute") {
            continue;
        }
        let Some(outer) = parenthesized(bytes, at) else { break };
        let Some(list) = parenthesized(bytes, outer.start) else { break };
        found.extend(clauses(&text[list.clone()]).into_iter().map(|Clause { offset, name, arguments }| Attribute {
            offset: list.start + offset,
            name: name.strip_prefix("__").and_then(|name| name.strip_suffix("__")).unwrap_or(name).to_owned(),
            arguments: arguments.to_owned(),
        }));
        at = outer.end + 1;
        text.replace_range(start..at, &" ".repeat(at - start));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_leave_blanks_and_literals_stay() {
        let original = "int __attribute__ ((__hot__, section(\"a)\"))) f(char c[sizeof \"__attribute__((x))\"]);";
        let mut text = original.to_owned();
        let found = take_attributes(&mut text);
        let found: Vec<_> = found.iter().map(|one| (one.offset, one.name.as_str(), one.arguments.as_str())).collect();
        assert_eq!(found, [(20, "hot", ""), (29, "section", "\"a)\"")]);
        assert_eq!(text, format!("int {}{}", " ".repeat(40), &original[44..]));
    }
}
