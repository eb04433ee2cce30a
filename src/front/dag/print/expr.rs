//! Hash-consed expressions of the notation.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::ir::{Const, Prim, Scalar};

/// A position in [`Exprs`].
pub(super) type Ref = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Number(Const),
    /// The parameter at this position.
    Input(u32),
    Prim(Prim),
    /// A load from memory as it is after this many steps.
    Load(usize),
    /// A generator, told from others by its own position.
    Iota(Ref),
    Reduce(Prim),
}

pub(super) struct Expr {
    pub kind: Kind,
    pub args: SmallVec<[Ref; 2]>,
    /// The generators that it reaches without passing through a `Reduce`, in order of first use.
    pub direct: SmallVec<[Ref; 4]>,
    /// The first and the last state of memory that it loads from.
    pub reads: Option<[usize; 2]>,
}

/// Operands come before their users.
#[derive(Default)]
pub(super) struct Exprs {
    pub all: Vec<Expr>,
    refs: FxHashMap<(Kind, SmallVec<[Ref; 2]>), Ref>,
}

impl Exprs {
    pub fn add(&mut self, kind: Kind, args: &[Ref]) -> Ref {
        let fresh: Ref = self.all.len();
        let found: Ref = *self.refs.entry((kind, args.into())).or_insert(fresh);
        if found == fresh {
            let (mut direct, mut reads) = (self.direct(args), self.reads(args));
            match kind {
                Kind::Iota(_) => direct.push(fresh),
                Kind::Reduce(_) => direct.clear(),
                Kind::Load(state) => reads = Some(reads.map_or([state; 2], |other| hull(other, [state; 2]))),
                _ => {}
            }
            self.all.push(Expr { kind, args: args.into(), direct, reads });
        }
        found
    }

    fn direct(&self, exprs: &[Ref]) -> SmallVec<[Ref; 4]> {
        let mut direct: SmallVec<[Ref; 4]> = SmallVec::new();
        for &generator in exprs.iter().flat_map(|&expr| &self.all[expr].direct) {
            if !direct.contains(&generator) {
                direct.push(generator);
            }
        }
        direct
    }

    pub fn reads(&self, exprs: &[Ref]) -> Option<[usize; 2]> {
        exprs.iter().filter_map(|&expr| self.all[expr].reads).reduce(hull)
    }

    pub fn int(&mut self, value: i64) -> Ref {
        self.add(Kind::Number(Const::index(value)), &[])
    }

    /// A constant. Those that have no literal are quotients.
    pub fn number(&mut self, value: Const) -> Ref {
        let real: f64 = value.as_f64();
        if real.is_finite() {
            return self.add(Kind::Number(value), &[]);
        }
        let args: [Ref; 2] = [self.int(real.signum() as i64), self.int(0)];
        self.add(Kind::Prim(Prim::Div), &args)
    }

    /// The value of an expression that is a whole number.
    pub fn whole(&self, expr: Ref) -> Option<i64> {
        match self.all[expr].kind {
            Kind::Number(value) if value.ty == Scalar::I64 => Some(value.as_i64()),
            Kind::Number(value) => Some(value.as_f64() as i64).filter(|&whole| whole as f64 == value.as_f64()),
            _ => None,
        }
    }

    pub fn prim(&mut self, prim: Prim, args: &[Ref]) -> Ref {
        self.add(Kind::Prim(prim), args)
    }

    /// An operation on two integers, without what it plainly need not do.
    pub fn on_ints(&mut self, prim: Prim, a: Ref, b: Ref) -> Ref {
        match (prim, self.whole(a), self.whole(b)) {
            (Prim::Add, Some(0), _) | (Prim::Mul, Some(1), _) => b,
            (Prim::Add | Prim::Sub, _, Some(0)) | (Prim::Mul, _, Some(1)) => a,
            (_, Some(x), Some(y)) => match prim.apply(&[x, y].map(Const::index)) {
                Some(value) => self.number(value),
                None => self.prim(prim, &[a, b]),
            },
            _ => self.prim(prim, &[a, b]),
        }
    }

    pub fn generator(&mut self, bound: Ref) -> Ref {
        self.add(Kind::Iota(self.all.len()), &[bound])
    }

    /// Whether a scope with these operands reaches all of `generators` directly, and in that order.
    pub fn mentions(&self, operands: &[Ref], generators: &[Ref]) -> bool {
        self.direct(operands).iter().filter(|generator| generators.contains(generator)).eq(generators)
    }

    /// `value`, in a form that reaches `generators` directly and in that order. `Pow(x,0)` is exactly 1.
    pub fn mentioning(&mut self, value: Ref, generators: &[Ref]) -> Ref {
        let mut value: Ref = value;
        for (at, &generator) in generators.iter().enumerate().rev() {
            if !self.mentions(&[value], &generators[at..]) {
                let zero: Ref = self.int(0);
                let one: Ref = self.prim(Prim::Pow, &[generator, zero]);
                value = self.prim(Prim::Mul, &[one, value]);
            }
        }
        value
    }

    /// The item at position `at`, with every bit of it kept. There is at least one item.
    ///
    /// `Sqrt(Neg(Abs(d)))` is -0 if `d` is zero and NaN otherwise, and `Max` ignores a NaN.
    pub fn select(&mut self, at: Ref, items: &[Ref]) -> Ref {
        let mut chosen: Option<Ref> = None;
        for (&item, position) in items.iter().zip(0..) {
            let position: Ref = self.int(position);
            let distance: Ref = self.on_ints(Prim::Sub, at, position);
            let mask: Ref =
                [Prim::Abs, Prim::Neg, Prim::Sqrt].into_iter().fold(distance, |x, prim| self.prim(prim, &[x]));
            let masked: Ref = self.prim(Prim::Add, &[mask, item]);
            chosen = Some(chosen.map_or(masked, |chosen| self.prim(Prim::Max, &[chosen, masked])));
        }
        chosen.unwrap_or(at)
    }
}

fn hull(a: [usize; 2], b: [usize; 2]) -> [usize; 2] {
    [a[0].min(b[0]), a[1].max(b[1])]
}
