//! Estimates the cycles that statements take for typical arguments, along the versions that are expected to run.
//!
//! An iteration takes its operations and its traffic from the cache that holds its data, or else the latency of the
//! longest chain that it carries, whichever is more.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Access, Block, Branch, Builder, Expr, If, Loop, Marks, Poly, Stmt};
use crate::ir::{Math, Prim, Scalar};
use crate::schedule::loops::{self, INLINE_MATH, NEAR_STRIDE, Var};

const LINE_BYTES: f64 = 64.0;

/// The figures of the cost file, in cycles.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prices {
    pub operation: f64,
    pub latency: f64,
    pub division: f64,
    pub math_call: f64,
    pub branch: f64,
    /// One lane of a vector that is loaded or stored by itself.
    pub lane: f64,
    /// What a loop takes besides its iterations, without and with vectors.
    pub scalar_loop: f64,
    pub vector_loop: f64,
    pub allocation: f64,
    /// Lifted terms run only if they take at most this share of what the statements do.
    pub lifting_margin: f64,
    /// How many iterations of a search are probed at once.
    pub search_block: f64,
    /// The fewest iterations that are worth vectors in a loop that reads recent stores: if it reduces, if it changes
    /// an array that it reads, and if it does neither.
    pub short_sum_trips: f64,
    pub short_store_trips: f64,
    pub short_fill_trips: f64,
    /// For each cache and then for memory: the bytes that it holds, and that one core moves in a cycle.
    pub caches: [(f64, f64); 4],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Estimate {
    pub cycles: f64,
    /// The innermost loops.
    pub loops: Vec<Innermost>,
}

#[derive(Clone, Debug)]
pub(crate) struct Innermost {
    pub marks: Marks,
    /// All its iterations, and their cycles.
    pub iterations: f64,
    pub cycles: f64,
    /// Whether it or a loop around it has vectors, and whether those are long and of adjacent elements.
    pub has_lanes: bool,
    pub is_streaming: bool,
    pub arrays: Vec<(Var, bool)>,
}

/// A loop around the statement in hand.
#[derive(Clone, Copy)]
struct Around {
    index: Var,
    trips: f64,
}

/// The vector loop around it.
struct Lanes {
    index: Var,
    count: f64,
    unroll: f64,
    varying: FxHashSet<Var>,
}

struct Pricer<'a> {
    b: &'a Builder,
    prices: Prices,
    around: Vec<Around>,
    lanes: Option<Lanes>,
    /// How often the statement in hand runs.
    runs: f64,
    /// By array, start and stride: the index of the last loop that passed over a row.
    rows: FxHashMap<(Var, Poly, Option<Poly>), Var>,
    /// Whether any access of the innermost loop jumps.
    is_scattered: bool,
    loops: Vec<Innermost>,
}

pub(crate) fn of_loop(b: &Builder, repeated: &Loop) -> Estimate {
    estimate(b, |pricer| pricer.repeat(repeated))
}

pub(crate) fn of_block(b: &Builder, block: &Block) -> Estimate {
    estimate(b, |pricer| pricer.block(block))
}

fn estimate(b: &Builder, work: impl FnOnce(&mut Pricer) -> f64) -> Estimate {
    let (around, rows, loops) = Default::default();
    let mut pricer: Pricer =
        Pricer { b, prices: b.target.prices, around, lanes: None, runs: 1.0, rows, is_scattered: false, loops };
    Estimate { cycles: work(&mut pricer), loops: pricer.loops }
}

/// The arm of a branch that the schedule added which is expected to run.
pub(crate) fn expected_arm<'a>(b: &Builder, branch: &'a If) -> &'a Block {
    let is_only_work: bool = branch.arms[1].stmts.is_empty() && b.is_guess(&Poly::atom(branch.cond));
    &branch.arms[usize::from(branch.kind == Branch::Guard && !is_only_work && !b.typical(branch.cond).is_true())]
}

