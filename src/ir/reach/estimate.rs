//! The greatest value of an integer term over the iterations of a loop nest, by branch and bound.
//!
//! A region gives each loop a range of trip numbers. Terms are estimated over a region as affine forms in those
//! numbers, so an affine term over affine bounds is settled in about one split for each bit of each range. Over a
//! single iteration every estimate is exact.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::{Values, fold};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Id, Node, Op, Prim, Scalar, Type};

/// The least and the greatest value.
type Interval = [i128; 2];

const ANY_INDEX: Interval = [i64::MIN as i128, i64::MAX as i128];

/// A multiple of each loop's trip number, plus something in an interval.
#[derive(Clone, Debug)]
struct Affine {
    slopes: SmallVec<[i128; 4]>,
    rest: Interval,
}

impl Affine {
    fn within(rest: Interval) -> Affine {
        Affine { slopes: SmallVec::new(), rest }
    }

    fn slope(&self, axis: usize) -> i128 {
        self.slopes.get(axis).copied().unwrap_or(0)
    }

    /// `self + factor * other`
    fn plus(&self, factor: i128, other: &Affine) -> Affine {
        let slope = |axis: usize| self.slope(axis).saturating_add(other.slope(axis).saturating_mul(factor));
        let added: Interval = product(other.rest, [factor; 2]);
        let rest: Interval = [0, 1].map(|end| self.rest[end].saturating_add(added[end]));
        Affine { slopes: (0..self.slopes.len().max(other.slopes.len())).map(slope).collect(), rest }
    }

    fn times(&self, factor: i128) -> Affine {
        Affine::within([0, 0]).plus(factor, self)
    }
}

fn product(a: Interval, b: Interval) -> Interval {
    let corners: [i128; 4] = [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(i, j)| a[i].saturating_mul(b[j]));
    [corners.into_iter().fold(i128::MAX, i128::min), corners.into_iter().fold(i128::MIN, i128::max)]
}

#[derive(Clone, Debug)]
enum Estimate {
    Exact(Const),
    Int(Affine),
    /// An `f64` between two finite values.
    Real([f64; 2]),
    Any,
}

impl Estimate {
    fn exact(&self) -> Option<Const> {
        if let Estimate::Exact(value) = self { Some(*value) } else { None }
    }

