//! An abstract interpreter that turns a function into core terms.
//!
//! It runs the source in order, inlines calls, and knows every rank. Short vectors are lists of scalar terms, so
//! arithmetic on shapes and index vectors leaves nothing behind. Where one way of reading a construct fails for want of
//! a constant, it goes back to a [`Checkpoint`] and unrolls.

mod branch;
mod builtin;
mod call;
mod collection;
mod entry;
mod expression;
mod fold;
mod generator;
mod infer;
mod iterate;
mod outline;
mod output;
mod pattern;
mod record;
mod repeat;
mod require;
mod select;
mod statement;
mod tabulate;
mod value;

use rustc_hash::{FxHashMap, FxHashSet};

use super::syntax::ast::{Definition, Slot, Unit};
use super::terms::Terms;
use crate::ir::{Id, LOOP_LIMIT, Node, Op, Site, Sites};
use crate::source::sexp::NESTING_LIMIT;
use crate::source::{Error, Result, Source, Span};
pub(super) use entry::lower;
use outline::Instance;
use require::Requirement;
use value::{Value, Values};

/// The deepest nesting of expressions and statements, with those of the calls that are inlined.
const DEPTH_LIMIT: usize = 4 * NESTING_LIMIT;
/// The most expressions and statements that are evaluated, beyond so many for each byte of the source.
const STEP_LIMIT: usize = 3_000_000;
const STEPS_PER_BYTE: usize = 200;
/// The most steps that are spent on unrolling or inlining something that could also stay as it is.
const OPTIONAL_STEPS: usize = 40_000;

/// The making of one core function.
struct Lowering<'a> {
    source: &'a Source,
    user: &'a Unit,
    shared: Shared<'a>,
    terms: Terms,
    /// The place in the user's file that is being worked on. Inside the library it is the user's call.
    span: Span,
    /// The calls that are being inlined, outermost first.
    frames: Vec<Frame<'a>>,
    /// The variables of all frames, and the earlier value for each assignment to one.
    variables: Vec<Option<Value>>,
    trail: Vec<(usize, Option<Value>)>,
    /// The requirements of the function, then of each arm, loop body and cell that is open.
    scopes: Vec<Vec<Requirement>>,
    /// The indices that pick from a short integer vector. A loop over one probably runs over axes.
    axis_indices: FxHashSet<Id>,
    /// The token of the latest print. There is none where nothing may print.
    token: Option<Id>,
    /// Only the entry has this.
    given: Option<Given>,
}

/// What all functions of a program have in common.
#[derive(Default)]
struct Shared<'a> {
    sites: Sites,
    instances: Vec<Instance<'a>>,
    /// The names of the functions that may print.
    printers: FxHashSet<&'a str>,
    steps: usize,
    depth: usize,
    /// The latest error would go away if more were constant.
    needs_constant: bool,
}

/// What the request tells about the entry's arguments.
#[derive(Default)]
struct Given {
    values: FxHashMap<Id, i64>,
    /// That the values which a rank rests on are the actual ones.
    relied_on: Vec<Requirement>,
}

struct Frame<'a> {
    definition: &'a Definition,
    in_library: bool,
    /// Where its variables start.
    base: usize,
    arguments: Values,
    /// How many scopes were open and how many steps were spent when it was entered.
    scopes: usize,
    steps: usize,
}

/// A state to return to. Terms that were added since stay in the dag, unused.
#[derive(Clone, Copy)]
struct Checkpoint {
    frames: usize,
    variables: usize,
    trail: usize,
    scopes: usize,
    requirements: usize,
    facts: usize,
    token: Option<Id>,
    span: Span,
}

