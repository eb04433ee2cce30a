//! The parser's state, and how it reads tokens and types.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::ast::{Axis, Base, Pattern, Slot};
use super::token::{Class, Token};
use super::{SCALARS, literal, scalar_named};
use crate::ir::RANK_LIMIT;
use crate::source::sexp::NESTING_LIMIT;
use crate::source::{Error, Result, Source, Span};

const KEYWORDS: [&str; 11] =
    ["if", "else", "for", "while", "do", "return", "with", "true", "false", "struct", "typedef"];

pub(super) struct Parser<'t> {
    pub source: &'t Source,
    pub tokens: &'t [Token<'t>],
    pub at: usize,
    end: Token<'t>,
    pub depth: usize,
    /// How many loop statements are open.
    pub loops: usize,
    /// A `|` ends the expression, as it does in the body of set notation.
    pub bar_ends: bool,
    /// The position of each defined type.
    pub types: FxHashMap<&'t str, usize>,
    /// The variables of the function that is being read.
    pub variables: Vec<String>,
    pub slots: FxHashMap<&'t str, Slot>,
    pub results: Vec<Slot>,
}

impl<'t> Parser<'t> {
    pub fn new(source: &'t Source, tokens: &'t [Token<'t>]) -> Parser<'t> {
        let span: Span = tokens.last().map_or(Span::default(), |last| last.span);
        Parser {
            source,
            tokens,
            at: 0,
            end: Token { class: Class::End, text: Cow::Borrowed(""), span, starts_line: false, spent: false },
            depth: 0,
            loops: 0,
            bar_ends: false,
            types: FxHashMap::default(),
            variables: Vec::new(),
            slots: FxHashMap::default(),
            results: Vec::new(),
        }
    }

    pub fn peek(&self, ahead: usize) -> &Token<'t> {
        self.tokens.get(self.at + ahead).unwrap_or(&self.end)
    }

    /// The text of a token, which is empty at the end.
    pub fn text(&self, ahead: usize) -> &'t str {
        self.tokens.get(self.at + ahead).map_or("", |token| &token.text)
    }

    pub fn span(&self) -> Span {
        self.peek(0).span
    }

    /// From `start` to the last token read.
    pub fn since(&self, start: Span) -> Span {
        Span::new(start.start, self.tokens[self.at - 1].span.end.max(start.end))
    }

    pub fn advance(&mut self) -> &'t str {
        self.at += 1;
        self.tokens.get(self.at - 1).map_or("", |token| &token.text)
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let found: bool = self.text(0) == text;
        self.at += usize::from(found);
        found
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.eat(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    pub fn end(&self) -> Result<()> {
        if self.peek(0).class == Class::End { Ok(()) } else { Err(self.expected("nothing more")) }
    }

    pub fn expected(&self, what: &str) -> Error {
        let message: String = match self.peek(0).class {
            Class::End => format!("expected {what}, but the text ends here"),
            _ => format!("expected {what}, not `{}`", self.text(0)),
        };
        self.source.error(self.span(), message)
    }

    /// Refuses a feature at the next token.
    pub fn unsupported(&self, feature: &str) -> Error {
        self.source.error(self.span(), format!("{feature} is not supported")).unsupported()
    }

    pub fn is_name(&self, ahead: usize) -> bool {
        self.peek(ahead).class == Class::Word && !KEYWORDS.contains(&self.text(ahead))
    }

    pub fn name(&mut self) -> Result<&'t str> {
        if self.is_name(0) { Ok(self.advance()) } else { Err(self.expected("a name")) }
    }

    pub fn variable(&mut self) -> Result<Slot> {
        let name: &str = self.name()?;
        if let Some(&slot) = self.slots.get(name) {
            return Ok(slot);
        }
        self.slots.insert(name, self.variables.len());
        Ok(self.hidden_variable(name))
    }

    /// A variable that no name in the text refers to.
    pub fn hidden_variable(&mut self, name: &str) -> Slot {
        self.variables.push(name.to_owned());
        self.variables.len() - 1
    }

