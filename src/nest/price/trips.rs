//! How often loops run. Where an index moves the bounds inside its loop, a few of its values stand for all.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::body;
use crate::ir::Prim;
use crate::nest::{Builder, ENDLESS, Expr, Loop, Poly};
use crate::schedule::loops::Var;

/// About how many points of one nest are looked at.
pub(super) const BUDGET: usize = 400;
/// The two points of Gaussian quadrature lie this share of a range from its middle. They sum cubics exactly.
const GAUSS: f64 = 0.288_675;

/// A value for some indices. All else has its typical one.
#[derive(Clone, Default)]
pub(super) struct Point(pub SmallVec<[(Var, f64); 8]>);

impl Point {
    pub fn value(&self, b: &Builder, poly: &Poly) -> f64 {
        let product = |atoms: &[Var]| atoms.iter().map(|&atom| self.atom(b, atom)).product::<f64>();
        poly.terms().iter().map(|(atoms, factor)| *factor as f64 * product(atoms)).sum()
    }

    fn atom(&self, b: &Builder, atom: Var) -> f64 {
        let known = || self.0.iter().rev().find(|(index, _)| *index == atom).map(|&(_, value)| value);
        let computed = || {
            let Expr::Prim(prim, args) = b.expr(atom).filter(|_| b.ty(atom).is_int() && !b.in_scope(atom))? else {
                return None;
            };
            let side = |at: usize| {
                let form = b.form(args[at]);
                if form.value.as_atom() == Some(args[at]) { self.atom(b, args[at]) } else { self.value(b, &form.value) }
            };
            Some(match prim {
                Prim::Min => side(0).min(side(1)),
                Prim::Max => side(0).max(side(1)),
                Prim::Div => (side(0) / side(1).max(1.0)).trunc(),
                Prim::Shr => (side(0) / side(1).rem_euclid(64.0).exp2()).floor(),
                _ => return None,
            })
        };
        known().or_else(computed).unwrap_or_else(|| b.typical(atom).as_i64() as f64)
    }

    /// The first index of a loop, and the number of its iterations.
    pub fn range(&self, b: &Builder, repeated: &Loop) -> (f64, f64) {
        let (lo, is_plain) = (self.value(b, &repeated.lo), repeated.hi.as_number() != Some(ENDLESS));
        let is_opaque = |atom: Var| match b.expr(atom) {
            Some(Expr::Prim(Prim::Min | Prim::Max, _)) => false,
            Some(Expr::Prim(Prim::Shr | Prim::Div, args)) => b.constant(args[1]).is_none(),
            _ => !b.is_index(atom),
        };
        let count: f64 = self.value(b, &repeated.hi) - lo;
        match pace(b, repeated) {
            Some(trips) => (lo, trips),
            None if is_plain && (count >= 2.0 || !repeated.trips().atoms().all(is_opaque)) => (lo, count.max(0.0)),
            None => (lo, b.trips(&repeated.lo, &repeated.hi)),
        }
    }
}

/// How often a loop runs that goes by stretches, until its test would fail at their pace.
fn pace(b: &Builder, repeated: &Loop) -> Option<f64> {
    let pace = |room: Poly| {
        let (carried, &next) = repeated.carried.iter().zip(&repeated.body.yields).find(|(it, _)| room.has(it.var))?;
        let [first, second]: [f64; 2] = [carried.init, next].map(|it| b.estimate(&room.at(carried.var, &b.poly(it))));
        (b.typical(carried.var) == b.typical(carried.init) && second < first).then(|| (first + 1.0) / (first - second))
    };
    let test = repeated.test.as_ref().filter(|_| !repeated.is_innermost())?;
    b.implied(test.yields[0], true).into_iter().find_map(pace)
}

/// What a loop does in a whole nest.
#[derive(Clone, Default)]
pub(super) struct Count {
    /// How often it is entered with any iterations.
    pub entries: f64,
    pub iterations: f64,
    /// For a vector loop: some of its lengths, how often it has each, and whether that is known to the iteration.
    lengths: SmallVec<[(f64, f64, bool); 2]>,
}

impl Count {
    /// How often all of `unroll` vectors run together, and how many vectors are left over.
    pub fn in_vectors(&self, lanes: f64, unroll: f64) -> (f64, f64) {
        let group: f64 = lanes * unroll;
        self.lengths.iter().fold((0.0, 0.0), |(passes, leftovers), &(trips, times, is_known)| {
            let left: f64 = if is_known || trips <= group { trips % group } else { (group - 1.0) / 2.0 };
            let vectors: f64 = if is_known || trips <= group { (left / lanes).ceil() } else { unroll / 2.0 };
            (passes + times * (trips - left) / group, leftovers + times * vectors)
        })
    }
}

#[derive(Default)]
pub(super) struct Counts {
    counts: FxHashMap<Var, Count>,
    /// For each loop: whether its index moves a bound inside it.
    is_ragged: FxHashMap<Var, bool>,
}

impl Counts {
    pub fn of(&self, repeated: &Loop) -> Count {
        self.counts.get(&repeated.index).cloned().unwrap_or_default()
    }

    /// Counts a loop that is entered so many `times` at a point.
    pub fn add(&mut self, b: &Builder, repeated: &Loop, times: f64, point: &mut Point, budget: usize) {
        let (lo, trips): (f64, f64) = point.range(b, repeated);
        if trips <= 0.0 {
            return;
        }
        let count: &mut Count = self.counts.entry(repeated.index).or_default();
        (count.entries, count.iterations) = (count.entries + times, count.iterations + times * trips);
        if repeated.marks.vector.is_some() {
            let length: Poly = repeated.trips();
            let is_known: bool = b.ceiling(&length).is_some() || (b.is_invariant(&length) && !b.is_guess(&length));
            count.lengths.push((trips, times, is_known));
        }
        let mut inner: SmallVec<[(&Loop, f64); 4]> = SmallVec::new();
        repeated.blocks().for_each(|block| body::loops(b, block, 1.0, &mut inner));
        let moves = |it: &Loop| b.moves_with(&it.lo, repeated.index) || b.moves_with(&it.hi, repeated.index);
        let is_ragged: bool =
            *self.is_ragged.entry(repeated.index).or_insert_with(|| repeated.inner_loops().any(moves));
        let spread = |from: f64, length: f64| {
            [-GAUSS, GAUSS].map(|it| ((from + (length - 1.0) / 2.0 + it * length).round(), length / 2.0))
        };
        let samples: SmallVec<[(f64, f64); 4]> = match trips {
            _ if !is_ragged || budget < 2 => [(lo + ((trips - 1.0) / 2.0).floor(), trips)][..].into(),
            ..=3.0 => (0..trips.ceil() as i32).map(|at| (lo + f64::from(at), trips / trips.ceil())).collect(),
            // The first and the last tile may be short.
            _ if repeated.marks.is_tiles && budget >= 8 => {
                spread(lo + 1.0, trips - 2.0).into_iter().chain([(lo, 1.0), (lo + trips - 1.0, 1.0)]).collect()
            }
            _ => spread(lo, trips)[..].into(),
        };
        for &(index, weight) in &samples {
            point.0.push((repeated.index, index));
            inner
                .iter()
                .for_each(|&(it, share)| self.add(b, it, times * weight * share, point, budget / samples.len()));
            point.0.pop();
        }
    }
}
