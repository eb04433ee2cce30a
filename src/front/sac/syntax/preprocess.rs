//! The C preprocessor, on tokens. Every token that comes out has a position in the user's file.

use std::borrow::Cow;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::literal;
use super::parser::Parser;
use super::token::{self, Class, Token};
use crate::source::sexp::NESTING_LIMIT;
use crate::source::{Error, Result, Source, Span};

/// The most tokens that macros may move, beyond a multiple of those in the file.
const EXPANSION_LIMIT: usize = 2_000_000;
const EXPANSION_PER_TOKEN: usize = 20;

const DIRECTIVES: [&str; 12] =
    ["define", "undef", "if", "ifdef", "ifndef", "elif", "else", "endif", "error", "pragma", "warning", "line"];

struct Macro<'a> {
    params: Option<Vec<Cow<'a, str>>>,
    variadic: bool,
    body: Vec<Token<'a>>,
}

/// An open `#if`.
struct Condition {
    span: Span,
    active: bool,
    /// No later arm can be taken.
    settled: bool,
}

/// What is still to be read, last first.
enum Pending<'a> {
    Token(Token<'a>),
    /// The end of this macro's expansion.
    Leave(Cow<'a, str>),
}

struct Preprocessor<'a> {
    source: &'a Source,
    macros: FxHashMap<Cow<'a, str>, Rc<Macro<'a>>>,
    expanding: FxHashSet<Cow<'a, str>>,
    conditions: Vec<Condition>,
    tokens_left: usize,
}

pub(super) fn run(source: &Source) -> Result<Vec<Token<'_>>> {
    let tokens: Vec<Token> = token::scan(source)?;
    let mut preprocessor: Preprocessor = Preprocessor {
        source,
        macros: FxHashMap::default(),
        expanding: FxHashSet::default(),
        conditions: Vec::new(),
        tokens_left: EXPANSION_LIMIT + EXPANSION_PER_TOKEN * tokens.len(),
    };
    let is_directive = |token: &Token| token.starts_line && token.is("#");
    let mut output: Vec<Token> = Vec::with_capacity(tokens.len());
    let mut rest: &[Token] = &tokens;
    while let Some(first) = rest.first() {
        let ends = |token: &Token| if is_directive(first) { token.starts_line } else { is_directive(token) };
        let (run, after) = rest.split_at(rest[1..].iter().position(ends).map_or(rest.len(), |at| at + 1));
        if is_directive(first) {
            preprocessor.directive(&run[1..])?;
        } else if preprocessor.is_active() {
            preprocessor.expand(run, 0, &mut output)?;
        }
        rest = after;
    }
    match preprocessor.conditions.last() {
        Some(open) => Err(source.error(open.span, "this `#if` has no `#endif`")),
        None => Ok(output),
    }
}

impl<'a> Preprocessor<'a> {
    fn is_active(&self) -> bool {
        self.conditions.last().is_none_or(|condition| condition.active)
    }

