//! The greatest value of an integer term over the iterations of a loop nest, by branch and bound.
//!
//! A region gives each loop a range of trip numbers. Terms are estimated over a region as affine forms in those
//! numbers, so an affine term over affine bounds is settled in about one split for each bit of each range. Over a
//! single iteration every estimate is exact.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Values, fold};
use crate::affine::{self, Bounds, Domain, Interval, Prover};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Id, Node, Op, Prim, Scalar, Type};

/// A sum over the atoms of a [`Nest`], by position.
type Poly = affine::Poly<u32>;

#[derive(Clone, Debug)]
enum Estimate {
    Exact(Const),
    Int(Poly),
    /// An `f64` between two finite values.
    Real([f64; 2]),
    Any,
}

impl Estimate {
    fn exact(&self) -> Option<Const> {
        if let Estimate::Exact(value) = self { Some(*value) } else { None }
    }

    fn real(&self) -> Option<[f64; 2]> {
        match self {
            Estimate::Exact(value) if value.ty == Scalar::F64 && value.as_f64().is_finite() => {
                Some([value.as_f64(); 2])
            }
            Estimate::Real(ends) => Some(*ends),
            _ => None,
        }
    }
}

/// The loops of a region. Its atoms are their trip numbers, and the values that are not affine in those.
#[derive(Default)]
struct Nest {
    /// The trip numbers of each loop, outermost first.
    trips: Vec<Interval>,
    /// The values of each atom, and what it is at most in terms of earlier ones.
    atoms: Vec<(Interval, Option<Poly>)>,
}

impl Domain for Nest {
    type Atom = u32;

    fn values(&self, atom: u32) -> Interval {
        self.atoms[atom as usize].0
    }

    fn innermost(&self, poly: &Poly) -> Option<u32> {
        poly.atoms().filter(|&atom| self.atoms[atom as usize].1.is_some()).max()
    }

    fn bounds(&self, atom: u32, from_below: bool, _: &mut Prover<Nest>) -> Option<Bounds<u32>> {
        let (values, last) = &self.atoms[atom as usize];
        Some(Bounds::Each(vec![if from_below { Poly::number(values.lo) } else { last.clone()? }]))
    }
}

impl Nest {
    /// A value of which only this is known.
    fn atom(&mut self, values: Interval, last: Option<Poly>) -> Poly {
        values.as_point().map(Poly::number).unwrap_or_else(|| {
            self.atoms.push((values, last));
            Poly::atom(self.atoms.len() as u32 - 1)
        })
    }

    /// The form of an `i64`.
    fn int(&mut self, estimate: &Estimate) -> Poly {
        match estimate {
            Estimate::Exact(value) => Poly::number(value.as_int()),
            Estimate::Int(form) => form.clone(),
            _ => self.atom(Interval::I64, None),
        }
    }

    /// Enters the loop over this range, within these trips. Gives the index, unless no iteration is left.
    fn enter(&mut self, range: [&Estimate; 3], wanted: Interval) -> Option<Poly> {
        let [lo, hi, step] = range.map(|bound| self.int(bound));
        let (room, step): (Poly, i128) = (hi.minus(&lo).offset(-1), self.limits(&step).lo);
        let trips: Interval = wanted.intersection(Interval::at_most(self.greatest(&room).div_euclid(step)))?;
        self.trips.push(trips);
        let last: Option<Poly> = Some(room).filter(|room| step == 1 && room.as_number().is_none());
        Some(lo.plus_scaled(step, &self.atom(trips, last)))
    }

    /// An `i64` of this form, which is anything at all if it may wrap.
    fn settle(&self, form: Poly) -> Estimate {
        let values: Interval = self.extremes(&form);
        match values.as_point() {
            _ if !values.within(Interval::I64) => Estimate::Any,
            Some(value) => Estimate::Exact(Const::index(value as i64)),
            None => Estimate::Int(form),
        }
    }

    fn on_ints(&mut self, prim: Prim, a: Poly, b: Poly) -> Option<Poly> {
        match prim {
            Prim::Add => return Some(a.plus(&b)),
            Prim::Sub => return Some(a.minus(&b)),
            Prim::Neg => return Some(a.scaled(-1)),
            Prim::Mul if a.as_number().or(b.as_number()).is_some() => return Some(a.times(&b)),
            Prim::Abs => return self.on_ints(Prim::Max, a.scaled(-1), a),
            Prim::Min | Prim::Max => {
                let excess: Interval = self.extremes(&a.minus(&b));
                if excess.lo >= 0 || excess.hi <= 0 {
                    return Some(if (excess.lo >= 0) == (prim == Prim::Max) { a } else { b });
                }
            }
            _ => {}
        }
        prim.interval(self.extremes(&a), self.extremes(&b)).map(|values| self.atom(values, None))
    }

    /// The estimate of a scalar operation of type `ty`, whose first operand has type `from`.
    fn apply(&mut self, node: &Node, [from, ty]: [Type; 2], args: &[&Estimate]) -> Option<Estimate> {
        const REAL: Type = Type::Scalar(Scalar::F64);
        if let Some(value) = fold(node, |k| args[k].exact()) {
            return Some(Estimate::Exact(value));
        }
        let (first, last): (&Estimate, &Estimate) = (args[0], args[args.len() - 1]);
        Some(match (node.op, from, ty) {
            (Op::Checked, ..) => first.clone(),
            (Op::Require, ..) => args[1].clone(),
            (Op::If, ..) => args[if first.exact()?.is_true() { 1 } else { 2 }].clone(),
            (Op::Prim(prim), _, Type::INDEX) => {
                let (a, b): (Poly, Poly) = (self.int(first), self.int(last));
                self.on_ints(prim, a, b).map(|form| self.settle(form))?
            }
            (Op::Prim(prim), _, REAL) => Estimate::Real(on_reals(prim, first.real()?, last.real()?)?),
            (Op::Convert(_), Type::INDEX, REAL) => {
                let form: Poly = self.int(first);
                let Interval { lo, hi } = self.extremes(&form);
                Estimate::Real([lo as f64, hi as f64])
            }
            (Op::Convert(_), REAL, Type::INDEX) => {
                let [lo, hi] = first.real()?.map(|end| end as i128);
                let form: Poly = self.atom(Some(Interval { lo, hi }).filter(|ends| ends.within(Interval::I64))?, None);
                self.settle(form)
            }
            _ => return None,
        })
    }
}

