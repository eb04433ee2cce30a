//! The dependence test: can two accesses touch one element, so many iterations apart?
//!
//! Every stage that needs to know states a [`Question`] in its own atoms. The two accesses are taken at two moments, so
//! each has its own copy of every atom that is not [shared](Scope::is_shared), and the [prover](super::prove) looks for
//! values at which all subscripts agree.

use super::prove::System;
use super::{Atom, Poly};

/// How many strides of one question are taken case by case.
const STRIDE_LIMIT: usize = 3;

/// The least and the most iterations of one loop from one access to another.
pub(crate) type Distance = (i64, i64);
pub(crate) const SAME: Distance = (0, 0);
pub(crate) const LATER: Distance = (1, i64::MAX);
pub(crate) const EARLIER: Distance = (i64::MIN, -1);
const ANY: Distance = (i64::MIN, i64::MAX);

/// What a stage knows around two accesses. A fact is a polynomial that is at least 0.
pub(crate) trait Scope<A: Atom> {
    /// Whether an atom has one value for both accesses.
    fn is_shared(&self, atom: A) -> bool;

    /// What an atom's definition says of it, such as the range of an index.
    fn atom_facts(&mut self, atom: A) -> Vec<Poly<A>>;

    /// What else holds where the first or the second access runs.
    fn facts_at(&mut self, end: usize) -> Vec<Poly<A>>;

    /// Whether it is worth a proof that two accesses with equal subscripts never both run.
    fn is_guarded(&self) -> bool;
}

