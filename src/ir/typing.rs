//! The type, the shape and the failures of one node, from what is known of its operands.
//!
//! Dags and e-graphs share these rules through [`Known`].

use smallvec::SmallVec;

use super::{Const, Id, Node, Op, Prim, RANK_LIMIT, Scalar, Type, output};

/// The extent of one axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Fixed(i64),
    /// The value of this term, or 0 if that is negative.
    Term(Id),
}

pub(crate) type Shape = SmallVec<[Extent; 2]>;

/// What a graph knows of its terms.
pub(crate) trait Known {
    fn ty(&self, id: Id) -> Type;
    fn constant(&self, id: Id) -> Option<Const>;
    /// `lo`, `hi` and `step`, if the term is an index.
    fn range(&self, id: Id) -> Option<[Id; 3]>;
    /// The extents of an array, where they can be told without evaluating it. A scalar has none.
    fn shape(&self, id: Id) -> Option<Shape>;
    fn mentions(&self, id: Id, index: Id) -> bool;

    fn int(&self, id: Id) -> Option<i64> {
        self.constant(id).filter(|value| value.ty == Scalar::I64).map(Const::as_i64)
    }

    fn extent_of(&self, term: Id) -> Extent {
        self.int(term).map_or(Extent::Term(term), |value| Extent::Fixed(value.max(0)))
    }

    /// How many values an index takes, if its bounds are constants.
    fn trips(&self, index: Id) -> Option<u64> {
        let [lo, hi, step] = self.range(index)?.map(|bound| self.int(bound));
        Some(trips(lo?, hi?, step?))
    }
}

/// How many values an index over this range takes.
pub(crate) fn trips(lo: i64, hi: i64, step: i64) -> u64 {
    if lo < hi { hi.abs_diff(lo).div_ceil(step as u64) } else { 0 }
}

/// The type of `node`, or why it has none.
pub(crate) fn check(node: &Node, known: &impl Known) -> Result<Type, String> {
    let name: &str = node.op.name();
    check_arity(node.op, node.args.len())?;
    if node.op.binder().is_some_and(|at| known.range(node.args[at]).is_none()) {
        return Err(format!("`{name}` needs an index to bind"));
    }
    if matches!(node.op, Op::Index(_) | Op::Iota | Op::Checked)
        && known.int(node.range()[2]).is_none_or(|step| step < 1)
    {
        return Err(format!("the step of `{name}` must be a positive constant"));
    }
    if matches!(node.op, Op::Carried(_)) && known.range(node.args[0]).is_none() {
        return Err("`carried` needs the index of a loop".to_owned());
    }
    let operands: SmallVec<[Type; 4]> = node.args.iter().map(|&arg| known.ty(arg)).collect();
    let ty: Type = infer(node.op, &operands).ok_or_else(|| {
        let shown: Vec<String> = operands.iter().take(8).map(Type::to_string).collect();
        format!("`{name}` does not take operands of type {}", shown.join(", "))
    })?;
    if ty.rank() > usize::from(RANK_LIMIT) {
        return Err(format!("this array's rank is past the limit of {RANK_LIMIT}"));
    }
    if matches!(node.op, Op::Build | Op::Join | Op::Stack | Op::Routine(_)) && shape(node, ty, known).is_none() {
        return Err(format!("the parts of `{name}` need one shape that is known before they are computed"));
    }
    Ok(ty)
}

pub(crate) fn check_arity(op: Op, count: usize) -> Result<(), String> {
    let (least, most) = op.arity();
    if (least..=most).contains(&count) {
        return Ok(());
    }
    let (bound, plural) = (if least == most { "" } else { "at least " }, if least == 1 { "" } else { "s" });
    Err(format!("`{}` takes {bound}{least} operand{plural}, not {count}", op.name()))
}

