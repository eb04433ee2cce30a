//! The forms of the core language.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

use super::{Const, Id, Prim, Routine, Scalar, Site, Type};

pub(crate) type Args = SmallVec<[Id; 4]>;

/// What a node does. Each comment lists the operands. Indices, bounds and extents are `i64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Op {
    Const(Const),
    /// The function's parameter at this position.
    Param(u32, Type),
    /// The function's constant array at this position.
    Table(u32, Type),
    Prim(Prim),
    /// `x`
    Convert(Scalar),
    /// `c a b`: only the arm that is taken is evaluated.
    If,
    /// `field...`
    Tuple,
    /// `tuple`
    Field(u32),

    /// `lo hi step`: a loop index in a [`Dag`](super::Dag), told from others by its serial number. It takes the
    /// values `lo`, `lo + step`, ... below `hi`. The step is a positive constant.
    Index(u32),
    /// `outer lo hi step`: a loop index in an e-graph, told from others by the innermost index that its loop
    /// depends on, or `Top`.
    Iota,
    Top,
    /// `i body`: one array axis of extent `max(hi, 0)`, defined at the positions that `i` takes; `lo >= 0`.
    /// The body's shape is known (see [`typing::shape`](super::typing::shape)) and the same for every `i`.
    Build,
    /// `a b`: two disjoint partial arrays as one. It has the shape of `b`, and `a` lies within that.
    Join,
    /// `item...`: an array written out. The items have one shape.
    Stack,
    /// `a e`: selection on the first axis. `e` is a position that `a` defines, for **every** value of the indices
    /// in it and whatever the branch: wrap it in `Checked` otherwise.
    Get,
    /// `a`: the extent of this axis.
    Extent(u32),
    /// `a extent...`: the array `a`, which is known to have this shape.
    Shaped,
    /// `e lo hi step`: `e`, failing unless an index over that range would take it.
    Checked,
    /// `c x shown...`: `x`, failing unless `c` holds. The rest are scalars that the site's message shows.
    Require,
    /// `a part`: `a` with the positions that the partial array defines replaced. The part lies within `a`.
    Update,

    /// `value at...`: one write of a scalar, with an index for every axis. The indices are as safe as a `Get`'s.
    Put,
    /// `value at...`: a `Put` of `op(old, value)`, where `old` is what the writes so far have left there.
    Bucket(Prim),
    /// No write, to an array of this type of writes. `(if c writes skip)` makes writes conditional: see
    /// [`Dag::when`](super::Dag::when).
    Skip(Type),
    /// `values places...`: a `Put` for each position of equally shaped arrays, in row-major order.
    Paste,
    /// `i writes`: the writes for each `i` in turn.
    Each,
    /// `writes...`: one after the other.
    Then,
    /// `a writes`: `a` after the writes. Their operands see the old `a`, and the last write to a position stays.
    Scatter,

    /// `i body`: a fold from the operator's identity, in index order unless the math mode allows another.
    Reduce(Prim),
    /// `init i body`: `acc = op(acc, body)` for each `i` in order.
    Fold(Prim),
    /// `i test x`: the vector of the scalar `x` for each `i` in turn at which `test` holds. Only there is `x` evaluated.
    Collect,
    /// `init i test next`: for each `i`, stop unless `test` holds, and else carry `next`. Gives the last value carried.
    Loop,
    /// `i`: the value that the `Loop` over `i` carries.
    Carried(Type),

    /// `argument...`: a call of the program's function at this position, and its result's type. Several outputs
    /// come as a tuple.
    Call(u32, Type),
    /// `argument...`
    Routine(&'static Routine),
    /// `token value?`: prints by this format, and gives the next token. See [`output`](super::output).
    Print(&'static str),
}

impl Op {
    /// Whether the operation itself can raise a floating-point exception, given the types of its operands.
    pub fn raises(self, mut operands: impl DoubleEndedIterator<Item = Type>) -> bool {
        let value: Option<Type> = if matches!(self, Op::Bucket(_)) { operands.next() } else { operands.next_back() };
        match (self, value.and_then(Type::elem)) {
            (Op::Prim(prim) | Op::Reduce(prim) | Op::Fold(prim) | Op::Bucket(prim), Some(ty)) => prim.raises(ty),
            (Op::Convert(Scalar::Bool), _) => false,
            (Op::Convert(Scalar::F64), Some(from)) => from.is_int() && from.bytes() == 8,
            (Op::Convert(Scalar::F32), Some(from)) => from.bytes() >= 4,
            (Op::Convert(_), Some(from)) => from.is_float(),
            _ => false,
        }
    }

    /// The position of the index that this form binds. The operands after it are inside the loop.
    pub fn binder(self) -> Option<usize> {
        match self {
            Op::Build | Op::Each | Op::Reduce(_) | Op::Collect => Some(0),
            Op::Fold(_) | Op::Loop => Some(1),
            _ => None,
        }
    }

    pub fn commutes(self) -> bool {
        matches!(self, Op::Prim(prim) if prim.commutes())
    }

    /// The word that starts this form in core, rule and cost files.
    pub fn name(self) -> &'static str {
        match self {
            Op::Const(_) => "const",
            Op::Param(..) => "input",
            Op::Table(..) => "table",
            Op::Prim(prim) => prim.name(),
            Op::Convert(ty) => ty.name(),
            Op::If => "if",
            Op::Tuple => "tuple",
            Op::Field(_) => "field",
            Op::Index(_) | Op::Iota => "iota",
            Op::Top => "top",
            Op::Build => "build",
            Op::Join => "join",
            Op::Stack => "stack",
            Op::Get => "get",
            Op::Extent(_) => "extent",
            Op::Shaped => "shaped",
            Op::Checked => "checked",
            Op::Require => "require",
            Op::Update => "update",
            Op::Put => "put",
            Op::Bucket(_) => "bucket",
            Op::Skip(_) => "skip",
            Op::Collect => "collect",
            Op::Print(_) => "print",
            Op::Paste => "paste",
            Op::Each => "each",
            Op::Then => "then",
            Op::Scatter => "scatter",
            Op::Reduce(_) => "reduce",
            Op::Fold(_) => "fold",
            Op::Loop => "loop",
            Op::Carried(_) => "carried",
            Op::Call(..) => "call",
            Op::Routine(routine) => &routine.name,
        }
    }

    /// Every form that its name alone determines.
    pub fn plain() -> impl Iterator<Item = Op> {
        use Op::{
            Build, Checked, Collect, Each, Get, If, Join, Loop, Paste, Put, Require, Scatter, Shaped, Stack, Then,
            Tuple, Update,
        };
        let forms = [
            If, Tuple, Build, Join, Stack, Get, Shaped, Checked, Require, Update, Put, Paste, Each, Then, Scatter,
            Loop, Collect,
        ];
        Prim::ALL.iter().copied().map(Op::Prim).chain(Scalar::ALL.map(Op::Convert)).chain(forms)
    }

    /// The least and the greatest number of operands.
    pub fn arity(self) -> (usize, usize) {
        let exactly = |count: usize| (count, count);
        match self {
            Op::Const(_) | Op::Param(..) | Op::Table(..) | Op::Top | Op::Skip(_) => exactly(0),
            Op::Print(_) => (1, 2),
            Op::Prim(prim) => exactly(prim.arity()),
            Op::Convert(_) | Op::Field(_) | Op::Extent(_) | Op::Carried(_) => exactly(1),
            Op::Build | Op::Join | Op::Get | Op::Update | Op::Each | Op::Scatter | Op::Reduce(_) => exactly(2),
            Op::If | Op::Index(_) | Op::Fold(_) | Op::Collect => exactly(3),
            Op::Iota | Op::Checked | Op::Loop => exactly(4),
            Op::Routine(routine) => exactly(routine.params().len()),
            Op::Tuple | Op::Call(..) => (0, usize::MAX),
            Op::Stack | Op::Then => (1, usize::MAX),
            Op::Shaped | Op::Require | Op::Put | Op::Bucket(_) | Op::Paste => (2, usize::MAX),
        }
    }
}

