//! Scalar values and their operators. An `int` is computed in 32 bits for its value and in 64 for indices and bounds.

use smallvec::SmallVec;

use super::{Origin, Terms};
use crate::affine::Interval;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Op, Prim, Scalar, Site, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Num {
    pub ty: Scalar,
    pub term: Id,
    /// For an `int`, an `i64` term whose low 32 bits are the value. For any other type, `term`.
    pub wide: Id,
}

impl Terms {
    /// A scalar of which nothing but its term is known.
    pub fn num(&mut self, term: Id) -> Num {
        let ty: Scalar = self.ty(term).scalar().expect("the term is a scalar");
        Num { ty, term, wide: if ty == Scalar::I32 { self.cast(term, Scalar::I64) } else { term } }
    }

    pub fn literal(&mut self, value: Const) -> Num {
        let term: Id = self.value(value);
        self.num(term)
    }

    /// The `int` for an index, an extent or another `i64` term.
    pub fn narrow(&mut self, wide: Id) -> Num {
        let term: Id = self.narrowed(wide).unwrap_or_else(|| self.convert(wide, Scalar::I32));
        Num { ty: Scalar::I32, term, wide }
    }

    /// The `i32` term, if it takes no arithmetic.
    fn narrowed(&mut self, wide: Id) -> Option<Id> {
        match self[wide].op {
            Op::Const(_) | Op::Index(_) | Op::Extent(_) => Some(self.cast(wide, Scalar::I32)),
            Op::Convert(_) => Some(self[wide].args[0]).filter(|&term| self.ty(term) == Type::Scalar(Scalar::I32)),
            _ => None,
        }
    }

    /// An integer as an index or a bound.
    pub fn widen(&mut self, num: Num) -> Id {
        self.cast(num.wide, Scalar::I64)
    }

    /// An `i64` term for the very value of an `int` or a `long`.
    pub fn exact(&mut self, num: Num) -> Id {
        let fits: bool = num.ty == Scalar::I64 || self.interval(num.wide).within(Interval::I32);
        if fits { num.wide } else { self.cast(num.term, Scalar::I64) }
    }

    pub fn convert_num(&mut self, num: Num, to: Scalar) -> Num {
        let term: Id = match (num.ty, to) {
            _ if num.ty == to => return num,
            (Scalar::I64, Scalar::I32) if self.interval(num.term).within(Interval::I32) => {
                return self.narrow(num.term);
            }
            (Scalar::I32, Scalar::I64) => self.exact(num),
            _ => self.cast(num.term, to),
        };
        self.num(term)
    }

    /// An operator on scalars of one type that it takes.
    pub fn operate(&mut self, prim: Prim, operands: &[Num], site: Site) -> Num {
        let (a, b): (Num, Num) = (operands[0], operands[operands.len() - 1]);
        let natural = |terms: &mut Terms| {
            let args: SmallVec<[Id; 3]> = operands.iter().map(|operand| operand.term).collect();
            terms.apply(prim, &args, site)
        };
        let is_index_type: bool = matches!(a.ty, Scalar::I32 | Scalar::I64);
        let wide: Option<Id> = match prim {
            _ if !is_index_type => None,
            Prim::Add => Some(self.plus(a.wide, b.wide)),
            Prim::Sub => Some(self.minus(a.wide, b.wide)),
            Prim::Mul => Some(self.times(a.wide, b.wide)),
            Prim::Neg => Some(self.scale(a.wide, -1)),
            Prim::Min | Prim::Max | Prim::Abs | Prim::Div | Prim::Rem => self.nonlinear(prim, a, b, site),
            _ if prim.compares() => {
                let (x, y): (Id, Id) = (self.exact(a), self.exact(b));
                let is_wide: bool = self.decide(prim, x, y).is_some() || !self.is_data(&[a, b]);
                let test: Id = if is_wide { self.compare(prim, x, y) } else { natural(self) };
                return self.num(test);
            }
            _ => None,
        };
        match wide {
            Some(wide) if a.ty == Scalar::I64 => self.num(wide),
            Some(wide) => operands.iter().copied().find(|operand| operand.wide == wide).unwrap_or_else(|| Num {
                ty: a.ty,
                term: self.narrowed(wide).unwrap_or_else(|| natural(self)),
                wide,
            }),
            None => {
                let term: Id = natural(self);
                self.num(term)
            }
        }
    }

    /// Whether these `int`s come from data and from no index, so that 32 bits serve better than 64.
    pub fn is_data(&mut self, operands: &[Num]) -> bool {
        let origin = |num: &Num| match self[num.term].op {
            Op::Convert(_) if self[num.term].args[0] == num.wide => Origin::Index,
            _ => self.traits(num.wide).origin,
        };
        let origins: SmallVec<[Origin; 3]> = operands.iter().map(origin).collect();
        operands[0].ty == Scalar::I32 && origins.contains(&Origin::Data) && !origins.contains(&Origin::Index)
    }

    /// The `i64` form of an operator that needs its operands' very values.
    fn nonlinear(&mut self, prim: Prim, a: Num, b: Num, site: Site) -> Option<Id> {
        let (x, y): (Id, Id) = (self.exact(a), self.exact(b));
        match self.plainly(prim, x, y) {
            None if self.is_data(&[a, b]) => None,
            plain => plain.or_else(|| Some(self.bounded(prim, x, y, site))),
        }
    }

    /// The result, where the facts leave the operator nothing to do.
    fn plainly(&mut self, prim: Prim, x: Id, y: Id) -> Option<Id> {
        let zero: Id = self.number(0);
        let at_most = |a: Id, b: Id| self.decide(Prim::Le, a, b) == Some(true);
        match prim {
            Prim::Min | Prim::Max if at_most(x, y) => Some(if prim == Prim::Min { x } else { y }),
            Prim::Min | Prim::Max if at_most(y, x) => Some(if prim == Prim::Min { y } else { x }),
            Prim::Abs if at_most(zero, x) => Some(x),
            Prim::Abs if at_most(x, zero) => Some(self.scale(x, -1)),
            Prim::Div => self.exact_quotient(x, self.int(y)?),
            Prim::Rem => self.exact_quotient(x, self.int(y)?).map(|_| zero),
            _ => None,
        }
    }

    /// `min`, `max`, `/` or `%` of `i64` terms.
    pub fn combine(&mut self, prim: Prim, x: Id, y: Id) -> Id {
        self.plainly(prim, x, y).unwrap_or_else(|| self.bounded(prim, x, y, Site::default()))
    }

    /// The operator's term, with a note of the values that it can have.
    fn bounded(&mut self, prim: Prim, x: Id, y: Id, site: Site) -> Id {
        let values: Interval = prim.interval(self.interval(x), self.interval(y)).unwrap_or(Interval::I64);
        let term: Id = self.apply(prim, &[x, y][..prim.arity()], site);
        self.restrict(term, values.wrapped(Interval::I64));
        term
    }
}