    /// Goes one level deeper. The caller sets `depth` back.
    pub fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > NESTING_LIMIT {
            return Err(self.source.error(self.span(), format!("nesting is past the limit of {NESTING_LIMIT} levels")));
        }
        Ok(())
    }

    /// Items between commas, up to and with `close`.
    pub fn list<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let bar_ends: bool = std::mem::replace(&mut self.bar_ends, false);
        let mut items: Vec<T> = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(",") && self.text(0) != close {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
        }
        self.bar_ends = bar_ends;
        Ok(items)
    }

    /// How far ahead the type ends that starts `ahead`, if one does.
    pub fn type_ends(&self, ahead: usize) -> Option<usize> {
        let word: &str = self.text(ahead);
        let after: usize = match word {
            "struct" => ahead + 2,
            "char" | "string" => ahead + 1,
            _ if scalar_named(word).is_some() || self.types.contains_key(word) => ahead + 1,
            _ => return None,
        };
        if self.text(after) != "[" {
            return Some(after);
        }
        let close: usize = (after + 1..).find(|&at| matches!(self.text(at), "[" | "]" | ""))?;
        (self.text(close) == "]").then_some(close + 1)
    }

    pub fn pattern(&mut self) -> Result<Pattern> {
        let start: Span = self.span();
        let base: Base = self.base()?;
        let mut axes: Vec<Axis> = Vec::new();
        if self.eat("[") {
            axes = self.list("]", Parser::axis)?;
            if axes.is_empty() {
                axes.push(Axis::Many { least: 0, exact: false, count: None, shape: None });
            }
        }
        let pattern: Pattern = Pattern { base, axes, span: self.since(start) };
        if pattern.rank().0 > usize::from(RANK_LIMIT) {
            return Err(self.source.error(pattern.span, format!("this rank is past the limit of {RANK_LIMIT}")));
        }
        Ok(pattern)
    }

    fn base(&mut self) -> Result<Base> {
        if self.eat("<") {
            let name: Slot = self.variable()?;
            return self.expect(">").map(|()| Base::Generic(name));
        }
        self.eat("struct");
        let word: &str = self.text(0);
        let base: Base = match (scalar_named(word), self.types.get(word)) {
            (_, Some(&position)) => Base::Defined(position),
            (Some(ty), _) => Base::Scalar(ty),
            _ if matches!(word, "char" | "string" | "String") => {
                return Err(self.unsupported("a string or a character as a value"));
            }
            _ if matches!(word, "complex" | "color" | "list") => {
                return Err(self.unsupported(&format!("the standard library's type `{word}`")));
            }
            _ if matches!(word, "File" | "TermFile") => return Err(self.unsupported("a file")),
            _ if self.is_name(0) => {
                let mut known: Vec<&str> = self.types.keys().copied().chain(SCALARS.map(|(name, _)| name)).collect();
                known.sort_unstable();
                return Err(self.source.error(self.span(), format!("unknown type `{word}`")).suggest(word, known));
            }
            _ => return Err(self.expected("a type")),
        };
        self.advance();
        Ok(base)
    }

    fn axis(&mut self) -> Result<Axis> {
        if let sign @ ("*" | "+") = self.text(0) {
            self.advance();
            return Ok(Axis::Many { least: usize::from(sign == "+"), exact: false, count: None, shape: None });
        }
        let ranks = |count: i64| count.min(i64::from(RANK_LIMIT) + 1) as usize;
        let (least, exact, count): (usize, bool, Option<Slot>) = if self.is_name(0) || self.text(0) == "." {
            let name: Option<Slot> = self.pattern_name()?;
            let least: i64 = match self.text(0) {
                ":" => 0,
                ">" | ">=" => i64::from(self.advance() == ">").saturating_add(self.natural()?),
                _ => return Ok(Axis::One(name)),
            };
            (ranks(least), false, name)
        } else {
            let number: i64 = self.natural()?;
            if self.text(0) != ":" {
                return Ok(Axis::Fixed(number));
            }
            (ranks(number), true, None)
        };
        self.expect(":")?;
        Ok(Axis::Many { least, exact, count, shape: self.pattern_name()? })
    }

    fn pattern_name(&mut self) -> Result<Option<Slot>> {
        if self.eat(".") || self.eat("_") { Ok(None) } else { self.variable().map(Some) }
    }

    fn natural(&mut self) -> Result<i64> {
        let start: Span = self.span();
        let value: Option<i64> = literal::integer(&self.expression()?);
        let malformed = || self.source.error(self.since(start), "expected a name, `.` or an int that is not negative");
        value.filter(|value| (0..=i64::from(i32::MAX)).contains(value)).ok_or_else(malformed)
    }
}
