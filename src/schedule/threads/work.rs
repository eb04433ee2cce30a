//! The test, at run time, of whether a loop has enough work for threads.
//!
//! Work is a count of instructions. An inner loop counts by its length in the middle of the loops around it. The
//! arithmetic may wrap, which can only pick the slower of two arms that are both right.

use rustc_hash::FxHashMap;

use super::Splitter;
use super::survey::Survey;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Block, Expr, Loop, Stmt, Var};

/// Work is counted in these fractions of an instruction, so that the lanes of a vector can share one.
const SHARES: i64 = 16;
/// The instructions that a math function, a division and the start of a loop count as.
const LIBM_WORK: i64 = 40;
const DIVISION_WORK: i64 = 12;
const LOOP_WORK: i64 = 10;
/// The iterations of an inner loop whose length only its data tells.
const UNKNOWN_TRIPS: i64 = 16;
/// The most lanes of a vector.
const LANE_LIMIT: i64 = 16;
/// How many definitions deep a bound is followed.
const DEPTH_LIMIT: usize = 24;

pub(super) struct Plan {
    /// Whether to fork, and whether that is so whatever its siblings do.
    pub pays: Var,
    pub is_large: Var,
    /// The loop is cut at multiples of this distance from its start.
    pub unit: i64,
    /// Whether some iterations may take much longer than others.
    pub is_uneven: bool,
    /// The number of cells of each of the loop's buckets.
    pub cells: Vec<Var>,
}

struct Estimator<'s, 'a> {
    splitter: &'s mut Splitter<'a>,
    survey: &'s Survey<'s>,
    /// A typical value of each variable so far, and whether that moves with the split loop.
    typical: FxHashMap<Var, Option<(Var, bool)>>,
    is_uneven: bool,
}

/// A figure of the cost model as an integer that leaves room for arithmetic.
fn whole(figure: f64) -> i64 {
    (figure as i64).clamp(0, 1 << 50)
}

impl Splitter<'_> {
    /// Writes the test, unless it is known to fail.
    pub(super) fn plan(&mut self, repeated: &Loop, survey: &Survey, follows: Option<Var>) -> Option<Plan> {
        let is_nest: bool = repeated.body.stmts.iter().any(|stmt| matches!(stmt, Stmt::Loop(_)));
        let grain: i64 = match repeated.vector {
            Some(vector) if is_nest => whole(self.threads.grain).min(LANE_LIMIT * i64::from(vector.unroll)),
            Some(_) => whole(self.threads.grain),
            None => 1,
        };
        let unit: i64 = grain.max(1).checked_mul(repeated.step)?;
        let (lo, hi) = (self.known(repeated.lo), self.known(repeated.hi));
        let span: Var = self.code.prim(Prim::Sub, &[hi, lo]);
        // With too few iterations to go round, the loops inside are the better ones to split.
        if is_nest && self.code.int(span).is_some_and(|span| span / repeated.step < i64::from(self.parts)) {
            return None;
        }
        let mut estimator: Estimator =
            Estimator { splitter: self, survey, typical: FxHashMap::default(), is_uneven: false };
        let trips: Var = estimator.enter(repeated, lo, hi, true);
        let each: Var = estimator.iteration(repeated, false);
        let is_uneven: bool = estimator.is_uneven;

        let mut extra: Var = self.code.number(0);
        let (mut tests, mut cells): (Vec<Var>, Vec<Var>) = Default::default();
        for buckets in &repeated.buckets {
            let (mut count, limit): (Var, i64) = (self.code.number(1), whole(self.threads.cell_limit).min(1 << 30));
            for &extent in &buckets.extents {
                let extent: Var = self.known(extent);
                let extent: Var = self.code.with(Prim::Min, extent, limit + 1);
                count = self.code.prim(Prim::Mul, &[count, extent]);
                tests.push(self.code.with(Prim::Le, count, limit));
            }
            let price: i64 = whole(self.threads.cell_work * SHARES as f64 * f64::from(self.parts)).min(1 << 30);
            let more: Var = self.code.with(Prim::Mul, count, price);
            extra = self.code.prim(Prim::Add, &[extra, more]);
            cells.push(count);
        }
        let mut reaches = |work: f64| {
            let least: Var = self.code.with(Prim::Add, extra, whole(work * SHARES as f64));
            let mut tests: Vec<Var> = tests.clone();
            match self.code.int(each).zip(self.code.int(least)) {
                Some((each @ 1.., least)) => {
                    tests.push(self.code.with(Prim::Gt, span, (least / each).saturating_mul(repeated.step).max(unit)));
                }
                _ => {
                    let work: Var = self.code.prim(Prim::Mul, &[trips, each]);
                    tests.extend([self.code.prim(Prim::Ge, &[work, least]), self.code.with(Prim::Gt, span, unit)]);
                }
            }
            let fails: Option<Var> = tests.iter().copied().find(|&test| self.code.int(test) == Some(0));
            fails.unwrap_or_else(|| self.code.all(&tests))
        };
        let is_large: Var =
            reaches(self.threads.least_work + if self.depth == 0 { self.threads.wake_work } else { 0.0 });
        let pays: Var = match follows.map(|follows| [follows, reaches(self.threads.follow_work)]) {
            Some(both) => {
                let joins: Var = self.code.prim(Prim::And, &both);
                self.code.prim(Prim::Or, &[is_large, joins])
            }
            None => is_large,
        };
        (self.code.int(pays) != Some(0)).then_some(Plan { pays, is_large, unit, is_uneven, cells })
    }
}

