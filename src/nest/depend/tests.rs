//! The analysis against enumeration, on small random nests. A builder's typical values are exact once every input has
//! one, so they also evaluate the tests for run time.

use super::*;
use crate::ir::{Const, Math, Scalar};
use crate::nest::price::Prices;
use crate::nest::{Array, Marks, Target};
use crate::schedule::loops::POINTER;

const CASES: u64 = 1500;

struct Case {
    b: Builder,
    nest: Loop,
}

/// One or two loops, perhaps a triangle, around a store and a load. The arrays lie `gap` elements apart.
fn random(rng: &mut fastrand::Rng, depth: usize, gap: Option<i64>) -> Case {
    let mut b = Builder::new(Target {
        math: Math::Exact,
        vector_bytes: 32,
        signed_wraps: false,
        prices: Prices::default(),
        formulas: Default::default(),
        threads: 1,
    });
    let [n, stride, shift] = [rng.i64(0..7), rng.i64(-2..9), rng.i64(-5..6)].map(|value| {
        let var = b.fresh(Scalar::I32);
        b.expect(var, Const::index(value));
        Poly::atom(var)
    });
    let arrays = [0, gap.unwrap_or(0)].map(|at| {
        let array = Array {
            name: "a".into(),
            elem: Scalar::F32,
            is_unaliased: false,
            is_punned: false,
            strides: vec![],
            table: None,
        };
        let pointer = b.fresh_array(array);
        b.expect(pointer, Const::int(POINTER, i128::from(4096 + 4 * at)));
        pointer
    });
    let mut indices: Vec<Poly> = Vec::new();
    let mut entered = Vec::new();
    for _ in 0..depth {
        let mut bound =
            |base: &Poly| indices.first().filter(|_| rng.u8(..3) == 0).unwrap_or(base).offset(rng.i128(-1..2));
        let (lo, hi) = (bound(&Poly::default()), bound(&n));
        entered.push(b.enter_loop(&lo, &hi, []).0);
        indices.push(Poly::atom(*entered.last().unwrap()));
    }
    let subscript = |rng: &mut fastrand::Rng| {
        let factors =
            [0, 1, 1, -1, 2].map(Poly::number).into_iter().chain([stride.clone(), n.clone()]).collect::<Vec<_>>();
        indices.iter().fold(Poly::default(), |sum, index| sum.plus(&index.times(&factors[rng.usize(..factors.len())])))
    };
    let first = subscript(rng);
    let second = if rng.bool() { first.clone() } else { subscript(rng) };
    let [stored, loaded] = [(first, arrays[0]), (second, arrays[usize::from(gap.is_some())])].map(|(flat, array)| {
        let more = [Poly::default(), Poly::default(), shift.clone(), stride.clone()];
        Access {
            array,
            flat: flat.plus(&more[rng.usize(..4)]).offset(rng.i128(-2..3)),
            axes: vec![],
            site: Site::default(),
        }
    });
    let value = b.load(loaded);
    b.push(Stmt::Store(stored, value));
    let mut nest = b.close_loop(entered.pop().unwrap(), [&[], &[], &[]], None, Marks::default());
    if let Some(outer) = entered.pop() {
        b.add(nest);
        nest = b.close_loop(outer, [&[], &[], &[]], None, Marks::default());
    }
    Case { b, nest }
}

impl Case {
    fn value(&self, poly: &Poly, at: &[(Var, i64)]) -> i64 {
        self.b.estimate(
            &at.iter().fold(poly.clone(), |poly, &(index, value)| poly.at(index, &Poly::number(value.into()))),
        ) as i64
    }

    /// The indices of each iteration, and the addresses that it loads and stores.
    fn iterations(&self) -> Vec<(Vec<i64>, [i64; 2])> {
        let mut points = vec![vec![]];
        for it in std::iter::once(&self.nest).chain(self.nest.inner_loops()) {
            let more = |point: Vec<(Var, i64)>| {
                (self.value(&it.lo, &point)..self.value(&it.hi, &point))
                    .map(move |at| [&point[..], &[(it.index, at)]].concat())
            };
            points = points.into_iter().flat_map(more).collect();
        }
        let all = touches(&self.nest);
        let addresses = |point: &[(Var, i64)]| [0, 1].map(|at| self.value(&self.b.address(all[at].access), point));
        points.iter().map(|point| (point.iter().map(|it| it.1).collect(), addresses(point))).collect()
    }

    /// Whether the access `to` touches what `from` does, at these distances.
    fn meet(&self, [from, to]: [usize; 2], distances: &[Distance]) -> bool {
        let all = self.iterations();
        let fits = |x: &[i64], y: &[i64]| {
            distances.iter().enumerate().all(|(k, &(least, most))| (least..=most).contains(&(y[k] - x[k])))
        };
        all.iter().any(|x| all.iter().any(|y| x.1[from] == y.1[to] && fits(&x.0, &y.0)))
    }

    fn passes(&self, answer: Answer) -> bool {
        match answer {
            Answer::Yes => true,
            Answer::When(tests) => tests.iter().all(|&test| self.b.typical(test).is_true()),
            Answer::No(_) => false,
        }
    }
}

#[test]
fn no_dependence_is_missed_and_most_absent_ones_are_refuted() {
    let (mut absent, mut refuted, mut split) = (0, 0, 0);
    for seed in 0..CASES {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut case, mut tests) = (random(&mut rng, 2, None), vec![]);
        let mut with_axes = case.nest.clone();
        split_axes(&mut case.b, &mut with_axes, &mut tests);
        if case.passes(Answer::When(tests)) {
            case.nest = with_axes;
        }
        let all = touches(&case.nest);
        split += usize::from(!all[1].access.axes.is_empty());
        for ends in [[0, 1], [1, 0], [1, 1]] {
            for distances in [&[LATER][..], &[SAME, LATER], &[LATER, EARLIER], &[SAME, SAME], &[(1, 2)], &[]] {
                let (does, may) =
                    (case.meet(ends, distances), may_meet(&case.b, &all[ends[0]], &all[ends[1]], distances));
                assert!(may || !does, "seed {seed}: {ends:?} at {distances:?}");
                absent += usize::from(!does);
                refuted += usize::from(!may);
            }
        }
    }
    assert!(4 * refuted > absent && split > CASES as usize / 10, "{refuted} of {absent}; {split} split");
}

#[test]
fn arrays_that_pass_as_apart_share_no_element() {
    let mut passed = 0;
    for seed in 0..CASES {
        let mut rng = fastrand::Rng::with_seed(seed);
        let gap = rng.i64(-40..40);
        let mut case = random(&mut rng, 2, Some(gap));
        let answer = apart(&mut case.b, &case.nest);
        if case.passes(answer) {
            assert!(!case.meet([0, 1], &[]), "seed {seed}");
            passed += 1;
        }
    }
    assert!(passed > CASES / 4, "{passed}");
}

#[test]
fn lanes_that_pass_their_test_read_nothing_too_early() {
    let mut passed = 0;
    for seed in 0..CASES {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (gap, window) = (rng.bool().then(|| rng.i64(-9..10)), rng.i64(2..5));
        let Case { mut b, nest } = random(&mut rng, 1, gap);
        let all = touches(&nest);
        let answer = in_lanes(&mut b, nest.index, &[(&all[0], &all[1])], window);
        let case = Case { b, nest: nest.clone() };
        if case.passes(answer) {
            assert!(!case.meet([1, 0], &[(1, window - 1)]), "seed {seed}");
            passed += 1;
        }
    }
    assert!(passed > CASES / 3, "{passed}");
}
