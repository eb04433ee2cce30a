//! From the syntax tree to typed statements. Only the entry and what it uses are looked at.
//!
//! Calls are inlined, conversions are explicit, and side effects are statements of their own. A pointer is an array
//! and a position in it. `break`, `continue`, `return` and `switch` become jumps.

mod attributes;
mod call;
mod declare;
mod enums;
mod expression;
mod file;
mod global;
mod initializer;
mod library;
mod literal;
mod openmp;
mod pragmas;
mod statement;
mod switch;
mod types;
mod value;

use std::ops::Range;

use lang_c::ast::{FunctionDefinition, TranslationUnit};
use lang_c::span::{Node, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::annotations::Pragma;
use super::heap::Allocation;
use super::preprocess::Text;
use crate::ir::plain::{Expr, Plain, Stmt};
use crate::ir::{Scalar, Site, Sites};
use crate::source::{Error, Location, Result};
use file::{File, Uses};
use types::Specifiers;
use value::Object;

/// The most expressions and statements, with calls inlined.
const SIZE_LIMIT: usize = 2_000_000;
/// The deepest nesting of statements, with calls inlined.
const DEPTH_LIMIT: usize = 2_000;

/// What a name stands for.
#[derive(Clone)]
enum Meaning {
    Object(Object),
    Type(Specifiers),
    /// What the file's own scope has under this name, as after `extern` in a block.
    Outer,
}

#[derive(Default)]
struct Scope<'a> {
    names: FxHashMap<&'a str, Meaning>,
    /// The type of each `enum`.
    tags: FxHashMap<&'a str, Scalar>,
    /// Where the statements that open its arrays stand in the output.
    arrays: Vec<usize>,
    /// The arrays that live from its start.
    early_arrays: Vec<usize>,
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
    switches: Vec<switch::Switch>,
    /// The text of its OpenMP regions.
    teams: Vec<Range<usize>>,
    result: Option<Object>,
    end: usize,
}

struct Elaborator<'a> {
    text: &'a Text,
    file: File<'a>,
    /// The globals that have been used.
    globals: FxHashMap<&'a str, Meaning>,
    tags: FxHashMap<&'a str, Scalar>,
    /// The `static` variables of functions, by where they are declared. All calls share them.
    statics: FxHashMap<usize, Meaning>,
    /// The functions whose declarations have been judged.
    checked: FxHashSet<&'a str>,
    /// How many OpenMP regions are open, and how many constructs that share work there have been.
    open_teams: usize,
    shared_constructs: usize,
    /// The variables that were last assigned under a directive that makes them private.
    privatized: FxHashMap<usize, &'a Pragma>,
    allocations: Vec<Allocation>,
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

pub(super) struct Elaborated {
    pub plain: Plain,
    /// The places where it can fail.
    pub sites: Sites,
    pub location: Location,
    pub allocations: Vec<Allocation>,
}

/// The entry that `selector` names.
pub(super) fn entry(text: &Text, unit: &TranslationUnit, selector: Option<&str>) -> Result<Elaborated> {
    let file: File = File::new(unit);
    let (name, function): (&str, &Node<FunctionDefinition>) = file.entry(text, selector)?;
    let others: Vec<&str> = file.own_functions(text).map(|(other, _)| other).filter(|&other| other != name).collect();
    let mut elaborator: Elaborator = Elaborator {
        text,
        file,
        globals: FxHashMap::default(),
        tags: FxHashMap::default(),
        statics: FxHashMap::default(),
        checked: FxHashSet::default(),
        open_teams: 0,
        shared_constructs: 0,
        privatized: FxHashMap::default(),
        allocations: Vec::new(),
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
    let Elaborator { plain, sites, out, allocations, .. } = elaborator;
    let location: Location = text.locate(function.node.declarator.span);
    Ok(Elaborated { plain: Plain { body: out, ..plain }, sites, location, allocations })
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
        self.refusal(self.text.locate(span), what)
    }

    fn refusal(&self, location: Location, what: impl std::fmt::Display) -> Error {
        Error::input(format!("{what} is not supported")).at(location).unsupported()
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

    /// Does `work` in a scope of its own, which counts as a level of nesting.
    fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth += 1;
        let value: T = self.in_scope(work)?;
        self.depth -= 1;
        Ok(value)
    }

    /// Each array that `work` declares lives to the scope's end.
    fn in_scope<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.frame().scopes.push(Scope::default());
        let start: usize = self.out.len();
        let value: T = work(self)?;
        let Scope { arrays, early_arrays, .. } = self.frame().scopes.pop().unwrap_or_default();
        for at in arrays.into_iter().rev() {
            let rest: Vec<Stmt> = self.out.split_off(at + 1);
            if let Some(Stmt::Scope(_, body)) = self.out.last_mut() {
                *body = rest;
            }
        }
        for array in early_arrays.into_iter().rev() {
            let body: Vec<Stmt> = self.out.split_off(start);
            self.out.push(Stmt::Scope(array, body));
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
        // A `goto` may repeat one declaration and skip the next, so there two names cannot share a variable.
        let is_shared: bool = matches!(expr, Expr::Variable(_)) && !self.frame().uses.has_labels;
        if matches!(expr, Expr::Const(_)) || (is_shared && self.is_steady(&expr)) {
            return expr;
        }
        let variable: usize = self.plain.variable(name, ty);
        self.steady.insert(variable);
        self.out.push(Stmt::Assign(variable, expr));
        Expr::Variable(variable)
    }

    fn local_meaning(&self, name: &str) -> Option<&Meaning> {
        self.frames.last()?.scopes.iter().rev().find_map(|scope| scope.names.get(name))
    }

    fn lookup(&mut self, name: &'a str, span: Span) -> Result<Option<Meaning>> {
        let local: Option<&Meaning> = self.local_meaning(name).filter(|meaning| !matches!(meaning, Meaning::Outer));
        match local.or_else(|| self.globals.get(name)).cloned() {
            None => self.global(name, span),
            found => Ok(found),
        }
    }
}
