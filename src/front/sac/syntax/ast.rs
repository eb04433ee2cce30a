//! The syntax tree. Variables are slots of their function, and every `return` is a last assignment to its results.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use crate::ir::{Const, Scalar};
use crate::source::Span;

/// The position of a variable among those of its function.
pub(crate) type Slot = usize;

/// The definitions of one file.
#[derive(Debug, Default)]
pub(crate) struct Unit {
    pub functions: Vec<Definition>,
    /// The positions of each name's definitions, the most specific first.
    pub overloads: FxHashMap<String, Vec<usize>>,
    pub types: Vec<TypeDef>,
}

/// A `struct`, or a `typedef`, which has one field with no name.
#[derive(Debug, Default)]
pub(crate) struct TypeDef {
    pub name: String,
    pub span: Span,
    pub is_struct: bool,
    pub fields: Vec<(String, Pattern)>,
}

#[derive(Debug)]
pub(crate) struct Definition {
    pub name: String,
    pub span: Span,
    pub noinline: bool,
    pub params: Vec<(Slot, Pattern)>,
    pub results: Vec<(Slot, Pattern)>,
    pub conditions: Vec<Expr>,
    pub body: Vec<Statement>,
    /// The name of each slot.
    pub variables: Vec<String>,
}

/// An element type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Base {
    Scalar(Scalar),
    /// A position in [`Unit::types`].
    Defined(usize),
    /// `<a>`: any element type, and the same one wherever a signature repeats the name.
    Generic(Slot),
}