/// The type of `op` on operands of these types. Their number must be right.
pub(crate) fn infer(op: Op, operands: &[Type]) -> Option<Type> {
    let all = |types: &[Type], want: Type| types.iter().all(|&ty| ty == want).then_some(want);
    let value = |ty: Type| (!matches!(ty, Type::Writes(..))).then_some(ty);
    let first = || operands[0];
    match op {
        Op::Const(value) => Some(Type::Scalar(value.ty)),
        Op::Param(_, ty) | Op::Table(_, ty) | Op::Call(_, ty) | Op::Carried(ty) => Some(ty),
        Op::Prim(prim) => prim.result(all(operands, first())?.scalar()?).map(Type::Scalar),
        Op::Convert(to) => first().scalar().map(|_| Type::Scalar(to)),
        Op::If => all(&operands[..1], Type::BOOL).and(all(&operands[1..], operands[1])),
        Op::Tuple => operands.iter().all(|&ty| value(ty).is_some()).then(|| Type::tuple(operands)),
        Op::Field(k) => match first() {
            Type::Tuple(fields) => fields.get(k as usize).copied(),
            _ => None,
        },
        Op::Top | Op::Index(_) | Op::Iota | Op::Checked => all(operands, Type::INDEX),
        Op::Build => operands[1].tensor().map(|(elem, rank)| Type::Array(elem, rank + 1)),
        Op::Stack => all(operands, first())?.tensor().map(|(elem, rank)| Type::Array(elem, rank + 1)),
        Op::Join | Op::Update => all(operands, first()).filter(|ty| ty.rank() > 0),
        Op::Get => match operands {
            [Type::Array(elem, rank), Type::Scalar(Scalar::I64)] => Some(Type::of_rank(*elem, rank - 1)),
            _ => None,
        },
        Op::Extent(axis) => ((axis as usize) < first().rank()).then_some(Type::INDEX),
        Op::Shaped => all(&operands[1..], Type::INDEX).and((first().rank() == operands.len() - 1).then(first)),
        Op::Require => {
            let shown: bool = operands.len() <= 2 + SHOWN_LIMIT && operands[2..].iter().all(|ty| ty.scalar().is_some());
            value(operands[1]).filter(|_| first() == Type::BOOL && shown)
        }
        Op::Put | Op::Paste => {
            let (elem, rank) = first().tensor().filter(|(_, rank)| (*rank == 0) == (op == Op::Put))?;
            all(&operands[1..], Type::of_rank(Scalar::I64, rank))?;
            Some(Type::Writes(elem, u8::try_from(operands.len() - 1).ok()?))
        }
        Op::Bucket(prim) => prim.identity(first().scalar()?).and(infer(Op::Put, operands)),
        Op::Skip(ty) => value(ty).is_none().then_some(ty),
        Op::Collect => operands[2].scalar().filter(|_| operands[1] == Type::BOOL).map(|elem| Type::Array(elem, 1)),
        Op::Print(format) => {
            let shown: Option<Scalar> = operands.get(1).map_or(Some(None), |ty| ty.scalar().map(Some))?;
            Some(first()).filter(|&token| token == Type::Scalar(output::TOKEN) && output::takes(format, shown))
        }
        Op::Each => value(operands[1]).is_none().then(|| operands[1]),
        Op::Then => all(operands, first()).filter(|&ty| value(ty).is_none()),
        Op::Scatter => match first() {
            Type::Array(elem, rank) if operands[1] == Type::Writes(elem, rank) => Some(first()),
            _ => None,
        },
        Op::Reduce(prim) => prim.identity(operands[1].scalar()?).map(|_| operands[1]),
        Op::Fold(prim) if prim.arity() == 2 => {
            infer(Op::Prim(prim), &[first(), operands[2]]).filter(|&ty| ty == first())
        }
        Op::Fold(_) => None,
        Op::Loop => value(first()).filter(|&ty| operands[2] == Type::BOOL && operands[3] == ty),
        Op::Routine(routine) => routine.instance(operands).map(|instance| instance.meaning.result_type()),
    }
}

/// The most values that the message of a `Require` can show.
pub(crate) const SHOWN_LIMIT: usize = 32;

/// The shape of a well-typed node, if it can be read off the term.
pub(crate) fn shape(node: &Node, ty: Type, known: &impl Known) -> Option<Shape> {
    if ty.rank() == 0 {
        return Some(Shape::new());
    }
    let of = |k: usize| known.shape(node.args[k]);
    let under = |first: Extent, rest: Shape| Some(std::iter::once(first).chain(rest).collect());
    let common =
        |ids: &[Id]| known.shape(ids[0]).filter(|shape| ids.iter().all(|&id| known.shape(id).as_ref() == Some(shape)));
    match node.op {
        Op::Build => {
            let varies = |extent: &Extent| matches!(extent, Extent::Term(term) if known.mentions(*term, node.args[0]));
            under(known.extent_of(known.range(node.args[0])?[1]), of(1).filter(|cell| !cell.iter().any(varies))?)
        }
        Op::Stack => under(Extent::Fixed(node.args.len() as i64), common(&node.args)?),
        Op::Join | Op::Require => of(1),
        Op::Get => Some(of(0)?[1..].into()),
        Op::Shaped => Some(node.args[1..].iter().map(|&term| known.extent_of(term)).collect()),
        Op::Update | Op::Scatter => of(0),
        Op::If => common(&node.args[1..]),
        Op::Routine(routine) => routine.result.iter().map(|&(operand, axis)| Some(of(operand)?[axis])).collect(),
        _ => None,
    }
}

/// Whether the node itself can fail or run forever, given its operands. A print counts too: it must not be speculated.
pub(crate) fn can_fail(node: &Node, known: &impl Known) -> bool {
    match node.op {
        Op::Checked | Op::Require | Op::Call(..) | Op::Print(_) => true,
        Op::Prim(Prim::Div | Prim::Rem) => {
            let divisor: Id = node.args[1];
            known.ty(divisor).scalar().is_some_and(Scalar::is_int)
                && !known.constant(divisor).is_some_and(Const::is_true)
        }
        Op::Loop => known.constant(node.args[2]).is_none(),
        _ => false,
    }
}
