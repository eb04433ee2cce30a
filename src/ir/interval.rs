//! The intervals of integer types, operators and nodes.

use super::typing::Known;
use super::{ELEMENT_LIMIT, Id, Node, Op, Prim, Scalar, Type};
use crate::affine::Interval;

impl Scalar {
    /// The values of an integer type or of `bool`.
    pub(crate) fn interval(self) -> Interval {
        let (lo, hi) = self.limits();
        Interval { lo, hi }
    }
}

impl Prim {
    /// The results on integers if they did not wrap, given the values of the first operand and of the last.
    pub fn interval(self, a: Interval, b: Interval) -> Option<Interval> {
        Some(match self {
            Prim::Add => a.plus(b),
            Prim::Sub => a.minus(b),
            Prim::Mul => a.times(b),
            Prim::Neg => a.scaled(-1),
            Prim::Min => a.min(b),
            Prim::Max => a.max(b),
            Prim::Abs => a.abs(),
            Prim::Div => a.quotient(b)?,
            Prim::Rem => a.remainder(b),
            Prim::And => Interval { lo: 0, hi: [a, b].iter().filter(|mask| mask.lo >= 0).map(|mask| mask.hi).min()? },
            Prim::Shr => a.hull(Interval::point(0)),
            _ => return None,
        })
    }
}

/// The values that a node of type `ty` can have, given those of its operands.
pub(crate) fn of(node: &Node, ty: Type, known: &impl Known, values: impl Fn(Id) -> Interval) -> Interval {
    match ty.scalar().filter(|ty| !ty.is_float()).map(Scalar::interval) {
        Some(whole) => unwrapped(node, known, values).map_or(whole, |exact| exact.wrapped(whole)),
        None => Interval::point(0),
    }
}

/// The values that an integer node would have if it did not wrap.
pub(crate) fn unwrapped(node: &Node, known: &impl Known, values: impl Fn(Id) -> Interval) -> Option<Interval> {
    let arg = |k: usize| values(node.args[k]);
    let in_range = || {
        let [lo, hi, _] = node.range();
        Interval::at_least(values(lo).lo).intersection(Interval::at_most(values(hi).hi - 1))
    };
    Some(match node.op {
        Op::Const(value) => Interval::point(value.as_int()),
        Op::Iota | Op::Index(_) => in_range()?,
        Op::Checked => in_range()?.meet(arg(0)),
        Op::Extent(_) => Interval { lo: 0, hi: i128::from(ELEMENT_LIMIT) },
        Op::Require => arg(1),
        Op::If => arg(1).hull(arg(2)),
        Op::Convert(to) if to != Scalar::Bool && !known.ty(node.args[0]).scalar()?.is_float() => arg(0),
        Op::Prim(prim) => prim.interval(arg(0), arg(node.args.len() - 1))?,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::Const;

    #[test]
    fn operators_stay_within_their_intervals() {
        use Prim::{Abs, Add, And, Div, Max, Min, Mul, Neg, Rem, Shr, Sub};
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let ty: Scalar = random.choice([Scalar::I8, Scalar::U8, Scalar::I64, Scalar::U64]).unwrap();
            let whole: Interval = ty.interval();
            let [a, b] = [0; 2].map(|_| {
                let lo: i128 = random.choice([whole.lo, 0, whole.hi]).unwrap() + random.i128(-9..=9);
                let [lo, hi] = [lo, lo + random.i128(0..6)].map(|end| end.clamp(whole.lo, whole.hi));
                Interval { lo, hi }
            });
            let prim: Prim = random.choice([Add, Sub, Mul, Neg, Min, Max, Abs, Div, Rem, And, Shr]).unwrap();
            let values: Interval = prim.interval(a, b).map_or(whole, |exact| exact.wrapped(whole));
            for pair in (a.lo..=a.hi).flat_map(|x| (b.lo..=b.hi).map(move |y| [x, y].map(|k| Const::int(ty, k)))) {
                let holds = |result: Const| Interval::point(result.as_int()).within(values);
                assert!(prim.apply(&pair[..prim.arity()]).is_none_or(holds), "{prim:?} {pair:?}: {values:?}");
            }
        }
    }
}