impl Lanes {
    fn of(b: &Builder, repeated: &Loop, unroll: u8) -> Lanes {
        let mut varying: FxHashSet<Var> = repeated.carried.iter().map(|it| it.var).chain([repeated.index]).collect();
        let mut widest: usize = 4;
        for stmt in repeated.all() {
            let moves: bool =
                !stmt.blocks().is_empty() || stmt.operands().iter().any(|operand| varying.contains(operand));
            varying.extend(stmt.as_loop().into_iter().flat_map(|inner| &inner.carried).map(|it| it.var));
            varying.extend(stmt.results().into_iter().filter(|_| moves));
            let held = match stmt {
                Stmt::Load(var, access) | Stmt::Store(access, var) if moves => {
                    let is_gathered: bool = access.flat.atoms().any(|it| it != repeated.index && varying.contains(&it));
                    if is_gathered { Scalar::I64 } else { b.ty(*var) }
                }
                Stmt::Let(_, Expr::Prim(_, args)) if moves => b.ty(args[0]),
                _ => Scalar::Bool,
            };
            widest = widest.max(held.bytes());
        }
        Lanes {
            index: repeated.index,
            count: (b.target.vector_bytes / widest).max(1) as f64,
            unroll: unroll.into(),
            varying,
        }
    }
}

