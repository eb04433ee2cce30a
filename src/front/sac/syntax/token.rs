//! Splits a text into the tokens of the C preprocessor. Comments and line continuations end here.

use std::borrow::Cow;

use crate::source::{Result, Source, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Word,
    Number,
    /// In double quotes.
    Text,
    /// In single quotes.
    Character,
    /// Punctuation, or any character that starts nothing else.
    Mark,
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub class: Class,
    pub text: Cow<'a, str>,
    /// A token from the body of a macro has the span of the macro's use.
    pub span: Span,
    pub starts_line: bool,
    /// A macro's name inside its own expansion, which never expands again.
    pub spent: bool,
}

impl Token<'_> {
    pub fn is(&self, text: &str) -> bool {
        self.text == text
    }
}

pub(super) fn scan(source: &Source) -> Result<Vec<Token<'_>>> {
    let text: &str = source.text();
    let mut tokens: Vec<Token> = Vec::with_capacity(text.len() / 4);
    let mut starts_line: bool = true;
    let mut at: usize = 0;
    while let Some(first) = text[at..].chars().next() {
        let rest: &str = &text[at..];
        at += if first.is_whitespace() || first == '\u{feff}' {
            starts_line |= first == '\n';
            first.len_utf8()
        } else if let Some(length) = continuation(rest) {
            length
        } else if rest.starts_with("//") {
            rest.match_indices('\n').find(|&(end, _)| !rest[..end].ends_with('\\')).map_or(rest.len(), |(end, _)| end)
        } else if let Some(comment) = rest.strip_prefix("/*") {
            let unclosed = || source.error(Span::new(at, at + 2), "this comment has no closing `*/`");
            comment.find("*/").ok_or_else(unclosed)? + 4
        } else {
            let (class, length) = measure(rest);
            let span: Span = Span::new(at, at + length);
            tokens.push(Token { class, text: Cow::Borrowed(&rest[..length]), span, starts_line, spent: false });
            starts_line = false;
            length
        };
    }
    Ok(tokens)
}

/// The length of a backslash with the end of its line.
fn continuation(text: &str) -> Option<usize> {
    let rest: &str = text.strip_prefix('\\')?.trim_start_matches([' ', '\t']).strip_prefix('\n')?;
    Some(text.len() - rest.len())
}

/// The class and the length of the token that starts `text`, which is not empty.
pub(super) fn measure(text: &str) -> (Class, usize) {
    let bytes: &[u8] = text.as_bytes();
    let in_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
    let until = |goes_on: &dyn Fn(usize) -> bool| (1..bytes.len()).find(|&at| !goes_on(at)).unwrap_or(bytes.len());
    match bytes {
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let exponent: u8 = if matches!(bytes, [b'0', b'x' | b'X', ..]) { b'p' } else { b'e' };
            let is_sign =
                |at: usize| matches!(bytes[at], b'+' | b'-') && bytes[at - 1].to_ascii_lowercase() == exponent;
            (Class::Number, until(&|at| in_word(bytes[at]) || bytes[at] == b'.' || is_sign(at)))
        }
        [first, ..] if in_word(*first) => (Class::Word, until(&|at| in_word(bytes[at]))),
        [b'"', ..] => quoted(bytes).map_or((Class::Mark, 1), |length| (Class::Text, length)),
        [b'\'', ..] => quoted(bytes).map_or((Class::Mark, 1), |length| (Class::Character, length)),
        [b'.', b'.', b'.', ..] | [b'+', b'+', b'^', ..] | [b'<', b'<', b'=', ..] | [b'>', b'>', b'=', ..] => {
            (Class::Mark, 3)
        }
        [first @ (b'+' | b'-' | b'&' | b'|' | b'<' | b'>' | b':' | b'#'), second, ..] if first == second => {
            (Class::Mark, 2)
        }
        [b'+' | b'-' | b'*' | b'/' | b'%' | b'&' | b'|' | b'^' | b'<' | b'>' | b'=' | b'!', b'=', ..]
        | [b'-', b'>', ..] => (Class::Mark, 2),
        _ => (Class::Mark, text.ceil_char_boundary(1)),
    }
}

/// The length up to the closing quote, if the line has one.
fn quoted(bytes: &[u8]) -> Option<usize> {
    let mut at: usize = 1;
    loop {
        match *bytes.get(at)? {
            b'\n' => return None,
            b'\\' => at += 2,
            byte if byte == bytes[0] => return Some(at + 1),
            _ => at += 1,
        }
    }
}
