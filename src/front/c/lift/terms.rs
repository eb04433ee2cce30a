//! Builds core terms, simplifying as it goes, and takes them apart.

use std::ops::{Deref, DerefMut};

use rustc_hash::{FxHashMap, FxHashSet};

use super::Poly;
use crate::ir::typing::{self, Known};
use crate::ir::{Const, Dag, Id, Math, Node, Op, Prim, Scalar, Site, Type, convert};

/// It depends on memory or on what a loop carries, or it can fail: no test at the entry can compute it. Under
/// `--math exact` the same goes for what can raise a floating-point exception.
pub(super) const DATA: u8 = 1;
pub(super) const FAILS: u8 = 2;
/// Computing it again takes more than a few instructions.
pub(super) const COSTLY: u8 = 4;
/// Computing it runs a loop.
pub(super) const HEAVY: u8 = 8;

pub(super) type Renaming = FxHashMap<Id, Id>;

#[derive(Default)]
pub(super) struct Terms {
    pub dag: Dag,
    traits: Vec<u8>,
    polys: FxHashMap<Id, Poly>,
    holes: u32,
    math: Math,
}

impl Deref for Terms {
    type Target = Dag;

    fn deref(&self) -> &Dag {
        &self.dag
    }
}

impl DerefMut for Terms {
    fn deref_mut(&mut self) -> &mut Dag {
        &mut self.dag
    }
}

impl Terms {
    pub fn new(math: Math) -> Terms {
        Terms { math, ..Terms::default() }
    }

    /// Whether a term has any of these traits.
    pub fn has(&mut self, id: Id, traits: u8) -> bool {
        while self.traits.len() <= usize::from(id) {
            let node: &Node = &self.dag[Id::from(self.traits.len())];
            let of = |args: &[Id]| args.iter().fold(0, |all, &arg| all | self.traits[usize::from(arg)]);
            let raises: bool =
                self.math.keeps_exceptions() && node.op.raises(node.args.iter().map(|&arg| self.dag.ty(arg)));
            let fails: u8 = if typing::can_fail(node, &self.dag) { DATA | FAILS } else { DATA * u8::from(raises) };
            self.traits.push(match node.op {
                Op::Index(_) | Op::Param(..) | Op::Const(_) => 0,
                Op::Call(..) => DATA | of(&node.args),
                Op::Get => DATA | of(&node.args[..1]) & FAILS | of(&node.args[1..]),
                Op::Prim(prim) if prim.is_libm() => DATA | COSTLY | of(&node.args),
                Op::Prim(Prim::Div | Prim::Sqrt) if self.dag.ty(node.args[0]) != Type::INDEX => {
                    COSTLY | fails | of(&node.args)
                }
                Op::Prim(_) | Op::Convert(_) | Op::If | Op::Extent(_) => fails | of(&node.args),
                Op::Loop | Op::Fold(_) | Op::Reduce(_) => DATA | COSTLY | HEAVY | fails | of(&node.args),
                _ => DATA | fails | of(&node.args),
            });
        }
        self.traits[usize::from(id)] & traits != 0
    }

    /// Whether the scalar inputs decide a term.
    pub fn is_early(&mut self, id: Id) -> bool {
        self.free(id).is_empty() && !self.has(id, DATA)
    }

    pub fn is_early_poly(&mut self, poly: &Poly) -> bool {
        poly.atoms().all(|atom| self.is_early(atom))
    }

    pub fn scalar(&self, id: Id) -> Scalar {
        self.ty(id).elem().unwrap_or(Scalar::I64)
    }

    pub fn truth(&mut self, value: bool) -> Id {
        self.value(Const::bool(value))
    }

    pub fn is(&self, id: Id, value: bool) -> bool {
        self.constant(id) == Some(Const::bool(value))
    }

    /// The operator of a stand-in for a value that is not known yet. None is left in the finished terms.
    pub fn fresh_hole(&mut self, ty: Scalar) -> Op {
        self.holes += 1;
        Op::Call(self.holes, Type::Scalar(ty))
    }

    pub fn index(&mut self, lo: Id, hi: Id) -> Id {
        let (op, one) = (self.fresh_index(), self.number(1));
        self.add(op, &[lo, hi, one])
    }

    pub fn is_index(&self, id: Id) -> bool {
        matches!(self[id].op, Op::Index(_))
    }

    pub fn apply(&mut self, prim: Prim, args: &[Id]) -> Id {
        self.apply_at(prim, args, Site::default())
    }

