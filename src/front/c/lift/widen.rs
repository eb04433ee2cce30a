//! C's integers as `i64` arithmetic on indices, which can be reasoned about.
//!
//! Signed arithmetic does not overflow in a valid program, so it is done in 64 bits. Unsigned arithmetic and narrowing
//! conversions wrap, so they are seen through only where the value is proved or tested to be in range.

use super::Lifter;
use super::Poly;
use super::solve::Context;
use super::terms::DATA;
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Scalar};

/// How many nodes of one term are looked at.
const FUEL: usize = 200;

impl Lifter<'_> {
    /// An integer of type `ty` whose value is known to be that of the `i64` term `wide`.
    pub(super) fn narrowed(&mut self, wide: Id, ty: Scalar) -> Id {
        let narrow: Id = self.terms.cast(wide, ty);
        if self.terms[narrow].op == Op::Convert(ty) && self.terms[narrow].args[0] == wide {
            self.exact.insert(narrow, wide);
        }
        narrow
    }

    /// An `i64` that equals `term` modulo 2 to the power of its width, and outright if it is signed.
    pub(super) fn congruent(&mut self, term: Id) -> Id {
        let wide: Id = match self.terms.scalar(term) {
            Scalar::U64 | Scalar::U32 => self.ring(term, &mut { FUEL }),
            _ => self.wide(term, &mut { FUEL }),
        };
        let poly: Poly = self.terms.poly(wide);
        self.terms.spell(&poly)
    }

    /// The value of `term` converted to `i64`.
    pub(super) fn widen(&mut self, term: Id) -> Id {
        let wide: Id = self.wide(term, &mut { FUEL });
        let poly: Poly = self.terms.poly(wide);
        self.terms.spell(&poly)
    }

    /// The facts that say that a value fits a type, as far as sizes can fail to.
    pub(super) fn fitting(&mut self, wide: Id, ty: Scalar) -> Vec<Poly> {
        let (value, (low, high)) = (self.terms.poly(wide), ty.limits());
        let mut facts: Vec<Poly> = vec![value.offset(-low)];
        facts.extend((ty.bytes() < 8).then(|| value.scaled(-1).offset(high)));
        self.bound_inputs(&value);
        facts
    }

    /// Keeps the 64-bit inputs in a polynomial so small that it cannot wrap.
    pub(super) fn bound_inputs(&mut self, poly: &Poly) {
        for atom in poly.atoms() {
            let node: &Node = &self.terms[atom];
            let source: Id = if node.op == Op::Convert(Scalar::I64) { node.args[0] } else { atom };
            let is_narrow: bool = self.terms.scalar(source).bytes() < 8 && !self.terms.scalar(source).is_float();
            if !is_narrow
                && self.terms.is_early(atom)
                && !matches!(self.terms[atom].op, Op::Prim(Prim::Div | Prim::Min | Prim::Max))
            {
                for sign in [1, -1] {
                    let test: Id = self.terms.nonnegative(&Poly::atom(atom).scaled(sign).offset(1 << 32));
                    self.demands.needed.push(test);
                }
            }
        }
    }

    fn wide(&mut self, term: Id, fuel: &mut usize) -> Id {
        let (Node { op, args, .. }, ty) = (self.terms[term].clone(), self.terms.scalar(term));
        *fuel = fuel.saturating_sub(1);
        if let Some(&known) = self.exact.get(&term) {
            return known;
        }
        let from: Scalar = args.first().map_or(ty, |&arg| self.terms.scalar(arg));
        let found: Option<Id> = match op {
            _ if *fuel == 0 || ty.bytes() < 4 && !matches!(op, Op::Convert(_)) => None,
            Op::Convert(_) if !from.is_int() || !ty.is_int() => None,
            Op::Convert(_)
                if ty.bytes() == 8 || (ty.limits().0 <= from.limits().0 && from.limits().1 <= ty.limits().1) =>
            {
                Some(self.wide(args[0], fuel))
            }
            Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) if ty.is_signed() || ty.bytes() == 8 => {
                Some(self.ring(term, fuel))
            }
            Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) | Op::Convert(_) => {
                let wide: Id = self.ring(term, fuel);
                self.fits(wide, ty).then_some(wide)
            }
            _ if self.terms.has(term, DATA) && !matches!(op, Op::Prim(Prim::Min | Prim::Max)) => None,
            Op::Prim(prim @ (Prim::Min | Prim::Max)) => {
                let sides: Option<Vec<Id>> = args.iter().map(|&arg| self.whole(arg, fuel)).collect();
                sides.map(|sides| self.terms.apply(prim, &sides))
            }
            Op::Prim(prim @ (Prim::Div | Prim::Rem)) => {
                self.whole(args[0], fuel).zip(self.whole(args[1], fuel)).and_then(|(x, by)| {
                    // Larger factors are those of a hash, whose author may count on wrapping.
                    let is_tame: bool = self.terms.poly(x).terms().iter().all(|(_, factor)| factor.abs() <= 1024);
                    (is_tame && self.terms.int(by)? > 0).then(|| self.terms.apply(prim, &[x, by]))
                })
            }
            Op::If => self.extreme(&args, fuel).or_else(|| {
                let arms: [Id; 2] = [self.wide(args[1], fuel), self.wide(args[2], fuel)];
                Some(self.terms.choose(args[0], arms[0], arms[1]))
            }),
            _ => None,
        };
        found.unwrap_or_else(|| self.terms.cast(term, Scalar::I64))
    }

    /// The value itself, which for a `u64` takes more than its bits.
    fn whole(&mut self, term: Id, fuel: &mut usize) -> Option<Id> {
        let wide: Id = self.wide(term, fuel);
        (self.terms.scalar(term) != Scalar::U64 || self.exact.contains_key(&term) || self.fits(wide, Scalar::U64))
            .then_some(wide)
    }

    /// Whether a value is in a type's range wherever the statement in hand runs. Only loops are worth a test for it.
    fn fits(&mut self, wide: Id, ty: Scalar) -> bool {
        let (start, context): (super::Mark, Context) = (self.demands.mark(), self.here());
        let facts: Vec<Poly> = self.fitting(wide, ty);
        let fits: bool = match ty.bytes() {
            ..4 => facts.iter().all(|fact| self.proves(&context.facts, fact)),
            _ => {
                self.terms.poly(wide).terms().iter().all(|(_, factor)| factor.abs() < 1 << 20)
                    && self.ensure(&facts, &context)
            }
        };
        if !fits {
            self.demands.rewind(start);
        }
        fits
    }

    /// An `i64` that equals `term` modulo 2 to the power of its width.
    fn ring(&mut self, term: Id, fuel: &mut usize) -> Id {
        let (Node { op, args, .. }, ty) = (self.terms[term].clone(), self.terms.scalar(term));
        let mut operand = |this: &mut Self, arg: Id| {
            let from: Scalar = this.terms.scalar(arg);
            let wraps: bool =
                matches!(this.terms[arg].op, Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) | Op::Convert(_));
            *fuel = fuel.saturating_sub(1);
            match *fuel > 0 && wraps && !ty.is_signed() && from.bytes() >= ty.bytes() {
                true => this.ring(arg, fuel),
                false => this.wide(arg, fuel),
            }
        };
        match op {
            _ if self.exact.contains_key(&term) => self.exact[&term],
            Op::Prim(prim @ (Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg)) => {
                let operands: Vec<Id> = args.iter().map(|&arg| operand(self, arg)).collect();
                self.terms.apply(prim, &operands)
            }
            Op::Convert(_) if self.terms.scalar(args[0]).is_int() => operand(self, args[0]),
            Op::Convert(_) => self.terms.cast(term, Scalar::I64),
            _ => operand(self, term),
        }
    }

    /// `a < b ? a : b` and its kin.
    fn extreme(&mut self, parts: &[Id], fuel: &mut usize) -> Option<Id> {
        let Node { op: Op::Prim(prim @ (Prim::Lt | Prim::Le | Prim::Gt | Prim::Ge)), args, .. } =
            self.terms[parts[0]].clone()
        else {
            return None;
        };
        if self.terms.scalar(args[0]) != Scalar::I64 {
            return None;
        }
        let arms: [Id; 2] = [self.whole(parts[1], fuel)?, self.whole(parts[2], fuel)?];
        let [tested, gap] = [&args[..], &arms].map(|pair| self.terms.poly(pair[0]).minus(&self.terms.poly(pair[1])));
        // The test holds if this is at least 0. Where the arms are equal it may go either way.
        let margin: Poly = tested
            .scaled(if matches!(prim, Prim::Lt | Prim::Le) { -1 } else { 1 })
            .offset(-i128::from(matches!(prim, Prim::Lt | Prim::Gt)));
        let picks = |&(_, sign): &(Prim, i128)| matches!(gap.scaled(sign).minus(&margin).as_number(), Some(0 | 1));
        [(Prim::Max, 1), (Prim::Min, -1)].iter().find(|way| picks(way)).map(|way| self.terms.apply(way.0, &arms))
    }

    /// A comparison. One of indices and sizes is made in 64 bits, so that it can bound them.
    pub(super) fn compare(&mut self, prim: Prim, args: &[Id]) -> Id {
        let ty: Scalar = self.terms.scalar(args[0]);
        let has_index: bool = args.iter().any(|&arg| !self.terms.free(arg).is_empty());
        if ty.is_int() && (has_index || ty.is_signed()) && !args.iter().any(|&arg| self.terms.has(arg, DATA)) {
            let sides: Option<Vec<Id>> = args.iter().map(|&arg| self.whole(arg, &mut { FUEL })).collect();
            if let Some(sides) = sides {
                return self.terms.apply(prim, &sides);
            }
        }
        self.terms.apply(prim, args)
    }
}