/// A type, with the names that it binds.
#[derive(Debug)]
pub(crate) struct Pattern {
    pub base: Base,
    pub axes: Vec<Axis>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Axis {
    Fixed(i64),
    /// `.` or a name.
    One(Option<Slot>),
    /// `*`, `+`, `d:shp`, `d>0:shp` or `2:shp`: `least` axes, or more unless `exact`.
    Many {
        least: usize,
        exact: bool,
        count: Option<Slot>,
        shape: Option<Slot>,
    },
}

#[derive(Debug)]
pub(crate) enum Statement {
    Assign(Assign),
    If(Box<If>),
    Loop(Box<Loop>),
}

/// `targets = value`, or `target op= value`. A call for its effect has no target.
#[derive(Debug)]
pub(crate) struct Assign {
    pub targets: Vec<Target>,
    pub operator: Option<Callee>,
    pub value: Expr,
    pub is_return: bool,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Target {
    pub slot: Slot,
    pub path: Vec<Access>,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) enum Access {
    Select(Vec<Expr>),
    Field(String),
}

#[derive(Debug)]
pub(crate) struct If {
    pub test: Expr,
    pub arms: [Vec<Statement>; 2],
    /// The variables that an arm assigns and that are live afterwards.
    pub merged: OnceLock<Vec<Slot>>,
}

/// `while (test) body`. A `for` has its step at the end of the body, and a `do` tests a variable of its own.
#[derive(Debug)]
pub(crate) struct Loop {
    pub test: Expr,
    pub body: Vec<Statement>,
    pub is_do: bool,
    pub span: Span,
    pub flow: OnceLock<LoopFlow>,
}

#[derive(Debug, Default)]
pub(crate) struct LoopFlow {
    /// Sorted, with one entry for each assignment in the body.
    pub assigned: Vec<Slot>,
    /// The assigned variables whose values from before an iteration can be read.
    pub carried: Vec<Slot>,
    /// The variables that a `do` only leaves behind.
    pub produced: Vec<Slot>,
}

#[derive(Debug)]
pub(crate) struct Expr {
    pub kind: Kind,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Const(Const),
    /// What `x++` adds: 1 in the type of `x`.
    One,
    Text(String),
    Variable(Slot),
    Dot,
    Dots,
    Vector(Vec<Expr>),
    /// `[:type]`
    Empty(Box<Pattern>),
    Tuple(Vec<Expr>),
    Call(Callee, Vec<Expr>),
    /// Binary operators, applied from left to right. A long sum is one chain, so that no walk recurses on its length.
    Chain(Box<Expr>, Vec<(Callee, Expr)>),
    /// `test ? a : b`
    Choice(Box<[Expr; 3]>),
    Access(Box<Expr>, Access),
    Cast(Box<Pattern>, Box<Expr>),
    /// A struct's position among the types, and its fields by name or in order.
    Record(usize, Vec<(Option<String>, Expr)>),
    With(Box<With>),
}

/// The name of a function or an operator.
#[derive(Debug)]
pub(crate) struct Callee {
    pub name: String,
    /// `Module::name` means the library's.
    pub qualified: bool,
    pub span: Span,
}

/// A with-loop, or set notation.
#[derive(Debug)]
pub(crate) struct With {
    pub parts: Vec<Part>,
    /// Each takes one of the values that a cell gives.
    pub operations: Vec<Operation>,
}

#[derive(Debug)]
pub(crate) enum Operation {
    Genarray { shape: Expr, default: Option<Expr> },
    Modarray(Expr),
    Fold { function: Callee, neutral: Option<Expr> },
    Set,
}

/// A generator with its cell.
#[derive(Debug)]
pub(crate) struct Part {
    pub generator: Generator,
    pub block: Vec<Statement>,
    pub cell: Expr,
}

#[derive(Debug, Default)]
pub(crate) struct Generator {
    pub vector: Option<Slot>,
    pub scalars: Option<Vec<Slot>>,
    /// Where the result has the index's axes and where the cell's. Empty if the index's come first.
    pub layout: Vec<Place>,
    pub lower: Option<Bound>,
    pub upper: Option<Bound>,
    pub step: Option<Expr>,
    pub width: Option<Expr>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Index,
    Dot,
    Dots,
}

#[derive(Debug)]
pub(crate) struct Bound {
    pub value: Expr,
    pub strict: bool,
}

impl Unit {
    /// The definitions of a name, the most specific first.
    pub fn definitions<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Definition> + use<'a> {
        self.overloads.get(name).into_iter().flatten().map(|&position| &self.functions[position])
    }
}

impl Pattern {
    /// The least rank that fits, and whether it is the only one.
    pub fn rank(&self) -> (usize, bool) {
        self.axes.iter().fold((0, true), |(rank, only), axis| match *axis {
            Axis::Many { least, exact, .. } => (rank + least, only && exact),
            _ => (rank + 1, only),
        })
    }

    /// Lower for a type that fewer values have.
    pub fn generality(&self) -> usize {
        let shape: usize = match self.rank() {
            (rank, true) => rank - self.axes.iter().filter(|axis| matches!(axis, Axis::Fixed(_))).count(),
            (least, false) => 64usize.saturating_sub(least),
        };
        2 * shape + usize::from(matches!(self.base, Base::Generic(_)))
    }

    /// The variables that this binds.
    pub fn names(&self) -> impl Iterator<Item = Slot> {
        let names = |axis: &Axis| match *axis {
            Axis::Fixed(_) => [None, None],
            Axis::One(name) => [name, None],
            Axis::Many { count, shape, .. } => [count, shape],
        };
        self.axes.iter().flat_map(names).flatten()
    }
}

impl Definition {
    /// How messages refer to a variable. One that the parser made has a phrase for its name.
    pub fn describe(&self, slot: Slot) -> String {
        let name: &str = &self.variables[slot];
        if name.contains(' ') { name.to_owned() } else { format!("`{name}`") }
    }

    pub fn generality(&self) -> usize {
        self.params.iter().map(|(_, pattern)| pattern.generality()).sum()
    }
}

impl Generator {
    /// The variables that the index binds.
    pub fn names(&self) -> impl Iterator<Item = Slot> {
        self.vector.into_iter().chain(self.scalars.iter().flatten().copied())
    }