/// An operation and its operands. The site is no part of its identity, so equal checks merge.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub op: Op,
    pub args: Args,
    /// Where to report this node's failure.
    pub site: Site,
}

impl Node {
    pub fn new(op: Op, args: &[Id]) -> Node {
        Node { op, args: Args::from_slice(args), site: Site::default() }
    }

    pub fn at(self, site: Site) -> Node {
        Node { site, ..self }
    }

    /// This node with other operands.
    pub fn with(&self, args: impl IntoIterator<Item = Id>) -> Node {
        Node { op: self.op, args: args.into_iter().collect(), site: self.site }
    }

    /// The index that this node binds.
    pub fn bound(&self) -> Option<Id> {
        self.op.binder().map(|at| self.args[at])
    }

    /// `lo`, `hi` and `step` of an index or a `Checked`.
    pub fn range(&self) -> [Id; 3] {
        *self.args.last_chunk().expect("the node has a range")
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Node) -> bool {
        self.op == other.op && self.args == other.args
    }
}

impl Eq for Node {}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Node) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Node {
    fn cmp(&self, other: &Node) -> Ordering {
        (&self.op, &self.args).cmp(&(&other.op, &other.args))
    }
}

impl Hash for Node {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.op, &self.args).hash(state);
    }
}

impl egg::Language for Node {
    type Discriminant = std::mem::Discriminant<Op>;

    fn discriminant(&self) -> Self::Discriminant {
        std::mem::discriminant(&self.op)
    }

    fn matches(&self, other: &Node) -> bool {
        self.op == other.op && self.args.len() == other.args.len()
    }

    fn children(&self) -> &[Id] {
        &self.args
    }

    fn children_mut(&mut self) -> &mut [Id] {
        &mut self.args
    }
}
