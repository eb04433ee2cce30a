//! Statements and expressions as they are written.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{ARITHMETIC, continues_name, starts_name};
use crate::ir::{Prim, Scalar};
use crate::source::sexp::NESTING_LIMIT;
use crate::source::{Error, Result, Source, Span};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The value, and the same as an integer if it is one.
    Number(f64, Option<i64>),
    /// A position in [`Syntax::names`].
    Name(usize),
    Prim(Prim),
    Load,
    Store,
    Iota,
    Reduce(Prim),
}

#[derive(Clone, Debug)]
pub(super) struct Expr {
    pub kind: Kind,
    pub args: SmallVec<[usize; 2]>,
    pub span: Span,
}

pub(super) enum Statement {
    Set { name: usize, span: Span, value: usize },
    Root(usize),
}

#[derive(Default)]
pub(super) struct Syntax {
    pub exprs: Vec<Expr>,
    pub statements: Vec<Statement>,
    /// Where each name first appears, in that order.
    pub names: Vec<Span>,
}

const STRUCTURAL: [(&str, Kind); 4] =
    [("Load", Kind::Load), ("Store", Kind::Store), ("Iota", Kind::Iota), ("Reduce", Kind::Reduce(Prim::Add))];

pub(super) fn parse(source: &Source) -> Result<Syntax> {
    let mut parser: Parser =
        Parser { source, at: 0, open: Vec::new(), names: FxHashMap::default(), syntax: Syntax::default() };
    while let Some(next) = parser.peek() {
        if next == '\n' {
            parser.at += 1;
        } else {
            parser.statement()?;
        }
    }
    Ok(parser.syntax)
}