    /// The lower bound, the upper bound, the step and the width.
    pub fn limits(&self) -> [Option<&Expr>; 4] {
        let [lower, upper] = [&self.lower, &self.upper].map(|bound| bound.as_ref().map(|bound| &bound.value));
        [lower, upper, self.step.as_ref(), self.width.as_ref()]
    }
}

impl Access {
    pub fn items(&self) -> &[Expr] {
        match self {
            Access::Select(items) => items,
            Access::Field(_) => &[],
        }
    }
}

impl Expr {
    /// Visits the operands. The blocks and cells of a with-loop are none: they have a scope of their own.
    pub fn operands<'a>(&'a self, visit: &mut dyn FnMut(&'a Expr)) {
        match &self.kind {
            Kind::Const(_) | Kind::One | Kind::Text(_) | Kind::Variable(_) => {}
            Kind::Dot | Kind::Dots | Kind::Empty(_) => {}
            Kind::Vector(items) | Kind::Tuple(items) | Kind::Call(_, items) => items.iter().for_each(visit),
            Kind::Chain(first, links) => {
                visit(first);
                links.iter().for_each(|(_, operand)| visit(operand));
            }
            Kind::Choice(operands) => operands.iter().for_each(visit),
            Kind::Access(whole, access) => std::iter::once(&**whole).chain(access.items()).for_each(visit),
            Kind::Cast(_, operand) => visit(operand),
            Kind::Record(_, fields) => fields.iter().for_each(|(_, value)| visit(value)),
            Kind::With(with) => {
                with.parts.iter().flat_map(|part| part.generator.limits()).flatten().for_each(&mut *visit);
                let operands = |operation: &'a Operation| match operation {
                    Operation::Genarray { shape, default } => [Some(shape), default.as_ref()],
                    Operation::Modarray(array) => [Some(array), None],
                    Operation::Fold { neutral, .. } => [neutral.as_ref(), None],
                    Operation::Set => [None, None],
                };
                with.operations.iter().flat_map(operands).flatten().for_each(visit);
            }
        }
    }

    /// Visits this expression and, wherever `visit` says so, all that are inside it.
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Expr) -> bool) {
        if !visit(self) {
            return;
        }
        self.operands(&mut |operand| operand.walk(visit));
        if let Kind::With(with) = &self.kind {
            for part in &with.parts {
                walk_block(&part.block, visit);
                part.cell.walk(visit);
            }
        }
    }

    /// Whether a variable that meets `test` occurs anywhere.
    pub fn mentions(&self, test: impl Fn(Slot) -> bool) -> bool {
        let mut found: bool = false;
        self.walk(&mut |expr| {
            found |= matches!(expr.kind, Kind::Variable(slot) if test(slot));
            !found
        });
        found
    }

    pub fn is_variable(&self, slot: Slot) -> bool {
        matches!(self.kind, Kind::Variable(other) if other == slot)
    }
}

fn walk_block<'a>(block: &'a [Statement], visit: &mut dyn FnMut(&'a Expr) -> bool) {
    for statement in block {
        match statement {
            Statement::Assign(assign) => {
                let paths = assign.targets.iter().flat_map(|target| &target.path).flat_map(Access::items);
                paths.chain([&assign.value]).for_each(|expr| expr.walk(visit));
            }
            Statement::If(branch) => {
                branch.test.walk(visit);
                branch.arms.iter().for_each(|arm| walk_block(arm, visit));
            }
            Statement::Loop(repeat) => {
                repeat.test.walk(visit);
                walk_block(&repeat.body, visit);
            }
        }
    }
}

/// Adds the variable of each assignment in `block`, at any depth.
pub(crate) fn assignments(block: &[Statement], slots: &mut Vec<Slot>) {
    for statement in block {
        match statement {
            Statement::Assign(assign) => slots.extend(assign.targets.iter().map(|target| target.slot)),
            Statement::If(branch) => branch.arms.iter().for_each(|arm| assignments(arm, slots)),
            Statement::Loop(repeat) => assignments(&repeat.body, slots),
        }
    }
}