    fn directive(&mut self, line: &[Token<'a>]) -> Result<()> {
        let Some((word, operands)) = line.split_first() else { return Ok(()) };
        let unopened = || self.source.error(word.span, format!("this `#{}` has no `#if`", word.text));
        match &*word.text {
            "if" | "ifdef" | "ifndef" => {
                let skipped: bool = !self.is_active();
                let active: bool = !skipped && self.holds(word, operands)?;
                self.conditions.push(Condition { span: word.span, active, settled: active || skipped });
            }
            "elif" | "else" => {
                let Condition { span, settled, .. } = self.conditions.pop().ok_or_else(unopened)?;
                let active: bool = !settled && (word.is("else") || self.holds(word, operands)?);
                self.conditions.push(Condition { span, active, settled: active || settled });
            }
            "endif" => _ = self.conditions.pop().ok_or_else(unopened)?,
            _ if !self.is_active() || word.class == Class::Number => {}
            "define" => self.define(word, operands)?,
            "undef" => drop(self.macros.remove(&self.name(word, operands)?.text)),
            "pragma" | "warning" | "line" => {}
            "error" => return Err(self.source.error(word.span, format!("#error {}", spell(operands)))),
            "include" => return Err(self.source.error(word.span, "`#include` is not supported").unsupported()),
            other => {
                let error: Error = self.source.error(word.span, format!("unknown directive `#{other}`"));
                return Err(error.suggest(other, DIRECTIVES));
            }
        }
        Ok(())
    }

    /// The name that follows `word`.
    fn name<'t>(&self, word: &Token, operands: &'t [Token<'a>]) -> Result<&'t Token<'a>> {
        let missing = || self.source.error(word.span, format!("expected a name after `{}`", word.text));
        operands.first().filter(|name| name.class == Class::Word).ok_or_else(missing)
    }

    fn define(&mut self, word: &Token, operands: &[Token<'a>]) -> Result<()> {
        let name: &Token = self.name(word, operands)?;
        let mut definition: Macro = Macro { params: None, variadic: false, body: operands[1..].to_vec() };
        if operands.get(1).is_some_and(|open| open.is("(") && open.span.start == name.span.end) {
            let malformed = || self.source.error(name.span, "expected the names of this macro's parameters, then `)`");
            let close: usize = operands.iter().position(|token| token.is(")")).ok_or_else(malformed)?;
            let mut params: Vec<Cow<str>> = Vec::new();
            for param in operands[2..close].split(|token| token.is(",")).filter(|_| close > 2) {
                params.push(match param {
                    [name] if name.class == Class::Word && !definition.variadic => name.text.clone(),
                    [dots] if dots.is("...") && !definition.variadic => {
                        definition.variadic = true;
                        Cow::Borrowed("__VA_ARGS__")
                    }
                    _ => return Err(malformed()),
                });
            }
            (definition.params, definition.body) = (Some(params), operands[close + 1..].to_vec());
        }
        self.macros.insert(name.text.clone(), Rc::new(definition));
        Ok(())
    }

    fn holds(&mut self, word: &Token<'a>, operands: &[Token<'a>]) -> Result<bool> {
        if word.is("ifdef") || word.is("ifndef") {
            return Ok(self.macros.contains_key(&self.name(word, operands)?.text) == word.is("ifdef"));
        }
        let truth = |token: &Token<'a>, value: bool| Token {
            class: Class::Number,
            text: Cow::Borrowed(if value { "1" } else { "0" }),
            ..*token
        };
        let (mut tested, mut rest): (Vec<Token>, &[Token]) = (Vec::new(), operands);
        while let Some((first, after)) = rest.split_first() {
            let (name, after): (&[Token], &[Token]) = match after {
                _ if !first.is("defined") => {
                    tested.push(first.clone());
                    rest = after;
                    continue;
                }
                [open, _, close, ..] if open.is("(") && close.is(")") => (&after[1..], &after[3..]),
                _ => (after, after.get(1..).unwrap_or_default()),
            };
            tested.push(truth(first, self.macros.contains_key(&self.name(first, name)?.text)));
            rest = after;
        }
        let mut tokens: Vec<Token> = Vec::new();
        self.expand(&tested, 0, &mut tokens)?;
        for token in tokens.iter_mut().filter(|token| token.class == Class::Word) {
            *token = truth(token, token.is("true"));
        }
        let malformed = || self.source.error(word.span, "expected a constant integer expression in this directive");
        if tokens.is_empty() {
            return Err(malformed());
        }
        let mut parser: Parser = Parser::new(self.source, &tokens);
        let value: Option<i64> = literal::integer(&parser.expression()?);
        parser.end()?;
        Ok(value.ok_or_else(malformed)? != 0)
    }