impl<'a> Lowering<'a> {
    fn new(source: &'a Source, user: &'a Unit, definition: &Definition) -> Lowering<'a> {
        Lowering {
            source,
            user,
            shared: Shared::default(),
            terms: Terms::new(&definition.name),
            span: definition.span,
            frames: Vec::new(),
            variables: Vec::new(),
            trail: Vec::new(),
            scopes: vec![Vec::new()],
            axis_indices: FxHashSet::default(),
            token: None,
            given: None,
        }
    }

    fn frame(&self) -> &Frame<'a> {
        self.frames.last().expect("a function is being read")
    }

    fn in_library(&self) -> bool {
        self.frames.last().is_some_and(|frame| frame.in_library)
    }

    fn locate(&mut self, span: Span) {
        if !self.in_library() {
            self.span = span;
        }
    }

    fn error(&self, message: impl Into<String>) -> Error {
        self.source.error(self.span, message)
    }

    /// Refuses something that makes a rank depend on a run-time value.
    fn rank_error(&mut self, message: impl Into<String>) -> Error {
        self.shared.needs_constant = true;
        self.error(message).help("every rank must be known at compile time").unsupported()
    }

    fn site(&mut self, text: &str) -> Site {
        self.shared.sites.add(self.source.at(self.span), text)
    }

    /// Does one step of work, one level deeper.
    fn step<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.shared.steps += 1;
        if self.shared.depth == DEPTH_LIMIT {
            return Err(self.error(format!("nesting, with that of calls, is past the limit of {DEPTH_LIMIT} levels")));
        }
        if self.shared.steps > STEP_LIMIT + STEPS_PER_BYTE * self.source.text().len() {
            let error: Error = self.error("inlining and unrolling are past their limit of steps");
            return Err(error.help("mark a function that is called many times `noinline`"));
        }
        self.shared.depth += 1;
        let outcome: Result<T> = work(self);
        self.shared.depth -= 1;
        outcome
    }

    /// Adds a form that can pass a limit of the core language.
    fn limited(&mut self, op: Op, args: &[Id]) -> Result<Id> {
        if args.iter().any(|&arg| self.terms.free(arg).len() > LOOP_LIMIT) {
            return Err(self.error(format!("the nesting of loops is past the limit of {LOOP_LIMIT}")));
        }
        self.terms.try_add(Node::new(op, args)).map_err(|cause| self.error(cause))
    }

    /// `body` inside one binder for each index, the first outermost.
    fn nest(&mut self, op: Op, indices: &[Id], body: Id) -> Result<Id> {
        indices.iter().rev().try_fold(body, |body, &index| self.limited(op, &[index, body]))
    }

    fn lookup(&self, slot: Slot) -> Option<Value> {
        self.variables[self.frame().base + slot].clone()
    }

    fn variable(&self, slot: Slot) -> Result<Value> {
        self.lookup(slot).ok_or_else(|| {
            let Frame { definition, base, .. } = self.frame();
            let defined =
                definition.variables.iter().zip(&self.variables[*base..]).filter(|(_, value)| value.is_some());
            let name: &str = &definition.variables[slot];
            let error: Error = self.error(format!("`{name}` is not defined on every path to this point"));
            error.suggest(name, defined.map(|(name, _)| name))
        })
    }

    fn bind(&mut self, slot: Slot, value: impl Into<Option<Value>>) {
        let at: usize = self.frame().base + slot;
        self.trail.push((at, std::mem::replace(&mut self.variables[at], value.into())));
    }

    /// Undoes all assignments since the trail had this length.
    fn unbind(&mut self, length: usize) {
        for (at, earlier) in self.trail.drain(length..).rev() {
            self.variables[at] = earlier;
        }
    }

    /// Runs `work` and undoes its assignments.
    fn locally<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let length: usize = self.trail.len();
        let outcome: T = work(self)?;
        self.unbind(length);
        Ok(outcome)
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            frames: self.frames.len(),
            variables: self.variables.len(),
            trail: self.trail.len(),
            scopes: self.scopes.len(),
            requirements: self.scopes[self.scopes.len() - 1].len(),
            facts: self.terms.mark(),
            token: self.token,
            span: self.span,
        }
    }

    fn restore(&mut self, point: Checkpoint) {
        self.unbind(point.trail);
        self.frames.truncate(point.frames);
        self.variables.truncate(point.variables);
        self.scopes.truncate(point.scopes);
        self.scopes[point.scopes - 1].truncate(point.requirements);
        self.terms.forget(point.facts);
        (self.shared.needs_constant, self.span, self.token) = (false, point.span, point.token);
    }
}