    pub fn apply_at(&mut self, prim: Prim, args: &[Id], site: Site) -> Id {
        let values: Option<Vec<Const>> = args.iter().map(|&arg| self.constant(arg)).collect();
        if let Some(value) = values.and_then(|values| prim.apply(&values)) {
            return self.value(value);
        }
        let (a, b, is_float) = (args[0], args[args.len() - 1], self.scalar(args[0]).is_float());
        match prim {
            Prim::And | Prim::Or | Prim::Min | Prim::Max if a == b => a,
            Prim::And | Prim::Or if self.is(a, prim == Prim::Or) || self.is(b, prim == Prim::And) => a,
            Prim::And | Prim::Or if self.is(b, prim == Prim::Or) || self.is(a, prim == Prim::And) => b,
            Prim::Not if self[a].op == Op::Prim(Prim::Not) => self[a].args[0],
            _ if prim.compares() && a == b && !is_float => self.truth(matches!(prim, Prim::Eq | Prim::Le | Prim::Ge)),
            _ => self.add_at(Op::Prim(prim), args, site),
        }
    }

    /// `parts` combined in turn, or else `none`.
    pub fn combine(&mut self, prim: Prim, parts: impl IntoIterator<Item = Id>, none: Const) -> Id {
        let mut seen: FxHashSet<Id> = FxHashSet::default();
        let combined: Option<Id> =
            parts.into_iter().filter(|&part| seen.insert(part)).reduce(|a, b| self.apply(prim, &[a, b]));
        combined.unwrap_or_else(|| self.value(none))
    }

    pub fn all(&mut self, tests: impl IntoIterator<Item = Id>) -> Id {
        self.combine(Prim::And, tests, Const::bool(true))
    }

    pub fn any(&mut self, tests: impl IntoIterator<Item = Id>) -> Id {
        self.combine(Prim::Or, tests, Const::bool(false))
    }

    pub fn cast(&mut self, x: Id, to: Scalar) -> Id {
        match self[x].op {
            Op::Const(value) => self.value(convert(value, to)),
            Op::Convert(wide)
                if to.is_int() && wide.is_int() && self.scalar(self[x].args[0]) == to && wide.bytes() >= to.bytes() =>
            {
                self[x].args[0]
            }
            _ => self.convert(x, to),
        }
    }

    pub fn choose(&mut self, test: Id, mut a: Id, mut b: Id) -> Id {
        let Node { op, args, .. } = self[test].clone();
        if op == Op::Prim(Prim::Not) {
            return self.choose(args[0], b, a);
        }
        for (arm, k) in [(&mut a, 1), (&mut b, 2)] {
            if self[*arm].op == Op::If && self[*arm].args[0] == test {
                *arm = self[*arm].args[k];
            }
        }
        let is_float: bool = self.scalar(a).is_float();
        match op {
            _ if a == b || self.is(test, true) => a,
            _ if self.is(test, false) => b,
            _ if self.is(a, false) && self.is(b, true) => self.apply(Prim::Not, &[test]),
            _ if self.is(b, false) && !self.has(a, DATA) => self.apply(Prim::And, &[test, a]),
            _ if self.is(a, true) && !self.has(b, DATA) => self.apply(Prim::Or, &[test, b]),
            Op::Prim(prim @ (Prim::Lt | Prim::Gt | Prim::Le | Prim::Ge))
                if (args[..] == [a, b] || args[..] == [b, a]) && (!is_float || matches!(prim, Prim::Lt | Prim::Gt)) =>
            {
                let picks_less: bool = matches!(prim, Prim::Lt | Prim::Le) == (args[0] == a);
                let pair: [Prim; 2] = if is_float { [Prim::Greater, Prim::Lesser] } else { [Prim::Max, Prim::Min] };
                self.apply(pair[usize::from(picks_less)], &[a, b])
            }
            _ => self.add(Op::If, &[test, a, b]),
        }
    }

    pub fn get(&mut self, array: Id, at: &[Id]) -> Id {
        at.iter().fold(array, |array, &position| self.add(Op::Get, &[array, position]))
    }

    pub fn build(&mut self, indices: &[Id], body: Id) -> Id {
        indices.iter().rfold(body, |body, &index| self.add(Op::Build, &[index, body]))
    }

    /// Several values as one.
    pub fn bundle(&mut self, parts: &[Id]) -> Id {
        if let [only] = parts { *only } else { self.add(Op::Tuple, parts) }
    }

    pub fn unbundle(&mut self, bundle: Id, count: usize) -> Vec<Id> {
        (0..count as u32).map(|k| if count == 1 { bundle } else { self.add(Op::Field(k), &[bundle]) }).collect()
    }

