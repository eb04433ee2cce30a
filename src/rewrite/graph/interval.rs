//! Constant bounds on integers.

use super::Graph;
use crate::ir::{ELEMENT_LIMIT, Id, Node, Op, Prim, Scalar, Type};

/// The values from `lo` to `hi`, both included. It is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    pub lo: i128,
    pub hi: i128,
}

impl Interval {
    pub fn point(value: i128) -> Interval {
        Interval { lo: value, hi: value }
    }

    fn whole(ty: Scalar) -> Interval {
        let (lo, hi) = ty.limits();
        Interval { lo, hi }
    }

    pub fn fits(self, ty: Scalar) -> bool {
        self.meet(Interval::whole(ty)) == self && self.lo <= ty.limits().1 && self.hi >= ty.limits().0
    }

    /// The common values. Only code that never runs has none, and then nothing is learnt.
    pub fn meet(self, other: Interval) -> Interval {
        let (lo, hi) = (self.lo.max(other.lo), self.hi.min(other.hi));
        if lo <= hi { Interval { lo, hi } } else { self }
    }

    fn hull(self, other: Interval) -> Interval {
        Interval { lo: self.lo.min(other.lo), hi: self.hi.max(other.hi) }
    }

    pub fn plus(self, other: Interval) -> Interval {
        Interval { lo: self.lo.saturating_add(other.lo), hi: self.hi.saturating_add(other.hi) }
    }

    pub fn times(self, other: Interval) -> Interval {
        self.corners(other, i128::saturating_mul)
    }

    fn corners(self, other: Interval, f: fn(i128, i128) -> i128) -> Interval {
        let [first, rest @ ..] =
            [f(self.lo, other.lo), f(self.lo, other.hi), f(self.hi, other.lo), f(self.hi, other.hi)];
        rest.into_iter().fold(Interval::point(first), |hull, value| hull.hull(Interval::point(value)))
    }

    fn negated(self) -> Interval {
        Interval { lo: -self.hi, hi: -self.lo }
    }
}

/// The values that a node of type `ty` can have.
pub(super) fn of(graph: &Graph, node: &Node, ty: Type) -> Interval {
    match ty.scalar().filter(|ty| !ty.is_float()) {
        Some(ty) => unwrapped(graph, node).filter(|values| values.fits(ty)).unwrap_or(Interval::whole(ty)),
        None => Interval::point(0),
    }
}

/// The values that an integer node would have if it did not wrap.
pub(super) fn unwrapped(graph: &Graph, node: &Node) -> Option<Interval> {
    let values = |id: Id| graph[id].data.interval;
    let arg = |k: usize| values(node.args[k]);
    let in_range = || {
        let [lo, hi, _] = node.range().map(values);
        (lo.lo < hi.hi).then(|| Interval { lo: lo.lo, hi: hi.hi - 1 })
    };
    Some(match node.op {
        Op::Const(value) => Interval::point(value.as_int()),
        Op::Iota => in_range()?,
        Op::Checked => in_range()?.meet(arg(0)),
        Op::Extent(_) => Interval { lo: 0, hi: i128::from(ELEMENT_LIMIT) },
        Op::Require => arg(1),
        Op::If => arg(1).hull(arg(2)),
        Op::Convert(to) if to != Scalar::Bool && !graph[node.args[0]].data.ty.scalar()?.is_float() => arg(0),
        Op::Prim(Prim::Add) => arg(0).plus(arg(1)),
        Op::Prim(Prim::Sub) => arg(0).plus(arg(1).negated()),
        Op::Prim(Prim::Mul) => arg(0).times(arg(1)),
        Op::Prim(Prim::Neg) => arg(0).negated(),
        Op::Prim(Prim::Min) => arg(0).corners(arg(1), i128::min),
        Op::Prim(Prim::Max) => arg(0).corners(arg(1), i128::max),
        Op::Prim(Prim::Abs) => Interval { lo: arg(0).lo.max(-arg(0).hi).max(0), hi: arg(0).hi.max(-arg(0).lo) },
        Op::Prim(Prim::Div) if arg(1).lo > 0 => arg(0).corners(arg(1), |a, b| a / b),
        Op::Prim(Prim::Rem) => {
            let most: i128 = (arg(1).hi.max(-arg(1).lo) - 1).max(0);
            Interval { lo: arg(0).lo.clamp(-most, 0), hi: arg(0).hi.clamp(0, most) }
        }
        Op::Prim(Prim::And) => {
            Interval { lo: 0, hi: [arg(0), arg(1)].iter().filter(|x| x.lo >= 0).map(|x| x.hi).min()? }
        }
        Op::Prim(Prim::Shr) => arg(0).hull(Interval::point(0)),
        _ => return None,
    })
}