impl Pricer<'_> {
    /// How many lanes a value has.
    fn width(&self, var: Var) -> f64 {
        self.lanes.as_ref().filter(|lanes| lanes.varying.contains(&var)).map_or(1.0, |lanes| lanes.count)
    }

    fn block(&mut self, block: &Block) -> f64 {
        block.stmts.iter().map(|stmt| self.stmt(stmt)).sum()
    }

    fn stmt(&mut self, stmt: &Stmt) -> f64 {
        match stmt {
            Stmt::Let(var, expr) => self.operation(*var, expr),
            Stmt::Load(var, access) => self.access(access, self.b.ty(*var), false),
            Stmt::Store(access, var) => self.access(access, self.b.ty(*var), true),
            Stmt::If(branch) if self.width(branch.cond) > 1.0 => {
                let stores: usize =
                    branch.arms.iter().flat_map(Block::all).filter(|it| matches!(it, Stmt::Store(..))).count();
                self.block(&branch.arms[0]) + self.block(&branch.arms[1]) + 1.0 + stores as f64 * self.prices.lane * 2.0
            }
            Stmt::If(branch) if branch.kind == Branch::Program => {
                let is_predicted: bool =
                    self.around.last().is_none_or(|it| self.b.level(branch.cond) < self.b.level(it.index));
                self.runs /= 2.0;
                let arms: f64 = self.block(&branch.arms[0]) + self.block(&branch.arms[1]);
                self.runs *= 2.0;
                arms / 2.0 + if is_predicted { self.prices.operation } else { self.prices.branch }
            }
            Stmt::If(branch) => self.block(expected_arm(self.b, branch)) + self.prices.operation,
            Stmt::Loop(repeated) => self.repeat(repeated),
            Stmt::Other(loops::Stmt::Alloc { .. }) => self.prices.allocation,
            Stmt::Other(_) => self.prices.operation,
        }
    }

    fn operation(&self, var: Var, expr: &Expr) -> f64 {
        let (Prices { operation, division, math_call, .. }, lanes, ty) = (self.prices, self.width(var), self.b.ty(var));
        match expr {
            Expr::Const(_) => 0.0,
            Expr::Prim(prim, _) if prim.is_libm() => {
                match (lanes > 1.0 && self.b.target.math > Math::Exact, INLINE_MATH.contains(prim)) {
                    (true, true) => math_call * 0.75,
                    (true, false) => math_call * 2.0,
                    (false, _) => (math_call + self.prices.lane * f64::from(lanes > 1.0)) * lanes,
                }
            }
            Expr::Prim(Prim::Div | Prim::Sqrt, _) if ty.is_float() => division,
            Expr::Prim(Prim::Div | Prim::Rem, args) => {
                match self.b.constant(args[1]).map(|by| by.as_int().unsigned_abs()) {
                    Some(by) if by.is_power_of_two() || lanes == 1.0 => 3.0 * operation,
                    _ if ty == Scalar::I32 => 2.0 * division,
                    _ => 2.0 * division * lanes,
                }
            }
            Expr::Select(_) if ty.is_float() && lanes == 1.0 => 3.0 * operation,
            _ if ty.is_float() || lanes > 1.0 => operation,
            _ => operation / 2.0,
        }
    }

    /// How many elements an access moves in an iteration of a loop, if that can be told.
    fn stride(&self, access: &Access, index: Var) -> Option<f64> {
        let is_opaque = |atom: Var| !self.b.is_index(atom) && self.b.level(atom) >= self.b.level(index);
        let slope: Poly = access.flat.slope(index).filter(|_| !access.flat.atoms().any(is_opaque))?;
        // A stride that is a parameter is nearly always 1, unless it is the length of a row.
        let has_column =
            || access.flat.terms().iter().any(|(atoms, _)| matches!(atoms[..], [it] if self.b.is_index(it)));
        let is_one: bool =
            slope.degree() == 1 && self.b.is_guess(&slope) && access.flat.terms().len() <= 2 && !has_column();
        Some(if is_one {
            1.0
        } else {
            self.b.estimate(&slope).abs().max(if slope.degree() > 0 && self.b.is_guess(&slope) {
                LINE_BYTES
            } else {
                0.0
            })
        })
    }

    fn access(&mut self, access: &Access, ty: Scalar, writes: bool) -> f64 {
        let Prices { operation, lane, .. } = self.prices;
        let moves = |lanes: &&Lanes| access.flat.atoms().any(|atom| lanes.varying.contains(&atom));
        let (one, across): (f64, Option<&Lanes>) =
            (if writes { 2.0 * operation } else { operation }, self.lanes.as_ref().filter(moves));
        let Some(&Lanes { index, count, ref varying, .. }) = across else {
            return one + self.traffic(access, ty, None);
        };
        let is_gathered: bool = access.flat.atoms().any(|atom| atom != index && varying.contains(&atom));
        let is_near = |stride: f64| stride <= NEAR_STRIDE as f64 && ty.bytes() >= 4;
        let is_record = |stride: f64| !writes || self.b.target.vector_bytes >= 64 || stride.fract() == 0.0;
        let stride: Option<f64> = access
            .flat
            .slope(index)
            .filter(|_| !is_gathered)
            .map(|slope| self.stride(access, index).unwrap_or_else(|| self.b.estimate(&slope).abs()));
        let cycles: f64 = match stride {
            Some(1.0) => one * if ty.bytes() < 4 { 2.0 } else { 1.0 },
            Some(stride) if is_near(stride) && is_record(stride) && !writes => stride * 2.0 * operation,
            Some(_) if ty.bytes() >= 4 => count * lane * if writes { 1.0 } else { 0.75 },
            None if ty.bytes() >= 4 && (!writes || self.b.target.vector_bytes >= 64) => count * lane * 2.0,
            _ => count * lane * 4.0,
        };
        // Iterations of a scalar inner loop overlap those of the next row by themselves, and lanes then gain little.
        let is_outer: bool = self.around.last().is_some_and(|it| it.index != index);
        let cycles: f64 = if is_outer && stride != Some(1.0) { 2.0 * cycles } else { cycles };
        self.is_scattered |= stride != Some(1.0);
        cycles + count * self.traffic(access, ty, Some(index))
    }

    /// The cycles that it takes to bring one element from the cache that has held it since its last use.
    fn traffic(&mut self, access: &Access, ty: Scalar, across: Option<Var>) -> f64 {
        let Some(own) = self.around.last().map(|it| it.index) else { return 0.0 };
        let start: Poly = access.flat.at(own, &Poly::default()).variable_part();
        // A row that an earlier loop has passed over is as near as its length allows.
        let loops: usize = match self.rows.insert((access.array, start, access.flat.slope(own)), own) {
            Some(earlier) if earlier == own => return 0.0,
            Some(_) => 1,
            None => usize::MAX,
        };
        let (first, rest): (Vec<Around>, Vec<Around>) =
            self.around.iter().rev().partition(|it| Some(it.index) == across);
        let (size, mut each, mut footprint): (f64, Option<f64>, f64) = (ty.bytes() as f64, None, 2.0);
        // Rows that are walked down, a vector at a time, are fetched later than those that are walked along.
        let is_walked_down: bool = across.is_some_and(|index| self.around.last().is_some_and(|it| it.index != index));
        for Around { index, trips } in first.into_iter().chain(rest).take(loops) {
            let bytes: f64 = self.stride(access, index).map_or(size, |stride| stride * size);
            let is_reuse: bool =
                bytes == 0.0 || (each.is_some() && bytes < LINE_BYTES && (each >= Some(LINE_BYTES) || bytes == size));
            if is_reuse && !(each.is_none() && is_walked_down) {
                break;
            }
            footprint *= trips.max(1.0) * if each.is_none() { *each.insert(bytes.min(LINE_BYTES)) } else { 1.0 };
        }
        let level: usize = self.prices.caches.iter().position(|&(bytes, _)| footprint <= bytes).unwrap_or(3);
        let each: f64 = each.unwrap_or(0.0) * if is_walked_down { 1.5 } else { 1.0 };
        if level == 0 { 0.0 } else { each / self.prices.caches[level].1 }
    }

    /// The cycles from what an iteration is given to what it hands on.
    fn latency(&self, repeated: &Loop) -> f64 {
        let chain = |(carried, next): (&loops::Carried, &Var)| {
            let mut ready: FxHashMap<Var, f64> = [(carried.var, 0.0)].into_iter().collect();
            for stmt in &repeated.body.stmts {
                let Some(start) = stmt.uses().filter_map(|var| ready.get(&var).copied()).reduce(f64::max) else {
                    continue;
                };
                let own: f64 = match stmt {
                    Stmt::Let(var, expr) if self.b.ty(*var).is_float() => {
                        self.prices.latency + self.operation(*var, expr)
                    }
                    Stmt::Load(..) => self.prices.latency + 2.0,
                    _ => 1.0,
                };
                ready.extend(stmt.results().into_iter().map(|var| (var, start + own)));
            }
            ready.get(next).copied().unwrap_or(0.0)
        };
        repeated.carried.iter().zip(&repeated.body.yields).take(16).map(chain).fold(0.0, f64::max)
    }

    /// How often a loop typically runs. One that goes by stretches does so until its test would fail at their pace.
    fn trips(&self, repeated: &Loop) -> f64 {
        let pace = |room: Poly| {
            let (carried, &next) =
                repeated.carried.iter().zip(&repeated.body.yields).find(|(it, _)| room.has(it.var))?;
            let [first, second]: [f64; 2] =
                [carried.init, next].map(|it| self.b.estimate(&room.at(carried.var, &self.b.poly(it))));
            (self.b.typical(carried.var) == self.b.typical(carried.init) && second < first)
                .then(|| (first + 1.0) / (first - second))
        };
        let tests = repeated
            .test
            .iter()
            .filter(|_| !repeated.is_innermost())
            .flat_map(|test| self.b.implied(test.yields[0], true));
        tests.filter_map(pace).next().unwrap_or_else(|| self.b.trips(&repeated.lo, &repeated.hi))
    }

    fn repeat(&mut self, repeated: &Loop) -> f64 {
        let vector: Option<u8> = repeated.marks.vector.filter(|_| self.lanes.is_none()).map(|vector| vector.unroll);
        vector.into_iter().for_each(|unroll| self.lanes = Some(Lanes::of(self.b, repeated, unroll)));
        let (trips, runs, is_innermost): (f64, f64, bool) = (self.trips(repeated), self.runs, repeated.is_innermost());
        self.around.push(Around { index: repeated.index, trips });
        (self.runs, self.is_scattered) = (runs * trips, false);
        let (count, unroll): (f64, f64) = self.lanes.as_ref().map_or((1.0, 1.0), |lanes| (lanes.count, lanes.unroll));
        let work: f64 = repeated.blocks().map(|block| self.block(block)).sum::<f64>() + self.prices.operation / unroll;
        let each: f64 = if is_innermost { work.max(self.latency(repeated) / unroll) } else { work };
        let cycles: f64 = match vector {
            Some(_) => {
                let ends: f64 = self.prices.vector_loop * (1.0 + repeated.carried.len() as f64 / 2.0);
                let is_whole: bool = repeated.trips().as_number().is_some() && trips % count == 0.0;
                (trips / count).ceil() * each
                    + if is_whole && repeated.carried.is_empty() { self.prices.scalar_loop } else { ends }
            }
            None => trips * each + self.prices.scalar_loop / unroll,
        };
        if is_innermost {
            let (has_lanes, shared): (bool, f64) = (self.lanes.is_some(), if vector.is_some() { 1.0 } else { count });
            let touched =
                repeated.all().filter_map(|stmt| Some((stmt.access()?.array, matches!(stmt, Stmt::Store(..)))));
            self.loops.push(Innermost {
                marks: repeated.marks.clone(),
                iterations: self.runs,
                cycles: runs * cycles / shared,
                has_lanes,
                is_streaming: has_lanes && !self.is_scattered && trips >= 4.0 * count,
                arrays: touched.collect(),
            });
        }
        self.around.pop();
        self.runs = runs;
        self.lanes.take_if(|_| vector.is_some());
        cycles
    }
}
