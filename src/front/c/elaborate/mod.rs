//! From the syntax tree to typed statements. Only the entry and what it uses are looked at.
//!
//! Calls are inlined, conversions are explicit, and side effects are statements of their own. A pointer is an array
//! and a position in it. `break`, `continue`, `return` and `switch` become jumps.

mod call;
mod declare;
mod expression;
mod file;
mod library;
mod literal;
mod statement;
mod types;
mod value;

use lang_c::ast::{FunctionDefinition, TranslationUnit};
use lang_c::span::{Node, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::preprocess::Text;
use crate::ir::plain::{Expr, Plain, Stmt};
use crate::ir::{Scalar, Site, Sites};
use crate::source::{Error, Location, Result};
use file::{File, Uses};
use types::CType;
use value::Object;

/// The most expressions and statements, with calls inlined.
const SIZE_LIMIT: usize = 2_000_000;
/// The deepest nesting of statements, with calls inlined.
const DEPTH_LIMIT: usize = 2_000;

/// What a name stands for.
#[derive(Clone)]
enum Meaning {
    Object(Object),
    Type(CType),
}

#[derive(Default)]
struct Scope<'a> {
    names: FxHashMap<&'a str, Meaning>,
    /// Where the statements that open its arrays stand in the output.
    arrays: Vec<usize>,
}

/// One inlined call.
#[derive(Default)]
struct Frame<'a> {
    name: &'a str,
    scopes: Vec<Scope<'a>>,
    uses: Uses<'a>,
    /// Each label's number, whether it has been defined, and where it was first named.
    labels: FxHashMap<&'a str, (usize, bool, Span)>,
    breaks: Vec<usize>,
    continues: Vec<usize>,
    switches: Vec<statement::Switch>,
    result: Option<Object>,
    end: usize,
}

struct Elaborator<'a> {
    text: &'a Text,
    file: File<'a>,
    /// The globals that have been used.
    globals: FxHashMap<&'a str, Meaning>,
    plain: Plain,
    sites: Sites,
    frames: Vec<Frame<'a>>,
    /// The statements of the block in hand.
    out: Vec<Stmt>,
    /// The variables that keep their value for as long as anything can name them.
    steady: FxHashSet<usize>,
    labels: usize,
    size: usize,
    depth: usize,
    operand_depth: usize,
}

/// The entry that `selector` names, the places where it can fail, and where it stands.
pub(super) fn entry(text: &Text, unit: &TranslationUnit, selector: Option<&str>) -> Result<(Plain, Sites, Location)> {
    let file: File = File::new(unit);
    let (name, function): (&str, &Node<FunctionDefinition>) = file.entry(text, selector)?;
    let others: Vec<&str> = file.own_functions(text).map(|(other, _)| other).filter(|&other| other != name).collect();
    let mut elaborator: Elaborator = Elaborator {
        text,
        file,
        globals: FxHashMap::default(),
        plain: Plain { name: name.to_owned(), ..Plain::default() },
        sites: Sites::default(),
        frames: Vec::new(),
        out: Vec::new(),
        steady: FxHashSet::default(),
        labels: 0,
        size: 0,
        depth: 0,
        operand_depth: 0,
    };
    elaborator.enter(name, function).map_err(|error| match others.last() {
        Some(other) if selector.is_none() && name == "main" => {
            error.help(format!("`main` is the entry; `--entry {other}` picks another function"))
        }
        _ => error,
    })?;
    let Elaborator { plain, sites, out, .. } = elaborator;
    Ok((Plain { body: out, ..plain }, sites, text.locate(function.node.declarator.span)))
}

pub(super) fn default_name(text: &Text, unit: &TranslationUnit) -> Result<String> {
    File::new(unit).entry(text, None).map(|(name, _)| name.to_owned())
}

impl<'a> Elaborator<'a> {
    fn error(&self, span: Span, message: impl Into<String>) -> Error {
        Error::input(message).at(self.text.locate(span))
    }

    /// `what` is the subject of "is not supported".
    fn unsupported(&self, span: Span, what: impl std::fmt::Display) -> Error {
        self.error(span, format!("{what} is not supported")).unsupported()
    }

    fn site(&mut self, span: Span) -> Site {
        self.sites.add(self.text.locate(span), "")
    }

    fn frame(&mut self) -> &mut Frame<'a> {
        self.frames.last_mut().expect("a function is being read")
    }

    fn scope(&mut self) -> &mut Scope<'a> {
        self.frame().scopes.last_mut().expect("a scope is open")
    }

    fn label(&mut self) -> usize {
        self.labels += 1;
        self.labels
    }

    /// Counts one more piece of the program.
    fn grow(&mut self, span: Span) -> Result<()> {
        self.size += 1;
        if self.size > SIZE_LIMIT {
            let message: String = format!("with its calls inlined, this is past the limit of {SIZE_LIMIT} operations");
            return Err(self.error(span, message));
        } else if self.depth > DEPTH_LIMIT {
            return Err(self.error(span, format!("statements and calls are nested past the limit of {DEPTH_LIMIT}")));
        }
        Ok(())
    }

    /// The statements that `work` makes, apart from the others.
    fn apart<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(Vec<Stmt>, T)> {
        let around: Vec<Stmt> = std::mem::take(&mut self.out);
        let value: T = self.scoped(work)?;
        Ok((std::mem::replace(&mut self.out, around), value))
    }

    /// Does `work` in a scope of its own. Each array declared there lives to the scope's end.
    fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.frame().scopes.push(Scope::default());
        self.depth += 1;
        let value: T = work(self)?;
        self.depth -= 1;
        for at in self.frame().scopes.pop().unwrap_or_default().arrays.into_iter().rev() {
            let rest: Vec<Stmt> = self.out.split_off(at + 1);
            if let Some(Stmt::Scope(_, body)) = self.out.last_mut() {
                *body = rest;
            }
        }
        Ok(value)
    }

    fn is_steady(&self, expr: &Expr) -> bool {
        !expr.any(&mut |part| match part {
            Expr::Variable(variable) => !self.steady.contains(variable),
            _ => matches!(part, Expr::Load(_)),
        })
    }

    /// A constant or a variable that holds the present value of `expr`, whatever happens later.
    fn keep(&mut self, name: &str, expr: Expr, ty: Scalar) -> Expr {
        if matches!(expr, Expr::Const(_) | Expr::Variable(_)) && self.is_steady(&expr) {
            return expr;
        }
        let variable: usize = self.plain.variable(name, ty);
        self.steady.insert(variable);
        self.out.push(Stmt::Assign(variable, expr));
        Expr::Variable(variable)
    }

    fn lookup(&mut self, name: &'a str, span: Span) -> Result<Option<Meaning>> {
        let local = self.frame().scopes.iter().rev().find_map(|scope| scope.names.get(name)).cloned();
        match local.or_else(|| self.globals.get(name).cloned()) {
            None => self.global(name, span),
            found => Ok(found),
        }
    }
}
