//! The loop program: structured SSA over scalars, with explicit memory. The back end and the counting interpreter
//! both run it.
//!
//! It is written element by element. A variable is defined once, and is visible from there to the end of its block,
//! nested blocks included. A pointer is a `u64` that holds an address.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::ir::{Const, Fault, Math, Prim, Scalar, Site, Tensor};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Var(pub u32);

/// The type of a pointer.
pub(crate) const POINTER: Scalar = Scalar::U64;
/// The longest stride, in elements, at which vector code moves whole vectors and permutes them.
pub(crate) const NEAR_STRIDE: i64 = 4;
/// The libm operators that vector code computes without a call, from `Reorder` on.
pub(crate) const INLINE_MATH: [Prim; 6] = [Prim::Exp, Prim::Exp2, Prim::Log, Prim::Log2, Prim::Erf, Prim::Tanh];

#[derive(Clone, Debug)]
pub(crate) struct LoopProgram {
    /// The entry comes first.
    pub procedures: Vec<Procedure>,
    /// Read-only arrays.
    pub tables: Vec<Arc<Tensor>>,
    /// From `Reorder` on, libm operators in vector loops may be computed within 4 ulp. Under `Fast`, `min` and `max`
    /// need not care for NaN and the sign of zero, and a division by a root there may be a few ulp off.
    /// Every other operation is exact in every mode.
    pub math: Math,
}

/// A function over scalars.
///
/// An array crosses its boundary as a pointer to dense row-major elements, followed by an `i64` for each extent. An
/// array that it yields comes from an `Alloc` and passes to the caller, or is the argument that it overwrites.
#[derive(Clone, Debug)]
pub(crate) struct Procedure {
    pub name: String,
    /// The type of each variable. Some may be unused.
    pub types: Vec<Scalar>,
    pub params: Vec<Var>,
    pub body: Block,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Block {
    pub stmts: Vec<Stmt>,
    pub yields: Vec<Var>,
}

/// `base + (index + offset) * size`, where `size` is that of the element in question. Arithmetic wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub base: Var,
    /// An `i64`.
    pub index: Option<Var>,
    /// Less than 2^24 in magnitude.
    pub offset: i32,
}

/// A value that is computed without touching memory, and cannot fail.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Expr {
    Const(Const),
    /// The divisor of an integer division is not zero wherever the statement runs.
    Prim(Prim, SmallVec<[Var; 3]>),
    /// To the type of the variable being defined.
    Convert(Var),
    /// `cond ? a : b`. `counted` says that it stands for an `if` of the program.
    Select {
        cond: Var,
        a: Var,
        b: Var,
        counted: bool,
    },
    /// The pointer to an element of this type.
    Pointer(Address, Scalar),
    /// The pointer to the program's table at this position.
    Table(u32),
}