    /// The estimate of an `i64`.
    fn int(&self) -> Affine {
        match self {
            Estimate::Exact(value) => Affine::within([value.as_int(); 2]),
            Estimate::Int(form) => form.clone(),
            _ => Affine::within(ANY_INDEX),
        }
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

/// The loops of a region, outermost first.
#[derive(Default)]
struct Nest {
    trips: Vec<Interval>,
    /// What each trip number is at most, in terms of those of outer loops.
    last: Vec<Affine>,
}

impl Nest {
    fn greatest(&self, form: &Affine) -> i128 {
        // The ranges alone give one bound. Replacing inner trip numbers by their limits gives another.
        let bound = |relational: bool| {
            let mut form: Affine = form.clone();
            while let Some(slope) = form.slopes.pop() {
                let axis: usize = form.slopes.len();
                let own: Affine = Affine::within(self.trips[axis]);
                let fixed: bool = own.rest[0] == own.rest[1];
                form = form.plus(slope, if relational && slope > 0 && !fixed { &self.last[axis] } else { &own });
            }
            form.rest[1]
        };
        bound(false).min(bound(true))
    }

    fn range(&self, form: &Affine) -> Interval {
        [self.greatest(&form.times(-1)).saturating_neg(), self.greatest(form)]
    }

    /// Enters the loop over `index`, within these trips. Gives the index, unless no iteration is left.
    fn enter(&mut self, [lo, hi, step]: [Affine; 3], wanted: Interval) -> Option<Affine> {
        let (room, step): (Affine, i128) = (hi.plus(-1, &lo).plus(-1, &Affine::within([1, 1])), step.rest[0]);
        let trips: Interval = [wanted[0], wanted[1].min(self.greatest(&room).div_euclid(step))];
        let mut trip: Affine = Affine { slopes: smallvec![0; self.trips.len()], rest: [0, 0] };
        trip.slopes.push(1);
        self.trips.push(trips);
        self.last.push(if step == 1 { room } else { Affine::within(trips) });
        (trips[0] <= trips[1]).then(|| lo.plus(step, &trip))
    }

    /// An `i64` of this form, which is anything at all if it may wrap.
    fn settle(&self, form: Affine) -> Estimate {
        match self.range(&form) {
            [least, greatest] if least < ANY_INDEX[0] || greatest > ANY_INDEX[1] => Estimate::Any,
            [least, greatest] if least == greatest => Estimate::Exact(Const::index(least as i64)),
            _ => Estimate::Int(form),
        }
    }

    fn on_ints(&self, prim: Prim, a: &Affine, b: &Affine) -> Option<Affine> {
        let (first, second): (Interval, Interval) = (self.range(a), self.range(b));
        Some(match prim {
            Prim::Add => a.plus(1, b),
            Prim::Sub => a.plus(-1, b),
            Prim::Neg => a.times(-1),
            Prim::Mul if first[0] == first[1] => b.times(first[0]),
            Prim::Mul if second[0] == second[1] => a.times(second[0]),
            Prim::Mul => Affine::within(product(first, second)),
            Prim::Div if second[0] > 0 => {
                let quotients = |end: usize| second.map(|divisor| first[end] / divisor);
                Affine::within([quotients(0).into_iter().min()?, quotients(1).into_iter().max()?])
            }
            Prim::Rem if second[0] > 0 => {
                Affine::within([first[0].clamp(1 - second[1], 0), first[1].clamp(0, second[1] - 1)])
            }
            Prim::Abs => self.on_ints(Prim::Max, a, &a.times(-1))?,
            Prim::Min => self.on_ints(Prim::Max, &a.times(-1), &b.times(-1))?.times(-1),
            Prim::Max => match self.range(&a.plus(-1, b)) {
                [(0..), _] => a.clone(),
                [_, ..=0] => b.clone(),
                _ => Affine::within([0, 1].map(|end| first[end].max(second[end]))),
            },
            _ => return None,
        })
    }

    /// The estimate of a scalar operation of type `ty`, whose first operand has type `from`.
    fn apply(&self, node: &Node, [from, ty]: [Type; 2], args: &[&Estimate]) -> Option<Estimate> {
        const REAL: Type = Type::Scalar(Scalar::F64);
        if let Some(value) = fold(node, |k| args[k].exact()) {
            return Some(Estimate::Exact(value));
        }
        let (first, last): (&Estimate, &Estimate) = (args[0], args[args.len() - 1]);
        Some(match (node.op, from, ty) {
            (Op::Checked, ..) => first.clone(),
            (Op::Require, ..) => args[1].clone(),
            (Op::If, ..) => args[if first.exact()?.is_true() { 1 } else { 2 }].clone(),
            (Op::Prim(prim), _, Type::INDEX) => self.settle(self.on_ints(prim, &first.int(), &last.int())?),
            (Op::Prim(prim), _, REAL) => Estimate::Real(on_reals(prim, first.real()?, last.real()?)?),
            (Op::Convert(_), Type::INDEX, REAL) => Estimate::Real(self.range(&first.int()).map(|end| end as f64)),
            (Op::Convert(_), REAL, Type::INDEX) => self.settle(Affine::within(first.real()?.map(|end| end as i128))),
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
            let Some(axis) = region.iter().position(|[first, last]| first < last) else {
                floor = greatest;
                continue;
            };
            *steps_left = steps_left.checked_sub(8 * self.terms.len())?;
            let [first, last] = region[axis];
            let middle: i128 = first + (last - first) / 2;
            let half = |trips: Interval| self.bound(&[&region[..axis], &[trips], &region[axis + 1..]].concat());
            let mut halves: Vec<(i128, Vec<Interval>)> =
                [[first, middle], [middle + 1, last]].into_iter().filter_map(half).collect();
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
                let wanted: Interval = region.get(nest.trips.len()).copied().unwrap_or([0, i128::MAX]);
                let index: Affine = nest.enter(node.range().map(|bound| estimates[&bound].int()), wanted)?;
                nest.settle(index)
            } else {
                let args: SmallVec<[&Estimate; 4]> = node.args.iter().map(|arg| &estimates[arg]).collect();
                nest.apply(node, [node.args[0], id].map(|term| self.dag.ty(term)), &args).unwrap_or(Estimate::Any)
            };
            estimates.insert(id, estimate);
        }
        Some((nest.greatest(&estimates[&self.goal].int()), nest.trips))
    }
}
