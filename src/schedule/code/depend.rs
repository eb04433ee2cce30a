//! Puts the emitter's loads and stores to the [dependence test](crate::affine::depend).

use smallvec::SmallVec;

use super::affine::Poly;
use super::{Code, Range};
use crate::affine::depend::{Distance, EARLIER, LATER, Question, SAME, Scope};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::Var;

/// The steepest slope, and the largest offset, that are trusted not to wrap a position round to where it was.
const SLOPE_LIMIT: u128 = 1 << 20;
const OFFSET_LIMIT: u128 = 1 << 40;
/// Past this many comparisons for two accesses, only their hulls are compared, if that can tell them apart.
const TEST_LIMIT: usize = 24;
/// How many minima, maxima and loops deep a bound is followed.
const HULL_DEPTH: usize = 8;

/// The elements that an access touches.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::schedule) struct Reference {
    subscripts: Vec<Poly>,
    /// The indices of the closed loops around it, outermost first.
    loops: SmallVec<[Var; 4]>,
}

/// What is known of two references.
struct Between<'a> {
    code: &'a mut Code,
    ends: [&'a Reference; 2],
    /// What is defined further out than this depth has one value for both.
    depth: usize,
    /// Whether the answer may be a test, which can also compare bounds that are computed for it.
    can_test: bool,
}

impl Code {
    /// The element at `path`, inside the loops of `nest`.
    pub fn reference(&mut self, path: &[Var], nest: &[Var]) -> Reference {
        let subscripts: Vec<Poly> = path.iter().map(|&position| self.exact(position)).collect();
        Reference { subscripts, loops: nest.iter().copied().filter(|&index| !self.in_sight(index)).collect() }
    }

    /// A position or a bound as a polynomial that is trusted not to wrap. `2 * x` is 0 for an `x` that is not, so a
    /// multiple stays an atom unless it has an index or is a number of rows.
    fn exact(&mut self, var: Var) -> Poly {
        let poly: Poly = self.poly(var, &|_| false);
        let limit = |atoms: &[Var]| if atoms.is_empty() { OFFSET_LIMIT } else { SLOPE_LIMIT };
        if poly.terms().iter().any(|(atoms, by)| by.unsigned_abs() > limit(atoms)) {
            return Poly::atom(var);
        }
        let moves = |atoms: &[Var]| atoms.iter().any(|atom| self.ranges.contains_key(atom));
        let is_trusted = |atoms: &[Var], by: i128| {
            let mut moving = poly.terms().iter().filter(|(others, _)| moves(others));
            atoms.is_empty()
                || (atoms.len() == 1 && by.abs() == 1)
                || moving.any(|(others, _)| atoms.iter().all(|atom| others.contains(atom)))
        };
        let (kept, hidden): (Vec<_>, Vec<_>) = poly.terms().iter().cloned().partition(|it| is_trusted(&it.0, it.1));
        hidden.into_iter().fold(Poly::sum(kept), |sum, (atoms, by)| {
            sum.plus(&Poly::atom(self.spell(&Poly::sum([(atoms, by.abs())]))).scaled(by.signum()))
        })
    }

    /// The depth of the block that defines a variable, be it open or closed.
    fn written_at(&self, var: Var) -> Option<usize> {
        self.variables[var.0 as usize].block.map(|(depth, _)| depth)
    }

    /// Whether two references can touch one element in different iterations of their loops at `level`, and in the same
    /// one of those further out. These may be two loops over one range, as if they were fused.
    pub fn meet_across(&mut self, ends: [&Reference; 2], level: usize) -> bool {
        let mut scope: Between = self.between(ends, Some(level), false);
        across(ends, level).any(|distances| question(ends, &distances).may_meet(&mut scope))
    }