impl Estimator<'_, '_> {
    /// Puts a loop's index in the middle of these bounds, and gives the number of iterations, or less than 1.
    fn enter(&mut self, repeated: &Loop, lo: Var, hi: Var, moves: bool) -> Var {
        let code = &mut self.splitter.code;
        let span: Var = code.prim(Prim::Sub, &[hi, lo]);
        let padded: Var = code.with(Prim::Add, span, repeated.step - 1);
        let trips: Var = code.with(Prim::Div, padded, repeated.step);
        let last: Var = code.with(Prim::Sub, trips, 1);
        let half: Var = code.with(Prim::Shr, last, 1);
        let distance: Var = code.with(Prim::Mul, half, repeated.step);
        self.typical.insert(repeated.index, Some((code.prim(Prim::Add, &[lo, distance]), moves)));
        trips
    }

    fn iteration(&mut self, repeated: &Loop, in_lanes: bool) -> Var {
        let in_lanes: bool = in_lanes || repeated.vector.is_some();
        let mut work: Var = self.splitter.code.number(if in_lanes { 0 } else { SHARES });
        for block in repeated.test.iter().chain([&repeated.body]) {
            let more: Var = self.block(block, in_lanes);
            work = self.splitter.code.prim(Prim::Add, &[work, more]);
        }
        work
    }

    fn block(&mut self, block: &Block, in_lanes: bool) -> Var {
        let straight: i64 = block.stmts.iter().map(|stmt| self.own_work(stmt, in_lanes)).sum();
        let mut work: Var = self.splitter.code.number(straight);
        for stmt in &block.stmts {
            let more: Var = match stmt {
                Stmt::Loop(inner) => {
                    let (trips, each) = (self.trips(inner), self.iteration(inner, in_lanes));
                    self.splitter.code.prim(Prim::Mul, &[trips, each])
                }
                Stmt::If(branch) => {
                    let arms: [Var; 2] = [&branch.then, &branch.otherwise].map(|arm| self.block(arm, in_lanes));
                    let has_loop: bool = arms.iter().any(|&arm| self.splitter.code.int(arm).is_none());
                    self.is_uneven |= has_loop && self.value(branch.cond, 0).is_none_or(|(_, moves)| moves);
                    self.splitter.code.prim(Prim::Max, &arms)
                }
                _ => continue,
            };
            work = self.splitter.code.prim(Prim::Add, &[work, more]);
        }
        work
    }

    /// The work of a statement without its blocks. Index arithmetic is taken to end up in addresses.
    fn own_work(&self, stmt: &Stmt, in_lanes: bool) -> i64 {
        let ty = |var: &Var| self.splitter.code.ty(*var);
        let (instructions, elem): (i64, Scalar) = match stmt {
            Stmt::Let(var, Expr::Prim(prim, _)) if prim.is_libm() => (LIBM_WORK, ty(var)),
            Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem | Prim::Sqrt, _)) => (DIVISION_WORK, ty(var)),
            Stmt::Let(_, Expr::Const(_) | Expr::Table(_) | Expr::Pointer(..)) => return 0,
            Stmt::Let(var, _) => (i64::from(ty(var) != Scalar::I64), ty(var)),
            Stmt::Load(var, _) | Stmt::Store(_, var) => (1, ty(var)),
            Stmt::Loop(_) => (LOOP_WORK, Scalar::I64),
            _ => (1, Scalar::I64),
        };
        let lanes: usize = if in_lanes { self.splitter.threads.vector_bytes / elem.bytes().max(4) } else { 1 };
        instructions * SHARES / (lanes as i64).clamp(1, LANE_LIMIT)
    }

    fn trips(&mut self, inner: &Loop) -> Var {
        let Some(((lo, lo_moves), (hi, hi_moves))) = self.value(inner.lo, 0).zip(self.value(inner.hi, 0)) else {
            self.is_uneven = true;
            return self.splitter.code.number(UNKNOWN_TRIPS);
        };
        self.is_uneven |= lo_moves || hi_moves || inner.test.is_some();
        let trips: Var = self.enter(inner, lo, hi, lo_moves || hi_moves);
        let trips: Var = self.splitter.code.with(Prim::Max, trips, 0);
        if inner.test.is_some() { self.splitter.code.with(Prim::Min, trips, UNKNOWN_TRIPS) } else { trips }
    }

    /// The typical value of an integer, if it can be computed before the loop and without a failure.
    fn value(&mut self, var: Var, depth: usize) -> Option<(Var, bool)> {
        if let Some(&known) = self.typical.get(&var) {
            return known;
        }
        let value: Option<(Var, bool)> = match self.survey.inside.get(&var) {
            None => Some((self.splitter.known(var), false)),
            Some(expr) => expr.filter(|_| depth < DEPTH_LIMIT).and_then(|expr| self.compute(var, expr, depth)),
        };
        self.typical.insert(var, value);
        value
    }

    fn compute(&mut self, var: Var, expr: &Expr, depth: usize) -> Option<(Var, bool)> {
        let operands = expr.operands().into_iter().map(|operand| self.value(operand, depth + 1));
        let (args, moves): (Vec<Var>, Vec<bool>) = operands.collect::<Option<_>>()?;
        let code = &mut self.splitter.code;
        let ty: Scalar = Some(code.ty(var)).filter(|ty| !ty.is_float())?;
        let value: Var = match *expr {
            Expr::Const(value) => code.value(value),
            Expr::Prim(Prim::Div | Prim::Rem, _) if code.int(args[1]).is_none_or(|divisor| divisor == 0) => None?,
            Expr::Prim(prim, _) if !code.ty(args[0]).is_float() => code.prim(prim, &args),
            Expr::Convert(_) => code.cast(args[0], ty),
            Expr::Select { .. } => code.select(args[0], args[1], args[2]),
            _ => None?,
        };
        Some((value, moves.contains(&true)))
    }
}