/// Rounding keeps order, so an operation that is monotone in each operand has its extremes at the corners.
fn on_reals(prim: Prim, a: [f64; 2], b: [f64; 2]) -> Option<[f64; 2]> {
    use Prim::{Abs, Add, Ceil, Div, Floor, Max, Min, Mul, Neg, Sqrt, Sub, Trunc};
    match prim {
        Abs => return Some([a[0].max(-a[1]).max(0.0), a[1].max(-a[0])]),
        Div if b[0] > 0.0 || b[1] < 0.0 => {}
        Add | Sub | Mul | Neg | Min | Max | Sqrt | Floor | Ceil | Trunc => {}
        _ => return None,
    }
    let mut ends: [f64; 2] = [f64::INFINITY, f64::NEG_INFINITY];
    for corner in [[a[0], b[0]], [a[0], b[1]], [a[1], b[0]], [a[1], b[1]]] {
        let value: f64 = Some(prim.apply(&corner.map(Const::f64))?.as_f64()).filter(|value| value.is_finite())?;
        ends = [ends[0].min(value), ends[1].max(value)];
    }
    Some(ends)
}

/// A term, and all that it and the loops around it are computed from.
pub(super) struct Search<'a> {
    dag: &'a Dag,
    goal: Id,
    /// Operands come first, and so do outer indices.
    terms: Vec<Id>,
    leaves: FxHashMap<Id, Estimate>,
}

impl<'a> Search<'a> {
    /// `None` if the goal depends on a value that is not known.
    pub fn new(values: &mut Values<'a>, goal: Id, loops: &[Id], steps_left: &mut usize) -> Option<Search<'a>> {
        let dag: &Dag = &values.function.dag;
        let mut search: Search = Search { dag, goal, terms: Vec::new(), leaves: FxHashMap::default() };
        let mut seen: FxHashSet<Id> = FxHashSet::default();
        let mut pending: Vec<Id> = [&[goal], loops].concat();
        while let Some(id) = pending.pop() {
            *steps_left = steps_left.checked_sub(1)?;
            if !seen.insert(id) {
                continue;
            }
            match (values.get(id), dag[id].op) {
                (Some(value), _) => _ = search.leaves.insert(id, Estimate::Exact(value)),
                (_, Op::Index(_) | Op::Prim(_) | Op::Convert(_) | Op::If | Op::Checked | Op::Require) => {
                    search.terms.push(id);
                    pending.extend(&dag[id].args);
                }
                _ => return None,
            }
        }
        search.terms.sort_unstable();
        Some(search)
    }

    /// The greater of `floor` and the goal's greatest value. `None` if the steps run out.
    pub fn maximum(&self, mut floor: i128, steps_left: &mut usize) -> Option<i128> {
        let mut pending: Vec<(i128, Vec<Interval>)> = self.bound(&[]).into_iter().collect();
        while let Some((greatest, region)) = pending.pop() {
            if greatest <= floor {
                continue;
            }
            let Some(axis) = region.iter().position(|trips| trips.lo < trips.hi) else {
                floor = greatest;
                continue;
            };
            *steps_left = steps_left.checked_sub(8 * self.terms.len())?;
            let Interval { lo, hi } = region[axis];
            let middle: i128 = lo + (hi - lo) / 2;
            let half = |trips: Interval| self.bound(&[&region[..axis], &[trips], &region[axis + 1..]].concat());
            let mut halves: Vec<(i128, Vec<Interval>)> =
                [Interval { lo, hi: middle }, Interval { lo: middle + 1, hi }].into_iter().filter_map(half).collect();
            halves.sort_by_key(|(greatest, _)| *greatest);
            pending.append(&mut halves);
        }
        Some(floor)
    }

    /// What the goal is at most in a region, and the region without trips that never run. `None` if none runs.
    fn bound(&self, region: &[Interval]) -> Option<(i128, Vec<Interval>)> {
        let mut estimates: FxHashMap<Id, Estimate> = self.leaves.clone();
        let mut nest: Nest = Nest::default();
        for &id in &self.terms {
            let node: &Node = &self.dag[id];
            let estimate: Estimate = if let Op::Index(_) = node.op {
                let wanted: Interval = region.get(nest.trips.len()).copied().unwrap_or(Interval::at_least(0));
                let index: Poly = nest.enter(node.range().map(|bound| &estimates[&bound]), wanted)?;
                nest.settle(index)
            } else {
                let args: SmallVec<[&Estimate; 4]> = node.args.iter().map(|arg| &estimates[arg]).collect();
                nest.apply(node, [node.args[0], id].map(|term| self.dag.ty(term)), &args).unwrap_or(Estimate::Any)
            };
            estimates.insert(id, estimate);
        }
        let goal: Poly = nest.int(&estimates[&self.goal]);
        Some((nest.greatest(&goal), nest.trips))
    }
}