    fn expand(&mut self, tokens: &[Token<'a>], depth: usize, output: &mut Vec<Token<'a>>) -> Result<()> {
        let mut pending: Vec<Pending> = tokens.iter().rev().cloned().map(Pending::Token).collect();
        while let Some(mut token) = self.next(&mut pending) {
            let is_name: bool = token.class == Class::Word && !token.spent;
            let Some(definition) = is_name.then(|| self.macros.get(&token.text).cloned()).flatten() else {
                output.push(token);
                continue;
            };
            token.spent = self.expanding.contains(&token.text);
            let next: Option<&Pending> = pending.iter().rfind(|item| matches!(item, Pending::Token(_)));
            let opens: bool = matches!(next, Some(Pending::Token(open)) if open.is("("));
            if token.spent || (definition.params.is_some() && !opens) {
                output.push(token);
                continue;
            }
            if depth.max(self.expanding.len()) >= NESTING_LIMIT {
                let message: String = format!("macros nest past the limit of {NESTING_LIMIT} levels");
                return Err(self.source.error(token.span, message));
            }
            let arguments: Vec<Vec<Token>> = self.arguments(&token, &definition, &mut pending)?;
            let replacement: Vec<Token> = self.substitute(&token, &definition, &arguments, depth)?;
            self.expanding.insert(token.text.clone());
            pending.push(Pending::Leave(token.text));
            pending.extend(replacement.into_iter().rev().map(Pending::Token));
        }
        Ok(())
    }

    fn next(&mut self, pending: &mut Vec<Pending<'a>>) -> Option<Token<'a>> {
        loop {
            match pending.pop()? {
                Pending::Token(token) => return Some(token),
                Pending::Leave(name) => self.expanding.remove(&name),
            };
        }
    }

    fn spend(&mut self, tokens: usize, name: &Token) -> Result<()> {
        let exhausted = || self.source.error(name.span, "the expansion of macros is past its limit of tokens");
        self.tokens_left = self.tokens_left.checked_sub(tokens).ok_or_else(exhausted)?;
        Ok(())
    }

    /// As in C, only parentheses shield a comma. Brackets do too where the count would be wrong otherwise.
    fn arguments(&mut self, name: &Token, of: &Macro, pending: &mut Vec<Pending<'a>>) -> Result<Vec<Vec<Token<'a>>>> {
        let Some(params) = &of.params else { return Ok(Vec::new()) };
        let (mut inside, mut open): (Vec<Token>, usize) = (Vec::new(), 0);
        while inside.is_empty() || open > 0 {
            let unclosed = || self.source.error(name.span, "the arguments of this macro have no closing `)`");
            let token: Token = self.next(pending).ok_or_else(unclosed)?;
            open = open + usize::from(token.is("(")) - usize::from(token.is(")"));
            inside.push(token);
        }
        self.spend(inside.len(), name)?;
        let inside: &[Token] = &inside[1..inside.len() - 1];
        let split = |opens: &[&str], closes: &[&str]| {
            let mut level: isize = 0;
            let separates = |token: &Token| {
                level += isize::from(opens.contains(&&*token.text)) - isize::from(closes.contains(&&*token.text));
                level == 0 && token.is(",")
            };
            let most: usize = if of.variadic { params.len() } else { usize::MAX };
            inside.splitn(most, separates).map(<[Token]>::to_vec).collect::<Vec<Vec<Token>>>()
        };
        let mut arguments: Vec<Vec<Token>> = split(&["("], &[")"]);
        if arguments.len() > params.len() {
            arguments = split(&["(", "[", "{"], &[")", "]", "}"]);
        } else if of.variadic && arguments.len() + 1 == params.len() {
            arguments.push(Vec::new());
        }
        if arguments.len() != params.len() && !(params.is_empty() && inside.is_empty()) {
            let (wanted, given) = (params.len(), arguments.len());
            let message: String = format!("the macro `{}` takes {wanted} arguments, not {given}", name.text);
            return Err(self.source.error(name.span, message));
        }
        Ok(arguments)
    }

    fn substitute(
        &mut self,
        name: &Token,
        definition: &Macro<'a>,
        arguments: &[Vec<Token<'a>>],
        depth: usize,
    ) -> Result<Vec<Token<'a>>> {
        let body: &[Token] = &definition.body;
        let argument = |token: &Token| definition.params.as_ref()?.iter().position(|param| *param == token.text);
        let mut output: Vec<Token> = Vec::with_capacity(body.len());
        // Where the left operand of a `##` starts in the output.
        let mut operand: usize = 0;
        for (at, token) in body.iter().enumerate() {
            let follows = |mark: &str| at > 0 && body[at - 1].is(mark);
            let start: usize = output.len();
            match argument(token) {
                None if token.is("##") || (token.is("#") && body.get(at + 1).and_then(argument).is_some()) => continue,
                None => output.push(Token { span: name.span, ..token.clone() }),
                Some(k) if follows("#") => {
                    let text: Cow<str> = Cow::Owned(format!("{:?}", spell(&arguments[k])));
                    output.push(Token { class: Class::Text, text, span: name.span, ..*token });
                }
                Some(k) if follows("##") || body.get(at + 1).is_some_and(|next| next.is("##")) => {
                    output.extend_from_slice(&arguments[k]);
                }
                Some(k) => self.expand(&arguments[k], depth + 1, &mut output)?,
            }
            self.spend(1 + output.len() - start, name)?;
            if !follows("##") {
                operand = start;
            } else if operand < start && start < output.len() {
                let right: Token = output.remove(start);
                self.paste(&mut output[start - 1], &right)?;
            }
        }
        Ok(output)
    }

    fn paste(&mut self, left: &mut Token<'a>, right: &Token) -> Result<()> {
        let text: String = format!("{}{}", left.text, right.text);
        self.spend(text.len(), right)?;
        let (class, length) = token::measure(&text);
        if length < text.len() {
            return Err(self.source.error(left.span, format!("`##` gives `{text}`, which is not one token")));
        }
        (left.class, left.text, left.spent) = (class, Cow::Owned(text), false);
        Ok(())
    }
}

/// The tokens as one text, with a space wherever they do not touch.
fn spell(tokens: &[Token]) -> String {
    let gap = |at: usize| if at > 0 && tokens[at - 1].span.end != tokens[at].span.start { " " } else { "" };
    tokens.iter().enumerate().flat_map(|(at, token)| [gap(at), &token.text]).collect()
}
