//! From an e-graph to a cover: a tree grammar with costs derives the program, and an extractor picks one derivation.

mod admit;
mod chosen;
mod dot;
mod estimate;
mod export;
mod label;
mod model;
mod price;
mod rival;
mod weigh;

use smallvec::SmallVec;

use crate::ir::{Math, Op, Site, Type};
pub(crate) use estimate::Estimates;
pub(crate) use label::{Labels, Reach};
pub(crate) use model::Model;
pub(crate) use rival::Outline;

/// What costs may assume of the machine and of the function's arguments.
#[derive(Clone, Debug, Default)]
pub(crate) struct Target {
    pub math: Math,
    /// Whether the source forbids fusing a product with a sum, whatever the mode.
    pub is_unfused: bool,
    /// 0 without vectors.
    pub vector_bytes: usize,
    pub threads: usize,
    pub estimates: Estimates,
    /// The positions of the parameters that outputs overwrite.
    pub overwritten: Vec<usize>,
    /// The phases that are still to come.
    pub later: Vec<String>,
}

/// The form in which a term is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A scalar, a stored array or a tuple, in registers.
    Value,
    /// Where an array's elements already are: an address and strides. Nothing is copied.
    View,
    /// An array of positions that is affine in its indices, as an offset and strides.
    Places,
    /// An array or a scalar, written to where its user wants it.
    Fill,
    /// The writes of a `scatter`, done.
    Writes,
    /// A scalar, combined into the accumulator of the loop around it.
    Step,
}

impl Goal {
    /// The nonterminal that cost files use for it.
    pub fn name(self) -> &'static str {
        model::production::GOALS.iter().find(|(_, goal)| *goal == self).map_or("", |(name, _)| name)
    }

    /// Whether it is done where and when its user asks, and so is never shared or hoisted.
    pub fn acts(self) -> bool {
        matches!(self, Goal::Fill | Goal::Writes | Goal::Step)
    }
}

/// What a production emits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Op(Op),
    /// Computes both arms of an `if`, and picks one.
    Select,
    /// Makes room for an array and fills it. The operands after the first are its extents.
    Allocate,
    Store,
    Copy,
    /// A `paste`, one element at a time from arrays that exist.
    Scatter,
    Combine,
    /// Adds a product to the accumulator with one rounding.
    CombineFused,
    /// Nothing: the operand serves as it is.
    Pass,
}

impl Action {
    /// The actions that `:emit` has a word for, besides the operators.
    const NAMED: [Action; 7] = [
        Action::Select,
        Action::Allocate,
        Action::Store,
        Action::Copy,
        Action::Scatter,
        Action::Combine,
        Action::CombineFused,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Action::Op(op) => op.name(),
            Action::Select => "select",
            Action::Allocate => "allocate",
            Action::Store => "store",
            Action::Copy => "copy",
            Action::Scatter => "write-each",
            Action::Combine => "combine",
            Action::CombineFused => "combine-fma",
            Action::Pass => "pass",
        }
    }
}

/// The productions that were chosen for one function.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cover {
    /// Operands come before their users, in the order in which a depth-first walk finishes them.
    pub steps: Vec<Step>,
    pub roots: Vec<usize>,
    /// Loop 0 is the function's body.
    pub loops: Vec<Loop>,
    pub cost: f64,
    /// Whether the cost may count on a phase that is still to come.
    pub looks_ahead: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub goal: Goal,
    pub action: Action,
    pub ty: Type,
    pub site: Site,
    /// A loop's are `lo` and `hi`, and then those of its form without the index.
    pub operands: SmallVec<[usize; 4]>,
    /// The innermost loop that it depends on, or for a step that acts, the one in which it does.
    pub home: usize,
    /// The loop that it runs.
    pub opens: Option<usize>,
    /// The production's name. A leaf has none.
    pub production: Option<std::sync::Arc<str>>,
    pub runs: f64,
    pub cost: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Loop {
    pub depth: usize,
    pub step: i64,
    /// An estimate.
    pub trips: f64,
    /// The steps that stand for its index and for the value that it carries, if any use them.
    pub index: Option<usize>,
    pub carried: Option<usize>,
}