    /// An `i64` term as a polynomial. Checks are seen through.
    pub fn poly(&mut self, id: Id) -> Poly {
        if let Some(known) = self.polys.get(&id) {
            return known.clone();
        }
        let Node { op, args, .. } = self[id].clone();
        let found: Poly = match op {
            Op::Const(value) => return Poly::number(value.as_int()),
            Op::Checked => return self.poly(args[0]),
            Op::Prim(Prim::Add) => self.poly(args[0]).plus(&self.poly(args[1])),
            Op::Prim(Prim::Sub) => self.poly(args[0]).minus(&self.poly(args[1])),
            Op::Prim(Prim::Mul) => self.poly(args[0]).times(&self.poly(args[1])),
            Op::Prim(Prim::Neg) => self.poly(args[0]).scaled(-1),
            _ => return Poly::atom(id),
        };
        let is_small: bool = found.terms().len() <= 24
            && found.degree() <= 4
            && found.terms().iter().all(|(_, factor)| factor.abs() < 1 << 33);
        self.polys.entry(id).or_insert(if is_small { found } else { Poly::atom(id) }).clone()
    }

    pub fn spell(&mut self, poly: &Poly) -> Id {
        let mut terms: Vec<_> = poly.terms().iter().collect();
        terms.sort_by_key(|(product, factor)| (*factor < 0, product.is_empty()));
        let mut sum: Option<Id> = None;
        for (product, factor) in terms {
            let subtracts: bool = sum.is_some() && *factor < 0;
            let size: i128 = if subtracts { -factor } else { *factor };
            let scale: Option<Id> = (size != 1 || product.is_empty()).then(|| self.number(size as i64));
            let term: Option<Id> = product.iter().copied().chain(scale).reduce(|a, b| self.prim(Prim::Mul, &[a, b]));
            sum = sum
                .into_iter()
                .chain(term)
                .reduce(|a, b| self.prim(if subtracts { Prim::Sub } else { Prim::Add }, &[a, b]));
        }
        sum.unwrap_or_else(|| self.number(0))
    }

    /// The test that a polynomial is at least 0.
    pub fn nonnegative(&mut self, poly: &Poly) -> Id {
        let side =
            |sign: i128| Poly::sum(poly.terms().iter().filter(|term| term.1.signum() == sign).cloned()).scaled(sign);
        let sides: [Id; 2] = [side(1), side(-1)].map(|side| self.spell(&side));
        self.apply(Prim::Ge, &sides)
    }

    /// The terms under `roots` from `oldest` on, operands first.
    pub fn since(&self, oldest: Id, roots: impl IntoIterator<Item = Id>) -> Vec<Id> {
        let (mut seen, mut pending): (FxHashSet<Id>, Vec<Id>) = (FxHashSet::default(), roots.into_iter().collect());
        while let Some(id) = pending.pop() {
            if id >= oldest && seen.insert(id) {
                pending.extend(&self[id].args);
            }
        }
        let mut found: Vec<Id> = seen.into_iter().collect();
        found.sort_unstable();
        found
    }

    pub fn uses(&self, root: Id, part: Id) -> bool {
        self.since(part, [root]).first() == Some(&part)
    }

    fn rebuilt(&mut self, id: Id, args: Vec<Id>) -> Id {
        let Node { op, site, .. } = self[id];
        if self[id].args[..] == args[..] { id } else { self.add_at(op, &args, site) }
    }

    /// `root` with some terms in it replaced. `map` also learns what became of the terms around them.
    pub fn replace(&mut self, root: Id, map: &mut Renaming) -> Id {
        map.keys().min().copied().map_or(root, |oldest| self.replace_since(root, oldest, map))
    }

    fn replace_since(&mut self, id: Id, oldest: Id, map: &mut Renaming) -> Id {
        if let Some(&known) = map.get(&id).or((id < oldest).then_some(&id)) {
            return known;
        }
        let args: Vec<Id> = self[id].args.clone().into_iter().map(|arg| self.replace_since(arg, oldest, map)).collect();
        let new: Id = self.rebuilt(id, args);
        map.insert(id, new);
        new
    }

    /// `root` with other values for some of its free indices.
    pub fn substitute(&mut self, root: Id, values: &[(Id, Id)]) -> Id {
        self.substitute_with(root, values, &mut values.iter().copied().collect())
    }

    fn substitute_with(&mut self, id: Id, values: &[(Id, Id)], done: &mut Renaming) -> Id {
        if let Some(&known) =
            done.get(&id).or(values.iter().all(|&(index, _)| !self.mentions(id, index)).then_some(&id))
        {
            return known;
        }
        let args: Vec<Id> =
            self[id].args.clone().into_iter().map(|arg| self.substitute_with(arg, values, done)).collect();
        let new: Id = self.rebuilt(id, args);
        done.insert(id, new);
        new
    }

    /// A new index for each of `indices`, over the same range.
    pub fn copies(&mut self, indices: &[Id]) -> Vec<(Id, Id)> {
        let mut pairs: Vec<(Id, Id)> = Vec::new();
        for &index in indices {
            let [lo, hi, _] = self[index].range().map(|bound| self.substitute(bound, &pairs));
            pairs.push((index, self.index(lo, hi)));
        }
        pairs
    }
}