    /// A test that holds wherever two references touch one element. If `in_order`, only different iterations of the
    /// loops that both are in count.
    pub fn meeting_test(&mut self, ends: [&Reference; 2], in_order: bool) -> Var {
        let common: usize = ends[0].loops.iter().zip(&ends[1].loops).take_while(|(a, b)| a == b).count();
        let ways: Vec<Vec<Distance>> =
            if in_order { (0..common).flat_map(|level| across(ends, level)).collect() } else { vec![Vec::new()] };
        let mut conditions = |asked: Question<Var>| {
            let mut scope: Between = self.between(ends, asked.distances.len().checked_sub(1), true);
            asked.conditions(&mut scope, |scope, atom| scope.code.in_sight(atom))
        };
        let mut cases: Vec<Vec<Poly>> = ways.iter().flat_map(|way| conditions(question(ends, way))).collect();
        if cases.iter().map(Vec::len).sum::<usize>() > TEST_LIMIT {
            let coarse: Vec<Vec<Poly>> = conditions(Question { loops: [&[]; 2], ..question(ends, &[]) });
            cases = if coarse.iter().any(Vec::is_empty) { cases } else { coarse };
        }
        let mut test: Var = self.truth(false);
        for facts in &cases {
            let parts: Vec<Var> = facts.iter().map(|fact| self.nonnegative(fact)).collect();
            let all: Var = self.all(&parts);
            test = self.any(&[test, all]);
        }
        // The conditions take it that the loops run. Where that is seldom, a copy in each iteration would be dear.
        let is_repeated: bool = !cases.is_empty() && !self.nest().is_empty();
        for &index in ends.iter().flat_map(|end| &end.loops).filter(|_| is_repeated) {
            let Range { lo, hi, .. } = self.range(index);
            if self.in_sight(lo) && self.in_sight(hi) {
                let runs: Var = self.prim(Prim::Lt, &[lo, hi]);
                test = self.all(&[test, runs]);
            }
        }
        test
    }

    fn between<'a>(&'a mut self, ends: [&'a Reference; 2], level: Option<usize>, can_test: bool) -> Between<'a> {
        let depth: usize = match level.map(|level| ends.map(|end| end.loops[level])) {
            Some([ours, theirs]) if ours == theirs => self.written_at(ours).unwrap_or(0),
            // What two loops both use is defined outside them.
            Some(_) => usize::MAX,
            None => 0,
        };
        Between { code: self, ends, depth, can_test }
    }

    fn nonnegative(&mut self, fact: &Poly) -> Var {
        let sign: i128 = if fact.terms().iter().any(|(atoms, by)| !atoms.is_empty() && *by > 0) { 1 } else { -1 };
        let sum: Var = self.spell(&fact.variable_part().scaled(sign));
        self.with(if sign > 0 { Prim::Ge } else { Prim::Le }, sum, (-sign * fact.constant()) as i64)
    }

    /// Bounds on a polynomial over all iterations of the closed loops that it depends on, both included.
    fn poly_hull(&mut self, poly: &Poly, depth: usize) -> Option<[Var; 2]> {
        let mut sum: [Var; 2] = [self.number(0); 2];
        for (atoms, by) in poly.terms() {
            let mut term: [Var; 2] = [self.number(*by as i64); 2];
            for &atom in atoms {
                let ([a, b], [c, d]) = (term, self.atom_hull(atom, depth.checked_sub(1)?)?);
                let corners: [Var; 4] = [[a, c], [b, d], [a, d], [b, c]].map(|pair| self.prim(Prim::Mul, &pair));
                term = match self.int(a).filter(|_| a == b) {
                    Some(0..) => [corners[0], corners[1]],
                    Some(_) => [corners[1], corners[0]],
                    None => [Prim::Min, Prim::Max].map(|pick| {
                        let halves: [Var; 2] = [self.prim(pick, &corners[..2]), self.prim(pick, &corners[2..])];
                        self.prim(pick, &halves)
                    }),
                };
            }
            sum = [0, 1].map(|side| self.add(sum[side], term[side]));
        }
        Some(sum)
    }

    fn var_hull(&mut self, var: Var, depth: usize) -> Option<[Var; 2]> {
        self.poly_hull(&self.poly(var, &|part| self.in_sight(part)), depth)
    }

    fn atom_hull(&mut self, atom: Var, depth: usize) -> Option<[Var; 2]> {
        let of = |code: &mut Code, var: Var| code.var_hull(var, depth);
        match (self.ranges.get(&atom).copied(), self.arithmetic(atom)) {
            _ if self.in_sight(atom) => Some([atom; 2]),
            (Some(Range { lo, hi, .. }), _) => {
                let (least, end): (Var, Var) = (of(self, lo)?[0], of(self, hi)?[1]);
                Some([least, self.with(Prim::Sub, end, 1)])
            }
            (_, Some((prim @ (Prim::Min | Prim::Max), args))) => {
                let (a, b): ([Var; 2], [Var; 2]) = (of(self, args[0])?, of(self, args[1])?);
                Some([0, 1].map(|side| self.prim(prim, &[a[side], b[side]])))
            }
            _ => None,
        }
    }
}

fn question<'a>(ends: [&'a Reference; 2], distances: &'a [Distance]) -> Question<'a, Var> {
    let (subscripts, loops) = (ends.map(|end| &end.subscripts[..]), ends.map(|end| &end.loops[..]));
    Question { subscripts, loops, distances, behind: None }
}