/// Whether two accesses to one array can touch one element. Each field has the first access's part and the second's.
pub(crate) struct Question<'a, A: Atom> {
    /// One for each axis.
    pub subscripts: [&'a [Poly<A>]; 2],
    /// The indices of the loops around, outermost first.
    pub loops: [&'a [A]; 2],
    /// For the outermost of those, the second access's index less the first's.
    pub distances: &'a [Distance],
    /// If given, only those meetings count at which the second of these is less than the first.
    pub behind: Option<[&'a Poly<A>; 2]>,
}

/// An atom, and whether it is the second access's own copy.
type Copied<A> = (A, bool);

impl<A: Atom> Question<'_, A> {
    /// False only where it is proved that they cannot.
    pub fn may_meet(&self, scope: &mut impl Scope<A>) -> bool {
        self.plain_answer(scope).unwrap_or_else(|| self.any_case(scope, &mut |_| true))
    }

    /// They meet only where all the facts of one of these lists hold, whose atoms are all `testable`. So no list means
    /// never, and an empty one that no test can tell.
    ///
    /// `a[i]` and `a[i + k]`, with `i` from 0 up to `n` and the second later, give `-k - 1 >= 0` and `k + n - 1 >= 0`.
    pub fn conditions<S: Scope<A>>(&self, scope: &mut S, testable: impl Fn(&S, A) -> bool) -> Vec<Vec<Poly<A>>> {
        if let Some(meets) = self.plain_answer(scope) {
            return vec![Vec::new(); usize::from(meets)];
        }
        let mut cases: Vec<System<Copied<A>>> = Vec::new();
        self.any_case(scope, &mut |case| {
            cases.push(case);
            false
        });
        if cases.is_empty() {
            return Vec::new();
        }
        // What holds wherever both accesses run is not worth a test.
        let both_run: System<Copied<A>> = self.system(scope, false);
        let facts = |case: System<Copied<A>>| {
            let facts = both_run.gist(case.project(|(atom, is_own)| !is_own && testable(scope, atom)));
            facts.iter().map(|fact| fact.renamed(|(atom, _)| atom)).collect()
        };
        cases.into_iter().map(facts).collect()
    }

    fn axes(&self) -> impl Iterator<Item = (&Poly<A>, &Poly<A>)> {
        self.subscripts[0].iter().zip(self.subscripts[1])
    }

    /// Most subscripts differ by a constant and move with at most one loop, which needs no prover.
    fn plain_answer(&self, scope: &impl Scope<A>) -> Option<bool> {
        let mut is_plain: bool = self.behind.is_none() && self.loops[0] == self.loops[1] && !scope.is_guarded();
        for (ours, theirs) in self.axes() {
            let mut moving = ours.terms().iter().filter(|(atoms, _)| !atoms.iter().all(|&atom| scope.is_shared(atom)));
            let (term, is_single) = (moving.next(), moving.next().is_none());
            let step: Option<(usize, i128)> = term.and_then(|(atoms, slope)| {
                let mut pairs = self.loops[0].iter().zip(self.loops[1]);
                Some((pairs.position(|(a, b)| a == b && atoms[..] == [*a])?, *slope))
            });
            match (ours.excess(theirs).filter(|_| is_single), term, step) {
                (Some(0), None, _) => {}
                (Some(_), None, _) => return Some(false),
                (Some(gap), _, Some((level, slope))) => {
                    let (least, most): Distance = self.distances.get(level).copied().unwrap_or(ANY);
                    if gap % slope != 0 || !(i128::from(least)..=i128::from(most)).contains(&(gap / slope)) {
                        return Some(false);
                    }
                    is_plain &= gap == 0;
                }
                _ => is_plain = false,
            }
        }
        is_plain.then_some(true)
    }

    /// The constraints under which both accesses run at these distances and, if they `meet`, touch one element.
    fn system(&self, scope: &mut impl Scope<A>, meet: bool) -> System<Copied<A>> {
        let mut system: System<Copied<A>> = System::default();
        let bounds: [Option<i128>; 2] = [meet.then_some(0); 2];
        self.axes().for_each(|(ours, theirs)| constrain(&mut system, scope, [Some(ours), Some(theirs)], bounds));
        self.behind.iter().for_each(|positions| constrain(&mut system, scope, positions.map(Some), [Some(1), None]));
        for ((&ours, &theirs), &(least, most)) in self.loops[0].iter().zip(self.loops[1]).zip(self.distances) {
            let [least, most] = [(least, ANY.0), (most, ANY.1)].map(|(end, open)| (end != open).then_some(end.into()));
            system.constrain([([copy(scope, theirs, true)], 1), ([(ours, false)], -1)], [least, most]);
        }
        for end in (0..2).take(if system.is_refuted() { 0 } else { 2 }) {
            scope.facts_at(end).iter().for_each(|fact| assume(&mut system, scope, fact, end == 1));
            // An access is reached only if the loops around it have an iteration.
            self.loops[end].iter().for_each(|&index| system.mention(copy(scope, index, end == 1)));
        }
        system.describe(|system, (atom, is_own)| {
            scope.atom_facts(atom).iter().for_each(|fact| assume(system, scope, fact, is_own));
        });
        system
    }

    /// Whether `visit` holds for any of the cases in which the accesses may meet.
    fn any_case(&self, scope: &mut impl Scope<A>, visit: &mut dyn FnMut(System<Copied<A>>) -> bool) -> bool {
        let curved = self.axes().filter(|(ours, theirs)| ours.degree().max(theirs.degree()) > 1);
        let gaps = curved.map(|(ours, theirs)| {
            ours.renamed(|atom| (atom, false)).minus(&theirs.renamed(|atom| copy(scope, atom, true)))
        });
        let pending: Vec<[Poly<Copied<A>>; 2]> = gaps.flat_map(|gap| self.strides(gap)).collect();
        self.delinearize(self.system(scope, true), pending, STRIDE_LIMIT, visit)
    }

    /// A gap with each symbolic factor of an index in it, the one of the least degree last.
    fn strides(&self, gap: Poly<Copied<A>>) -> Vec<[Poly<Copied<A>>; 2]> {
        let indices = gap.atoms().filter(|(atom, _)| self.loops.iter().any(|loops| loops.contains(atom)));
        let slopes = indices.filter_map(|index| gap.slope(index)).filter(|slope| slope.degree() > 0);
        let mut strides: Vec<Poly<Copied<A>>> =
            slopes.filter_map(|slope| Some(slope.scaled(slope.leading()?.1.signum()))).collect();
        strides.sort_by_cached_key(|stride| (stride.degree(), stride.leading().map(|term| term.1), stride.clone()));
        strides.dedup();
        strides.into_iter().rev().map(|stride| [gap.clone(), stride]).collect()
    }

    /// The prover takes `i * n` for a variable, and so needs telling that `rows * n + rest` is 0 only if both `rows` and
    /// `rest` are, or `|rest| >= |n|`. Each of `pending` is a sum that is 0, and such an `n`.
    fn delinearize(
        &self,
        mut system: System<Copied<A>>,
        mut pending: Vec<[Poly<Copied<A>>; 2]>,
        depth: usize,
        visit: &mut dyn FnMut(System<Copied<A>>) -> bool,
    ) -> bool {
        if system.clone().refute() {
            return false;
        }
        let Some([gap, stride]) = pending.pop().filter(|_| depth > 0) else { return visit(system) };
        let (rows, rest) = gap.divided(&stride);
        let leaves_row: bool = [rest.clone(), rest.scaled(-1)].iter().any(|size| {
            let mut case: System<Copied<A>> = system.clone();
            [size.minus(&stride), size.plus(&stride)].iter().for_each(|fact| case.assume(fact));
            self.delinearize(case, pending.clone(), depth - 1, visit)
        });
        pending.retain(|[other, _]| *other != gap);
        for part in [rest, rows] {
            [part.scaled(-1), part.clone()].iter().for_each(|fact| system.assume(fact));
            pending.extend(self.strides(part));
        }
        leaves_row || self.delinearize(system, pending, depth - 1, visit)
    }
}

fn copy<A: Atom>(scope: &impl Scope<A>, atom: A, is_second: bool) -> Copied<A> {
    (atom, is_second && !scope.is_shared(atom))
}

/// Bounds a polynomial at the first access less one at the second.
fn constrain<A: Atom>(
    system: &mut System<Copied<A>>,
    scope: &impl Scope<A>,
    sides: [Option<&Poly<A>>; 2],
    bounds: [Option<i128>; 2],
) {
    let terms = sides.into_iter().zip([1, -1]).flat_map(|(poly, sign): (Option<&Poly<A>>, i128)| {
        let name = move |&atom: &A| copy(scope, atom, sign < 0);
        poly.into_iter().flat_map(Poly::terms).map(move |(atoms, by)| (atoms.iter().map(name), by.saturating_mul(sign)))
    });
    system.constrain(terms, bounds);
}

fn assume<A: Atom>(system: &mut System<Copied<A>>, scope: &impl Scope<A>, fact: &Poly<A>, is_second: bool) {
    match is_second {
        false => constrain(system, scope, [Some(fact), None], [Some(0), None]),
        true => constrain(system, scope, [None, Some(fact)], [None, Some(0)]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Atoms 0 and 1 are the indices of two loops, and the others are parameters.
    struct Nest {
        ranges: [[Poly<usize>; 2]; 2],
    }

    impl Scope<usize> for Nest {
        fn is_shared(&self, atom: usize) -> bool {
            atom >= 2
        }

        fn atom_facts(&mut self, atom: usize) -> Vec<Poly<usize>> {
            let index: Poly<usize> = Poly::atom(atom);
            self.ranges.get(atom).map_or(Vec::new(), |[lo, hi]| vec![index.minus(lo), hi.minus(&index).offset(-1)])
        }

        fn facts_at(&mut self, _: usize) -> Vec<Poly<usize>> {
            Vec::new()
        }

        fn is_guarded(&self) -> bool {
            false
        }
    }

    fn value(poly: &Poly<usize>, at: &[i128]) -> i128 {
        poly.terms().iter().map(|(atoms, by)| by * atoms.iter().map(|&atom| at[atom]).product::<i128>()).sum()
    }

    fn conditions(nest: &mut Nest, ends: [&Poly<usize>; 2], distances: &[Distance]) -> Vec<Vec<Poly<usize>>> {
        let question =
            Question { subscripts: ends.map(std::slice::from_ref), loops: [&[0, 1]; 2], distances, behind: None };
        let found: Vec<Vec<Poly<usize>>> = question.conditions(nest, Nest::is_shared);
        assert_eq!(question.may_meet(nest), !found.is_empty());
        found
    }

    #[test]
    fn accesses_meet_only_under_their_conditions() {
        let (mut random, mut absent, mut told) = (fastrand::Rng::with_seed(1), 0, 0);
        let [i, j, n, m, k]: [Poly<usize>; 5] = [0, 1, 2, 3, 4].map(Poly::atom);
        let [zero, one, two, back] = [0, 1, 2, -1].map(Poly::number);
        for case in 0..1500 {
            let mut pick = |choices: &[&Poly<usize>]| choices[random.usize(..choices.len())].clone();
            let inner: [Poly<usize>; 2] = [pick(&[&zero, &zero, &i, &k]), pick(&[&n, &m, &i])];
            let mut nest: Nest = Nest { ranges: [[pick(&[&zero, &one, &k]), n.clone()], inner] };
            let moving: [Poly<usize>; 2] = [0, 1].map(|_| {
                i.times(&pick(&[&zero, &one, &two, &n, &m, &m])).plus(&j.times(&pick(&[&zero, &one, &one, &back, &n])))
            });
            let ends = [0, case % 2].map(|which| moving[which].plus(&pick(&[&zero, &zero, &one, &back, &k, &m])));
            let distances: &[Distance] = [&[LATER][..], &[SAME, EARLIER], &[LATER, EARLIER], &[(1, 2)], &[]][case % 5];
            let found: Vec<Vec<Poly<usize>>> = conditions(&mut nest, [&ends[0], &ends[1]], distances);
            for _ in 0..12 {
                let (n, m, k) = (random.i128(2..6), random.i128(-5..7), random.i128(-2..3));
                let runs = |at: &[i128; 5]| {
                    nest.ranges.iter().zip(at).all(|([lo, hi], index)| (value(lo, at)..value(hi, at)).contains(index))
                };
                let points: Vec<[i128; 5]> = (0..64).map(|at| [at / 8 - 2, at % 8 - 2, n, m, k]).filter(runs).collect();
                let meet = |x: &[i128; 5], y: &[i128; 5]| {
                    let fits = |(level, &(least, most)): (usize, &Distance)| {
                        (least..=most).contains(&((y[level] - x[level]) as i64))
                    };
                    value(&ends[0], x) == value(&ends[1], y) && distances.iter().enumerate().all(fits)
                };
                let does: bool = points.iter().any(|x| points.iter().any(|y| meet(x, y)));
                let may: bool = found.iter().any(|all| all.iter().all(|fact| value(fact, &[0, 0, n, m, k]) >= 0));
                assert!(may || !does, "case {case} at {:?}: {ends:?} {found:?}", [n, m, k]);
                absent += usize::from(!does);
                told += usize::from(!may);
            }
        }
        assert!(2 * told > absent, "{told} of {absent}");
    }

    #[test]
    fn flat_rows_are_apart_if_they_are_long_enough() {
        let [i, j, n, m]: [Poly<usize>; 4] = [0, 1, 2, 3].map(Poly::atom);
        let mut nest: Nest = Nest { ranges: [0, 1].map(|_| [Poly::default(), n.clone()]) };
        let [dense, padded] = [&n, &m].map(|stride| i.times(stride).plus(&j));
        assert!(conditions(&mut nest, [&dense, &dense], &[LATER]).is_empty());
        let found: Vec<Vec<Poly<usize>>> = conditions(&mut nest, [&padded, &padded], &[LATER]);
        let may = |m: i128| found.iter().any(|all| all.iter().all(|fact| value(fact, &[0, 0, 8, m]) >= 0));
        assert_eq!([-8, -7, 0, 7, 8].map(may), [false, true, true, true, false]);
    }
}
