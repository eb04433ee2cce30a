//! Loop nests with their subscripts as polynomials: the form in which loops are analysed and rearranged.
//!
//! It is structured SSA, like the loop program, but no address is computed yet. An access names its array and a
//! polynomial in loop indices and other *atoms*: any integer that is no sum or product, such as a parameter, a quotient
//! or a loaded row number. Bounds are polynomials too, and every loop counts upward by 1.
//!
//! | part | its job |
//! | --- | --- |
//! | `builder` | writes statements, and knows what holds where it stands |
//! | `normal` | removes spelling: inductions, counted loops, small local arrays, hand-unrolled bodies |
//! | `depend` | the dependence analysis |
//! | `domain` | the inequalities of nested loops, and their shadows |
//! | `steps` | the transformations, each of which asks that analysis |
//! | `price` | estimated cycles |

mod builder;
mod copy;
pub(crate) mod depend;
pub(crate) mod domain;
pub(crate) mod normal;
pub(crate) mod price;
mod prune;
pub(crate) mod steps;
mod walk;

use std::sync::Arc;

use smallvec::SmallVec;

use crate::ir::{Const, Math, Prim, Scalar, Site, Tensor};
use crate::schedule::loops::{self, Carried, Var, Vector};
use crate::source::Location;
pub(crate) use builder::{Builder, Draft};
pub(crate) use copy::Copier;
use depend::Dependence;
use price::Prices;
pub(crate) use prune::prune;

pub(crate) type Poly = crate::affine::Poly<Var>;

/// The bound of a loop that only its test ends.
pub(crate) const ENDLESS: i128 = i64::MAX as i128;

/// What the nests are for.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub math: Math,
    /// 0 without vectors.
    pub vector_bytes: usize,
    /// Whether `int` arithmetic may overflow and wrap. In C it does not.
    pub signed_wraps: bool,
    pub threads: usize,
    pub prices: Prices,
    pub formulas: price::Formulas,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Expr {
    Const(Const),
    Prim(Prim, SmallVec<[Var; 3]>),
    /// To the type of the variable being defined.
    Convert(Var),
    /// `cond ? a : b`
    Select([Var; 3]),
    /// A polynomial, cut to the width of the variable being defined. It `is_exact` if that loses nothing.
    Affine {
        value: Poly,
        is_exact: bool,
    },
}

/// One element of an array.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Access {
    /// A pointer that the builder knows as an [`Array`].
    pub array: Var,
    /// The position, in elements.
    pub flat: Poly,
    /// The subscript on each axis, once the array is [split](depend::split_axes). Two accesses of one nest then touch
    /// the same element just when all their subscripts agree.
    pub axes: Vec<Poly>,
    pub site: Site,
}

#[derive(Clone, Debug)]
pub(crate) struct Array {
    pub name: Arc<str>,
    pub elem: Scalar,
    /// Whether nothing but this pointer leads to its elements: it is local, constant or `restrict`.
    pub is_unaliased: bool,
    /// Whether it may overlap an array of another type, which C forbids unless the source says so.
    pub is_punned: bool,
    /// The constant strides that its declaration states, in elements.
    pub strides: Vec<i128>,
    /// The elements of a constant.
    pub table: Option<Arc<Tensor>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Stmt {
    Let(Var, Expr),
    Load(Var, Access),
    Store(Access, Var),
    If(Box<If>),
    Loop(Box<Loop>),
    /// A check, an allocation or a call, which has no blocks and is passed on as it is.
    Other(loops::Stmt),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Block {
    pub stmts: Vec<Stmt>,
    pub yields: Vec<Var>,
}

#[derive(Clone, Debug)]
pub(crate) struct If {
    pub cond: Var,
    /// Each yields the values of `results`.
    pub arms: [Block; 2],
    pub results: Vec<Var>,
    pub kind: Branch,
}

/// Why there is a branch. The first arm of any but the program's own is the one that is expected to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Branch {
    Program,
    /// The loop in it has an iteration.
    Guard,
    /// No counter or subscript wraps, and subscripts are in range. The second arm is left as it was written.
    InRange,
    /// No array that is written overlaps another, and rows do not overlap.
    Apart,
    /// No dependence is shorter than the vectors.
    Distance,
    /// The buffers that a schedule adds could be had. The second arm is left as it was written.
    Granted,
    /// The sizes are such that a schedule pays.
    Large,
}

/// Runs `body` for `index` from `lo` up to `hi`.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub index: Var,
    pub lo: Poly,
    pub hi: Poly,
    pub carried: Vec<Carried>,
    /// Runs first in each iteration, and yields whether to go on. Its variables are visible in the body.
    pub test: Option<Block>,
    /// Yields the next value of everything carried.
    pub body: Block,
    pub marks: Marks,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Marks {
    /// The loop of the source that it comes from.
    pub location: Option<Location>,
    /// As in the loop program.
    pub vector: Option<Vector>,
    pub descends: bool,
    pub independent: bool,
    /// Why it has no vectors.
    pub hindrance: Option<Hindrance>,
    /// The steps that made it, and the schedule rules that took them.
    pub steps: Vec<&'static str>,
    pub rules: Vec<Arc<str>>,
    pub label: Option<steps::Label>,
    /// Whether it counts the tiles of another loop.
    pub is_tiles: bool,
    /// Whether no rule is to match it.
    pub is_final: bool,
    /// Whether it runs once, and is there only so that rules see the nests in it together.
    pub is_sequence: bool,
    /// Whether threads are to share it, and so no loop around it.
    pub takes_threads: bool,
    /// The arrays that keep it from being independent only because it accumulates into them.
    pub buckets: Vec<Bucket>,
}

/// An array reduction: each thread may accumulate into a copy of the first `count` elements.
#[derive(Clone, Debug)]
pub(crate) struct Bucket {
    pub array: Var,
    pub count: Poly,
    pub prim: Prim,
}

#[derive(Clone, Debug)]
pub(crate) enum Hindrance {
    Dependence(Dependence),
    /// The variable of this name is computed from its own earlier value.
    Recurrence(Arc<str>),
    /// It sums or multiplies floats, whose order `--math exact` keeps.
    Order(Arc<str>),
    Uncounted,
    /// It allocates or calls.
    Effects,
    /// Vectors would cost more.
    Price,
    /// It takes only the few iterations that another loop leaves.
    Remainder,
}

impl Loop {
    /// `hi - lo`, which is not positive if there is no iteration.
    pub fn trips(&self) -> Poly {
        self.hi.minus(&self.lo)
    }

    pub fn inits(&self) -> Vec<Var> {
        self.carried.iter().map(|carried| carried.init).collect()
    }

    pub fn results(&self) -> Vec<Var> {
        self.carried.iter().map(|carried| carried.result).collect()
    }

    /// Notes that a step has made it.
    pub fn by(mut self, step: &'static str) -> Loop {
        self.marks.note(step);
        self
    }

    pub fn hindered(mut self, hindrance: Hindrance) -> Loop {
        self.marks.hindrance = Some(hindrance);
        self
    }
}

impl Marks {
    pub fn note(&mut self, step: &'static str) {
        self.steps.extend((!self.steps.contains(&step)).then_some(step));
    }

    pub fn is_remainder(&self) -> bool {
        matches!(self.hindrance, Some(Hindrance::Remainder))
    }
}