/// The distances from one iteration of the loops at `level` to another.
fn across(ends: [&Reference; 2], level: usize) -> impl Iterator<Item = Vec<Distance>> + use<> {
    let ways = [LATER, EARLIER].into_iter().take(if ends[0] == ends[1] { 1 } else { 2 });
    ways.map(move |way| std::iter::repeat_n(SAME, level).chain([way]).collect())
}

impl Between<'_> {
    /// The facts that a product, a minimum or a maximum lies within its hull.
    fn hull_facts(&mut self, value: &Poly) -> Vec<Poly> {
        let is_wanted: bool = self.can_test && !value.atoms().all(|atom| self.code.in_sight(atom));
        let Some(ends) = is_wanted.then(|| self.code.poly_hull(value, HULL_DEPTH)).flatten() else { return Vec::new() };
        let [least, most]: [Poly; 2] = ends.map(|end| self.code.poly(end, &|_| true));
        vec![value.minus(&least), most.minus(value)]
    }
}

impl Scope<Var> for Between<'_> {
    fn is_shared(&self, atom: Var) -> bool {
        self.code.in_sight(atom) || self.code.written_at(atom).is_some_and(|depth| depth < self.depth)
    }

    fn atom_facts(&mut self, atom: Var) -> Vec<Poly> {
        let this: Poly = Poly::atom(atom);
        match (self.code.ranges.get(&atom).copied(), self.code.arithmetic(atom)) {
            (Some(Range { lo, hi, step }), _) if !self.code.in_sight(atom) => {
                let done: Poly = this.minus(&self.code.exact(lo));
                let mut facts: Vec<Poly> = vec![self.code.exact(hi).minus(&this).offset(-1), done.clone()];
                if step > 1 {
                    let count: Poly = Poly::atom(self.code.variable(Scalar::I64, None, None));
                    facts.extend([1, -1].map(|sign| done.minus(&count.scaled(step.into())).scaled(sign)));
                }
                facts
            }
            (_, Some((prim @ (Prim::Min | Prim::Max), args))) if !self.is_shared(atom) => {
                let mut facts: Vec<Poly> = self.hull_facts(&this);
                let sign: i128 = if prim == Prim::Min { 1 } else { -1 };
                facts.extend(args.iter().map(|&arg| self.code.exact(arg).minus(&this).scaled(sign)));
                facts
            }
            _ => Vec::from_iter(self.code.never_negative.contains(&atom).then_some(this)),
        }
    }

    fn facts_at(&mut self, end: usize) -> Vec<Poly> {
        let products = self.ends[end].subscripts.iter().flat_map(Poly::terms).filter(|(atoms, _)| atoms.len() > 1);
        products.flat_map(|(atoms, _)| self.hull_facts(&Poly::sum([(atoms.clone(), 1)]))).collect()
    }

    fn is_guarded(&self) -> bool {
        false
    }
}
