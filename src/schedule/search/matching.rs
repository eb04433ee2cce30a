//! Finds the loops that a rule's pattern stands for, and answers its questions about them.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};

use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use crate::ir::Type;
use crate::nest::depend::{LATER, Touch, broken, may_meet, touches};
use crate::nest::normal::outermost;
use crate::nest::steps::operator;
use crate::nest::{Access, Block, Builder, Loop, Poly, Stmt, price};
use crate::rewrite::rules::{Facts, Question, Schedule, Shape};
use crate::schedule::loops::Var;

/// The most bodies of one nest that are matched, and the most loops around one.
const BODY_LIMIT: usize = 8;
const DEPTH_LIMIT: usize = 9;

#[derive(Clone)]
pub(super) struct Match<'a> {
    /// The loops behind each name of the pattern.
    pub loops: Vec<Vec<&'a Loop>>,
    /// The innermost loop that questions about accesses look at.
    pub body: &'a Loop,
}

/// What has been found out about one nest.
pub(super) type Answers = RefCell<FxHashMap<(Question, [Var; 3]), f64>>;

/// A match, and the values of its rule's parameters.
pub(super) struct Context<'a> {
    pub b: &'a Builder,
    pub found: &'a Match<'a>,
    pub values: &'a [f64],
    pub answers: &'a Answers,
    pub names: &'a dyn Fn(&str) -> f64,
}

fn height(repeated: &Loop) -> usize {
    1 + outermost(&repeated.body).into_iter().map(height).max().unwrap_or(0)
}

/// The innermost loop that is deepest in a nest, and of those the largest.
fn deepest(repeated: &Loop) -> &Loop {
    let inner = outermost(&repeated.body).into_iter().rev().max_by_key(|it| (height(it), it.all().count()));
    inner.map_or(repeated, deepest)
}

/// The ways in which a pattern matches the loop in hand.
pub(super) fn matches<'a>(rule: &Schedule, root: &'a Loop) -> Vec<Match<'a>> {
    let single =
        |loops: Vec<&'a Loop>, body: &'a Loop| Match { loops: loops.into_iter().map(|it| vec![it]).collect(), body };
    let mut found: Vec<Match> = match rule.shape {
        _ if root.marks.is_sequence != (rule.shape == Shape::Siblings) => Vec::new(),
        Shape::Loops => {
            let longer = |chain: Vec<&'a Loop>| {
                outermost(&chain[chain.len() - 1].body).into_iter().map(move |inner| [&chain[..], &[inner]].concat())
            };
            let chains = (1..rule.matched).fold(vec![vec![root]], |all, _| all.into_iter().flat_map(longer).collect());
            chains
                .into_iter()
                .take(BODY_LIMIT)
                .map(|chain| single(chain.clone(), deepest(chain[chain.len() - 1])))
                .collect()
        }
        Shape::Nest => {
            let chains: Vec<Vec<&Loop>> =
                if root.is_innermost() { vec![vec![root]] } else { root.chains(&Loop::is_innermost) };
            let chains =
                chains.into_iter().filter(|it| (rule.matched..=DEPTH_LIMIT).contains(&it.len())).take(BODY_LIMIT);
            let orders = |chain: Vec<&'a Loop>| {
                let all: Vec<Vec<&Loop>> = arrangements(&chain, rule.matched);
                let has_root = all.into_iter().filter(|it| it.iter().any(|it| it.index == root.index));
                has_root.map(move |loops| single(loops, chain[chain.len() - 1]))
            };
            chains.flat_map(orders).collect()
        }
        Shape::Sweeps => {
            let inside = |all: &Vec<&'a Loop>| {
                let tallest: usize = all.iter().flat_map(|it| outermost(&it.body)).map(height).max()?;
                let is_sweep = |it: &&Loop| height(it) == tallest || (all.len() == 1 && is_across_rows(it));
                Some(all.iter().flat_map(|it| outermost(&it.body)).filter(is_sweep).collect::<Vec<&Loop>>())
            };
            let loops: Vec<Vec<&Loop>> = std::iter::successors(Some(vec![root]), inside).take(rule.matched).collect();
            Vec::from_iter((loops.len() == rule.matched).then(|| Match { loops, body: deepest(root) }))
        }
        Shape::Siblings => {
            let nests: Vec<&Loop> = outermost(&root.body).into_iter().filter(|it| !it.is_innermost()).collect();
            let all =
                |nest: &'a Loop| std::iter::once(nest).chain(nest.inner_loops().filter(move |_| height(nest) == 2));
            let pairs = |pair: &[&'a Loop]| {
                let second: &Loop = pair[1];
                all(pair[0]).flat_map(move |x| all(second).map(move |y| single(vec![x, y], deepest(second))))
            };
            nests.windows(2).flat_map(pairs).collect()
        }
    };
    found.retain(|it| it.loops.iter().flatten().all(|it| !it.marks.is_final && it.marks.vector.is_none()));
    found
}