#[derive(Clone, Debug)]
pub(crate) enum Stmt {
    Let(Var, Expr),
    /// A `bool` takes one byte, 0 or 1.
    Load(Var, Address),
    Store(Address, Var),
    /// Uninitialized room for `count` elements, on a cache line. The count is an `i64`, at least 0. Fails with
    /// `Fault::Memory`, or under `or_null` gives the pointer 0. When a run fails, whatever it allocated is released for it.
    Alloc {
        pointer: Var,
        elem: Scalar,
        count: Var,
        site: Site,
        or_null: bool,
    },
    /// Releases what an `Alloc` gave. The pointer 0 is ignored.
    Free(Var),
    /// Uninitialized room for this many 8-byte words in the procedure's frame. Its loads and stores are not counted.
    Slot(Var, u32),
    /// Stops the run unless `holds`, reporting the values `shown`.
    Check {
        holds: Var,
        fault: Fault,
        site: Site,
        shown: Vec<Var>,
    },
    If(Box<If>),
    Loop(Box<Loop>),
    /// Fails with `Fault::Depth` when more than `DEPTH_LIMIT` calls are in progress.
    Call {
        procedure: u32,
        args: Vec<Var>,
        results: Vec<Var>,
        site: Site,
    },
    Foreign(Box<Foreign>),
    /// Calls a procedure with `frame` after each `i64` from 0 up to `parts`, in any order and on any threads. It yields
    /// nothing, calls nothing and frees what it allocates. The fork fails as the first part that fails. All forks of
    /// a program have the same number of parts.
    Fork {
        procedure: u32,
        parts: u32,
        frame: Var,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct If {
    pub cond: Var,
    /// Each arm yields the values of `results`.
    pub then: Block,
    pub otherwise: Block,
    pub results: Vec<Var>,
    /// Whether it stands for an `if` of the program, and not for a guard that the schedule added.
    pub counted: bool,
}

/// Runs `body` for `index` = `lo`, `lo + step`, ... below `hi`. The bounds may be any `i64` values.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub index: Var,
    pub lo: Var,
    pub hi: Var,
    /// Positive.
    pub step: i64,
    pub carried: Vec<Carried>,
    /// Runs first in each iteration, and yields whether to go on. Its variables are visible in the body.
    pub test: Option<Block>,
    /// Yields the next value of everything carried.
    pub body: Block,
    /// Set if iterations may run side by side in vector lanes, statement by statement: the loop has no `test`, and
    /// every dependence among as many iterations as its vectors hold runs from a statement to a later one. It carries
    /// reductions, and *delays*: values whose next one is computed before their first use. Which of several failures is
    /// reported is then open. At most one loop of a nest has it, and only an innermost one need not be independent.
    pub vector: Option<Vector>,
    /// Set if it is a vector loop that mostly goes backward through memory, so that its lanes had better too.
    pub descends: bool,
    /// Set if it is a vector loop that may pass over more memory than the caches hold.
    pub stream: Option<Stream>,
    /// Set if it is a [filter](super::filter) that reads nothing that it writes. Which of several failures is reported
    /// is then open.
    pub is_filter: bool,
    /// Set if it is a vector loop whose iterations may run twice: it carries nothing, and reads nothing that it writes.
    pub is_repeatable: bool,
    /// Set if iterations may run in any order, as far as arrays go: the loop has no `test`, carries only reductions and
    /// `spares`, and no iteration writes an element that another reads or writes. What an iteration allocates is its own.
    pub independent: bool,
    /// If there are any, the loop would be `independent` but for them.
    pub buckets: Vec<Buckets>,
    pub spares: Vec<Spare>,
}

/// An array that a loop touches only to combine values into its elements with `prim`, in an order that is free.
#[derive(Clone, Debug)]
pub(crate) struct Buckets {
    pub pointer: Var,
    pub elem: Scalar,
    pub extents: Vec<Var>,
    pub prim: Prim,
}

/// A buffer that a loop carries in `var` only to save allocating it anew. No iteration reads what another left there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spare {
    pub var: Var,
    pub elem: Scalar,
    pub count: Var,
    pub site: Site,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Carried {
    /// The value during an iteration.
    pub var: Var,
    pub init: Var,
    /// The value after the loop.
    pub result: Var,
    /// Set if the body uses `var` only to combine values into it with this operator (a fused multiply-add counts as
    /// `+`), and the order of that is free.
    pub reduction: Option<Prim>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Vector {
    /// How many vectors of iterations to run at once, each with accumulators of its own: 1, 2, 4 or 8.
    pub unroll: u8,
}

/// Advice on caches, which changes no result.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stream {
    /// A `bool` from outside the loop, the same in all lanes: whether to take the advice.
    pub is_large: Var,
    /// Whether nothing soon reads what the statements of the body store.
    pub stores: bool,
    /// A bit for each load among those statements, from the lowest up: whether what follows its data is needed soon.
    pub fetched: u32,
    /// An `i64` from outside the loop: how many bytes further on that data lies, if it is known.
    pub ahead: Option<Var>,
}

/// A call of a C function under the System V convention.
#[derive(Clone, Debug)]
pub(crate) struct Foreign {
    pub symbol: String,
    /// The name under which the call is counted.
    pub family: String,
    pub args: Vec<Var>,
    pub result: Option<Var>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Range {
    pub lo: Var,
    pub hi: Var,
    pub step: i64,
}

impl Range {
    pub fn new(lo: Var, hi: Var) -> Range {
        Range { lo, hi, step: 1 }
    }
}

impl Loop {
    /// A loop that carries nothing.
    pub fn plain(index: Var, Range { lo, hi, step }: Range, body: Block) -> Loop {
        Loop {
            index,
            lo,
            hi,
            step,
            carried: Vec::new(),
            test: None,
            body,
            vector: None,
            descends: false,
            stream: None,
            is_filter: false,
            is_repeatable: false,
            independent: false,
            buckets: Vec::new(),
            spares: Vec::new(),
        }
    }
}