struct Parser<'a> {
    source: &'a Source,
    at: usize,
    /// Where the parentheses are that are not closed yet.
    open: Vec<usize>,
    /// By their spelling in lower case.
    names: FxHashMap<String, usize>,
    syntax: Syntax,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.source.text()[self.at..]
    }

    fn take_while(&mut self, mut belongs: impl FnMut(char) -> bool) -> &'a str {
        let rest: &str = self.rest();
        let taken: &str = &rest[..rest.find(|c: char| !belongs(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    /// The next character that counts. A line end counts only outside parentheses.
    fn peek(&mut self) -> Option<char> {
        let nested: bool = !self.open.is_empty();
        loop {
            self.take_while(|c| c.is_whitespace() && (nested || c != '\n'));
            match self.rest().chars().next() {
                Some('#') => self.take_while(|c| c != '\n'),
                next => return next,
            };
        }
    }

    fn eat(&mut self, wanted: char) -> bool {
        let found: bool = self.peek() == Some(wanted);
        self.at += usize::from(found);
        found
    }

    fn expected(&mut self, what: &str) -> Error {
        let (at, message): (usize, String) = match (self.peek(), self.open.last()) {
            (None, Some(&open)) => (open, "this `(` has no closing `)`".to_owned()),
            (None | Some('\n'), _) => (self.at, format!("expected {what} before the end of the line")),
            (Some(')'), None) => (self.at, "this `)` closes nothing".to_owned()),
            (Some(found), _) => (self.at, format!("expected {what}, found `{}`", found.escape_debug())),
        };
        self.source.error(Span::new(at, at + 1), message)
    }

    fn word(&mut self) -> Option<(&'a str, Span)> {
        self.peek().filter(|&c| starts_name(c))?;
        let start: usize = self.at;
        Some((self.take_while(continues_name), Span::new(start, self.at)))
    }

    fn name(&mut self, word: &str, span: Span) -> usize {
        *self.names.entry(word.to_lowercase()).or_insert_with(|| {
            self.syntax.names.push(span);
            self.syntax.names.len() - 1
        })
    }

    fn statement(&mut self) -> Result<()> {
        let start: usize = self.at;
        let statement: Statement = match self.word() {
            Some((word, span)) if self.eat('=') => {
                Statement::Set { name: self.name(word, span), span, value: self.expr()? }
            }
            _ => {
                self.at = start;
                Statement::Root(self.expr()?)
            }
        };
        self.syntax.statements.push(statement);
        if matches!(self.peek(), None | Some('\n')) { Ok(()) } else { Err(self.expected("the end of the line")) }
    }

    fn expr(&mut self) -> Result<usize> {
        let expr: Expr = match self.word() {
            Some((word, span)) if self.peek() == Some('(') => self.application(word, span)?,
            Some((word, span)) => Expr { kind: Kind::Name(self.name(word, span)), args: SmallVec::new(), span },
            None => self.number()?,
        };
        self.syntax.exprs.push(expr);
        Ok(self.syntax.exprs.len() - 1)
    }

    fn number(&mut self) -> Result<Expr> {
        let start: usize = self.at;
        let mut previous: char = 'e';
        let text: &str = self.take_while(|c| {
            let signs: bool = matches!((std::mem::replace(&mut previous, c), c), ('e' | 'E', '+' | '-'));
            signs || c == '.' || continues_name(c)
        });
        if text.is_empty() {
            return Err(self.expected("a number, a name or an operator"));
        }
        let span: Span = Span::new(start, self.at);
        let value: Option<f64> = text.parse().ok().filter(|_| text.contains(|c: char| c.is_ascii_digit()));
        let value: f64 = value.ok_or_else(|| self.source.error(span, format!("`{text}` is no number")))?;
        let fits: bool = value.fract() == 0.0 && value.abs() < 2f64.powi(63);
        let whole: Option<i64> = text.parse().ok().or(fits.then_some(value as i64));
        Ok(Expr { kind: Kind::Number(value, whole), args: SmallVec::new(), span })
    }

    fn application(&mut self, word: &str, head: Span) -> Result<Expr> {
        let (name, mut kind) = self.operator(word, head)?;
        if self.open.len() == NESTING_LIMIT {
            return Err(self.source.error(head, format!("nesting is past the limit of {NESTING_LIMIT} levels")));
        }
        self.open.push(self.at);
        self.at += 1;
        let reduces: bool = matches!(kind, Kind::Reduce(_));
        let mut args: SmallVec<[usize; 2]> = SmallVec::new();
        if reduces {
            kind = Kind::Reduce(self.reducer()?);
        } else if self.peek() != Some(')') {
            args.push(self.expr()?);
        }
        while self.eat(',') {
            args.push(self.expr()?);
        }
        if !self.eat(')') {
            return Err(self.expected("`,` or `)`"));
        }
        self.open.pop();
        let wanted: usize = match kind {
            Kind::Prim(prim) => prim.arity(),
            Kind::Store | Kind::Reduce(_) => 2,
            _ => 1,
        };
        let given: usize = args.len() + usize::from(reduces);
        if given != wanted {
            let plural: &str = if wanted == 1 { "" } else { "s" };
            return Err(self.source.error(head, format!("`{name}` takes {wanted} operand{plural}, not {given}")));
        }
        Ok(Expr { kind, args, span: Span::new(head.start, self.at) })
    }

    fn operator(&self, word: &str, span: Span) -> Result<(&'static str, Kind)> {
        let known = || ARITHMETIC.into_iter().map(|(name, prim)| (name, Kind::Prim(prim))).chain(STRUCTURAL);
        known().find(|(name, _)| name.eq_ignore_ascii_case(word)).ok_or_else(|| {
            self.source.error(span, format!("unknown operator `{word}`")).suggest(word, known().map(|(name, _)| name))
        })
    }

    fn reducer(&mut self) -> Result<Prim> {
        const REDUCERS: &str = "`Add`, `Mul`, `Min` or `Max`";
        let Some((word, span)) = self.word() else { return Err(self.expected(REDUCERS)) };
        match self.operator(word, span) {
            Ok((_, Kind::Prim(prim))) if prim.identity(Scalar::F64).is_some() => Ok(prim),
            _ => Err(self.source.error(span, format!("`Reduce` takes {REDUCERS}, not `{word}`"))),
        }
    }
}