/// Whether all that a loop stores moves with it on the first axis.
fn is_across_rows(repeated: &Loop) -> bool {
    let is_across =
        |stmt: &Stmt| !matches!(stmt, Stmt::Store(access, _) if !access.subscripts()[0].has(repeated.index));
    repeated.all().all(is_across)
}

/// All sequences of `count` different loops.
fn arrangements<'a>(all: &[&'a Loop], count: usize) -> Vec<Vec<&'a Loop>> {
    (0..count).fold(vec![Vec::new()], |shorter, _| {
        let longer = |some: Vec<&'a Loop>| {
            let unused: Vec<&Loop> =
                all.iter().copied().filter(|it| !some.iter().any(|other| other.index == it.index)).collect();
            unused.into_iter().map(move |it| [&some[..], &[it]].concat())
        };
        shorter.into_iter().flat_map(longer).collect()
    })
}

impl Facts for Context<'_> {
    fn parameter(&self, position: usize) -> f64 {
        self.values[position]
    }

    fn name(&self, name: &str) -> f64 {
        (self.names)(name)
    }

    /// Of a name that stands for several loops, a count is the sum, a size the greatest, and anything else the least.
    fn ask(&self, question: Question, loops: &[Option<usize>]) -> f64 {
        let group = |at: Option<usize>| at.map_or(std::slice::from_ref(&self.found.body), |at| &self.found.loops[at]);
        let other: &Loop = group(loops[loops.len() - 1])[0];
        let answers = group(loops[0]).iter().map(|repeated| {
            let key: (Question, [Var; 3]) = (question, [repeated.index, other.index, self.found.body.index]);
            let known: Option<f64> = self.answers.borrow().get(&key).copied();
            let answer: f64 = known.unwrap_or_else(|| self.answer(question, repeated, other));
            self.answers.borrow_mut().insert(key, answer);
            answer
        });
        match question {
            Question::Count | Question::Size | Question::Unrolled => answers.sum(),
            Question::Footprint | Question::Height | Question::Trips => answers.fold(0.0, f64::max),
            _ => answers.fold(f64::INFINITY, f64::min),
        }
    }
}

impl Context<'_> {
    fn answer(&self, question: Question, repeated: &Loop, other: &Loop) -> f64 {
        let (b, body, index) = (self.b, self.found.body, repeated.index);
        let moves = |access: &Access| b.moves_with(&access.flat, index);
        let is_adjacent = |access: &Access| self.stride(access, index).is_some_and(|it| it.abs() == 1);
        let accesses = || body.all().filter_map(Stmt::access);
        match question {
            Question::Parallel => f64::from(is_parallel(b, repeated)),
            Question::Reduction => {
                let moves_store = |stmt: &Stmt| matches!(stmt, Stmt::Store(access, _) if moves(access));
                let stores: bool = body.all().any(|it| matches!(it, Stmt::Store(..)));
                f64::from(!body.all().any(moves_store) && (stores || !repeated.carried.is_empty()))
            }
            Question::Triangular => f64::from(repeated.inner_loops().any(|it| b.moves_with(&it.trips(), index))),
            Question::Reuses => {
                let is_shared = |it: &&Access| !moves(it) && b.moves_with(&it.flat, body.index) | (body.index == index);
                // What the source loads just before the innermost loop is as good as loaded in it.
                let around = self.found.loops.iter().flatten().filter(|it| body.index == index && it.index != index);
                let before =
                    around.filter(|it| it.inner_loops().any(|it| it.index == index)).flat_map(|it| &it.body.stmts);
                let loaded = before.filter(|it| matches!(it, Stmt::Load(..))).filter_map(Stmt::access);
                accesses().chain(loaded).filter(is_shared).filter(|it| !b.is_invariant(&it.flat)).count() as f64
            }
            Question::Revisits => {
                let mut stores = repeated.all().filter(|it| matches!(it, Stmt::Store(..))).filter_map(Stmt::access);
                f64::from(!stores.any(moves))
            }
            Question::Overwrites => {
                let mut stores = repeated.inner_loops().flat_map(Loop::all).filter(|it| matches!(it, Stmt::Store(..)));
                let is_fixed =
                    |array: Var| !repeated.all().filter_map(Stmt::access).any(|it| it.array == array && moves(it));
                f64::from(stores.any(|it| it.access().is_some_and(|it| is_fixed(it.array))))
            }
            Question::Strided => accesses().filter(|it| moves(it) && !is_adjacent(it)).count() as f64,
            Question::Adjacent => accesses().filter(|it| is_adjacent(it)).count() as f64,
            Question::StoresAlong => {
                let is_along = |stmt: &Stmt| matches!(stmt, Stmt::Store(access, _) if is_adjacent(access));
                let has_own: bool = body.all().any(|it| matches!(it, Stmt::Store(..)));
                f64::from(if has_own { body.all().any(is_along) } else { repeated.all().any(is_along) })
            }
            Question::InPlace => f64::from(self.is_in_place(index, other.index)),
            Question::Shares => f64::from(shares(b, repeated, other)),
            Question::Inside => f64::from(other.inner_loops().any(|it| it.index == index)),
            Question::Trips if repeated.test.is_some() => 0.0,
            Question::Trips => b.trips(&repeated.lo, &repeated.hi),
            Question::Lanes => price::lanes(b, repeated),
            Question::Footprint => price::of_loop(b, repeated).footprint,
            Question::Height => height(repeated) as f64,
            Question::Count => 1.0,
            Question::Size => repeated.all().count() as f64,
            Question::Unrolled => unrolled(repeated),
            Question::Line => repeated.marks.location.as_ref().map_or(0.0, |it| it.line_and_column().0 as f64),
            Question::Fingerprint => fingerprint(b, repeated),
        }
    }

    fn stride(&self, access: &Access, index: Var) -> Option<i128> {
        let is_opaque = |atom: Var| !self.b.is_index(atom) && self.b.moves_with(&Poly::atom(atom), index);
        access.flat.slope(index)?.as_number().filter(|_| !access.flat.atoms().any(is_opaque))
    }

    /// Whether all that the body loads alike for each `shared` is adjacent `along`, and is used as it is.
    fn is_in_place(&self, shared: Var, along: Var) -> bool {
        let (b, mut alike): (&Builder, FxHashSet<Var>) = (self.b, FxHashSet::default());
        self.found.body.body.stmts.iter().all(|stmt| match stmt {
            Stmt::Load(var, access) if !b.moves_with(&access.flat, shared) && b.moves_with(&access.flat, along) => {
                alike.insert(*var) && self.stride(access, along).is_some_and(|it| it.abs() == 1)
            }
            Stmt::Let(_, expr) => {
                let is_fixed = |it: &Var| alike.contains(it) || !b.moves_with(&Poly::atom(*it), shared);
                !(expr.operands().iter().any(|it| alike.contains(it)) && expr.operands().iter().all(is_fixed))
            }
            _ => true,
        })
    }
}

/// Whether the iterations of a loop may run in any order, in any one iteration of the loops around it.
fn is_parallel(b: &Builder, repeated: &Loop) -> bool {
    let ty = |at: usize| Type::Scalar(b.ty(repeated.carried[at].var));
    let reduces = |at: usize| operator(b, repeated, at).is_some_and(|it| it.reorders(ty(at), b.target.math));
    let all: Vec<Touch> = touches(repeated);
    repeated.test.is_none()
        && (0..repeated.carried.len()).all(reduces)
        && broken(b, &all, |x, y, _| may_meet(b, x, y, &[LATER])).is_none()
}

/// Whether two loops go through the rows of one array at the same pace.
fn shares(b: &Builder, first: &Loop, second: &Loop) -> bool {
    let rows = |repeated: &Loop| {
        let row = |access: &Access| Some((access.array, access.flat.slope(repeated.index)?));
        let is_row = |(_, slope): &(Var, Poly)| b.estimate(slope).abs() > 1.0;
        repeated.all().filter_map(Stmt::access).filter_map(row).filter(is_row).collect::<FxHashSet<(Var, Poly)>>()
    };
    !rows(first).is_disjoint(&rows(second))
}

/// How many statements a loop has once it and all in it are written out.
fn unrolled(repeated: &Loop) -> f64 {
    fn length(block: &Block) -> f64 {
        let own = |stmt: &Stmt| {
            stmt.as_loop().map_or_else(|| 1.0 + stmt.blocks().into_iter().map(length).sum::<f64>(), unrolled)
        };
        block.stmts.iter().map(own).sum()
    }
    let trips: Option<i128> = repeated.trips().as_number().filter(|_| repeated.test.is_none());
    trips.map_or(f64::INFINITY, |trips| trips.max(1) as f64 * length(&repeated.body).max(1.0))
}

/// A number that tells a loop from most others: a hash of its depth, and of the arrays that it reads and writes.
pub(super) fn fingerprint(b: &Builder, repeated: &Loop) -> f64 {
    let touched = touches(repeated).into_iter().map(|it| (b.name(it.access.array), it.writes, it.loops.len()));
    let mut hasher: FxHasher = FxHasher::default();
    (b.level(repeated.index), touched.collect::<std::collections::BTreeSet<_>>()).hash(&mut hasher);
    (hasher.finish() % 1_000_000) as f64
}
