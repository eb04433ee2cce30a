//! What one pass through the body of a loop takes, without the loops inside it.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Figure, Figures, Prices, expected_arm};
use crate::ir::{Math, Prim, Scalar};
use crate::nest::{Access, Block, Branch, Builder, Expr, Hindrance, Loop, Poly, Stmt};
use crate::schedule::loops::{self, INLINE_MATH, NEAR_STRIDE, Var};

/// A vector loop.
pub(super) struct Lanes {
    index: Var,
    pub count: f64,
    pub unroll: f64,
    /// How many of its iterations share one pass of its body, on average.
    pub together: f64,
    varying: FxHashSet<Var>,
}

/// How many lanes a loop would have.
pub(crate) fn lanes(b: &Builder, repeated: &Loop) -> f64 {
    Lanes::of(b, repeated, 1).count
}

impl Lanes {
    pub fn of(b: &Builder, repeated: &Loop, unroll: u8) -> Lanes {
        let mut varying: FxHashSet<Var> = repeated.carried.iter().map(|it| it.var).chain([repeated.index]).collect();
        let mut widest: usize = 4;
        for stmt in repeated.all() {
            let moves: bool = !stmt.blocks().is_empty() || stmt.operands().iter().any(|it| varying.contains(it));
            varying.extend(stmt.as_loop().into_iter().flat_map(|inner| &inner.carried).map(|it| it.var));
            varying.extend(stmt.results().into_iter().filter(|_| moves));
            let held: Scalar = match stmt {
                Stmt::Load(var, access) | Stmt::Store(access, var) if moves => {
                    let is_gathered: bool = access.flat.atoms().any(|it| it != repeated.index && varying.contains(&it));
                    if is_gathered { Scalar::I64 } else { b.ty(*var) }
                }
                Stmt::Let(_, Expr::Prim(_, args)) if moves => b.ty(args[0]),
                _ => Scalar::Bool,
            };
            widest = widest.max(held.bytes());
        }
        let count: f64 = (b.target.vector_bytes / widest).max(1) as f64;
        Lanes { index: repeated.index, count, unroll: unroll.into(), together: 1.0, varying }
    }
}

fn varies(lanes: Option<&Lanes>, var: Var) -> Option<&Lanes> {
    lanes.filter(|lanes| lanes.varying.contains(&var))
}

/// Adds the loops of a block that are in no other, each with the share of the block's runs in which it is reached.
pub(super) fn loops<'a>(b: &Builder, block: &'a Block, share: f64, found: &mut SmallVec<[(&'a Loop, f64); 4]>) {
    for stmt in &block.stmts {
        match stmt {
            Stmt::Loop(inner) => found.push((inner, share)),
            Stmt::If(branch) if branch.kind != Branch::Program => loops(b, expected_arm(b, branch), share, found),
            Stmt::If(branch) => branch.arms.iter().for_each(|arm| loops(b, arm, share / 2.0, found)),
            _ => {}
        }
    }
}

/// Adds the work of a block that runs in this `share` of the passes, and shows its loops and accesses to `visit`.
pub(super) fn add<'a>(
    b: &Builder,
    block: &'a Block,
    lanes: Option<&Lanes>,
    share: f64,
    figures: &mut Figures,
    visit: &mut dyn FnMut(&'a Stmt, f64),
) {
    let prices: Prices = b.target.prices;
    for stmt in &block.stmts {
        match stmt {
            Stmt::Let(var, expr) => {
                let (own, ty): (Option<&Lanes>, Scalar) = (varies(lanes, *var), b.ty(*var));
                let is_scalar: bool =
                    own.is_none() && !ty.is_float() && !expr.operands().iter().any(|&it| b.ty(it).is_float());
                let cycles: f64 =
                    operation(b, *var, expr, own.map_or(1.0, |it| it.count)) * own.map_or(1.0, |it| it.unroll);
                figures[if is_scalar { Figure::Integers } else { Figure::Arithmetic }] += share * cycles;
            }
            Stmt::Load(var, access) | Stmt::Store(access, var) => {
                let writes: bool = matches!(stmt, Stmt::Store(..));
                let (moves, shuffles): (f64, f64) = transfers(b, access, b.ty(*var), writes, lanes);
                figures[if writes { Figure::Stores } else { Figure::Loads }] += share * moves;
                figures[Figure::Arithmetic] += share * shuffles;
                visit(stmt, share);
            }
            Stmt::If(branch) if let Some(own) = varies(lanes, branch.cond) => {
                let stores: usize = stmt.all().filter(|it| matches!(it, Stmt::Store(..))).count();
                figures[Figure::Stalls] += share * own.unroll * (1.0 + stores as f64 * prices.lane * 2.0);
                branch.arms.iter().for_each(|arm| add(b, arm, lanes, share, figures, visit));
            }
            Stmt::If(branch) if branch.kind == Branch::Program => {
                let is_predicted: bool = b.in_scope(branch.cond)
                    || b.comparison(branch.cond)
                        .is_some_and(|(_, gap)| gap.atoms().all(|it| b.is_index(it) || b.in_scope(it)));
                figures[Figure::Stalls] += share * if is_predicted { prices.operation } else { prices.branch };
                branch.arms.iter().for_each(|arm| add(b, arm, lanes, share / 2.0, figures, visit));
            }
            Stmt::If(branch) => {
                figures[Figure::Integers] += share * prices.operation;
                add(b, expected_arm(b, branch), lanes, share, figures, visit);
            }
            Stmt::Loop(_) => visit(stmt, share),
            Stmt::Other(loops::Stmt::Alloc { .. }) => figures[Figure::Stalls] += share * prices.allocation,
            Stmt::Other(_) => figures[Figure::Integers] += share * prices.operation,
        }
    }
}

/// The cycles of an operation on so many lanes.
fn operation(b: &Builder, var: Var, expr: &Expr, lanes: f64) -> f64 {
    let (Prices { operation, division, math_call, lane, .. }, ty) = (b.target.prices, b.ty(var));
    match expr {
        Expr::Const(_) => 0.0,
        Expr::Prim(prim, _) if prim.is_libm() => {
            match (lanes > 1.0 && b.target.math > Math::Exact, INLINE_MATH.contains(prim)) {
                (true, true) => math_call * 0.75,
                (true, false) => math_call * 2.0,
                (false, _) => (math_call + lane * f64::from(lanes > 1.0)) * lanes,
            }
        }
        Expr::Prim(Prim::Div | Prim::Sqrt, _) if ty.is_float() => division,
        Expr::Prim(Prim::Div | Prim::Rem, args) => match b.constant(args[1]).map(|by| by.as_int().unsigned_abs()) {
            Some(by) if by.is_power_of_two() || lanes == 1.0 => 3.0 * operation,
            _ if ty == Scalar::I32 => 2.0 * division,
            _ => 2.0 * division * lanes,
        },
        Expr::Select(_) if ty.is_float() && lanes == 1.0 => 3.0 * operation,
        // Sums have units of their own, and more units take integers than floats.
        Expr::Prim(Prim::Mul | Prim::Fma | Prim::Fms | Prim::Fnma, _) => operation,
        _ if ty.is_float() => 0.75 * operation,
        _ => operation / 2.0,
    }
}

/// How many elements an access moves in an iteration of a loop, if that can be told.
pub(super) fn stride(b: &Builder, access: &Access, index: Var) -> Option<f64> {
    let is_opaque = |atom: Var| !b.is_index(atom) && b.moves_with(&Poly::atom(atom), index);
    let slope: Poly = access.flat.slope(index).filter(|_| !access.flat.atoms().any(is_opaque))?;
    // A stride that is a parameter is nearly always 1, unless it is the length of a row.
    let has_column = || access.flat.terms().iter().any(|(atoms, _)| matches!(atoms[..], [it] if b.is_index(it)));
    let moving = || access.flat.terms().iter().filter(|(atoms, _)| atoms.iter().any(|&it| b.is_index(it))).count();
    let is_short: bool = access.flat.terms().len() <= 2 || moving() == 1;
    let is_one: bool = slope.degree() == 1 && b.is_guess(&slope) && is_short && !has_column();
    Some(if is_one { 1.0 } else { b.estimate(&slope) })
}

/// The loads or stores that an access takes in one pass, and the cycles that it takes to put their lanes in order.
fn transfers(b: &Builder, access: &Access, ty: Scalar, writes: bool, lanes: Option<&Lanes>) -> (f64, f64) {
    let Some(lanes) = lanes.filter(|it| access.flat.atoms().any(|atom| it.varying.contains(&atom))) else {
        return (1.0, 0.0);
    };
    let (Prices { operation, lane, .. }, count): (Prices, f64) = (b.target.prices, lanes.count);
    let is_gathered: bool = access.flat.atoms().any(|atom| atom != lanes.index && lanes.varying.contains(&atom));
    let (moves, shuffles): (f64, f64) = match stride(b, access, lanes.index).filter(|_| !is_gathered).map(f64::abs) {
        Some(1.0) => (1.0, if ty.bytes() < 4 { operation } else { 0.0 }),
        Some(stride) if stride <= NEAR_STRIDE as f64 && ty.bytes() >= 4 && !writes => (stride, stride * operation),
        Some(_) if ty.bytes() >= 4 => (count, count * lane * if writes { 0.6 } else { 0.45 }),
        None if ty.bytes() >= 4 && (!writes || b.target.vector_bytes >= 64) => (count, count * lane),
        _ => (count, count * lane * 2.0),
    };
    (moves * lanes.unroll, shuffles * lanes.unroll)
}

/// Adds what takes a look at the whole body: the latency of what it carries, and the registers that it needs.
pub(super) fn finish(b: &Builder, repeated: &Loop, lanes: Option<&Lanes>, figures: &mut Figures) {
    let copies = |var: Var| varies(lanes, var).map_or(1.0, |it| it.unroll);
    let is_wide = |var: &Var| b.ty(*var).is_float() || varies(lanes, *var).is_some();
    figures[Figure::Carried] = repeated.carried.iter().map(|it| copies(it.var)).sum();
    if !repeated.is_innermost() {
        return;
    }
    figures[Figure::Innermost] = 1.0;
    figures[Figure::Latency] = latency(b, repeated);
    // A value is held from its definition to its last use, and one from outside throughout.
    let stmts: &[Stmt] = &repeated.body.stmts;
    let mut last: FxHashMap<Var, usize> = FxHashMap::default();
    stmts.iter().enumerate().for_each(|(at, stmt)| {
        last.extend(stmt.uses().filter(|it| is_wide(it) && !b.is_index(*it)).map(|var| (var, at)))
    });
    last.extend(repeated.body.yields.iter().filter(|it| is_wide(it)).map(|&var| (var, stmts.len())));
    let mut changes: Vec<f64> = vec![0.0; stmts.len() + 1];
    for (at, stmt) in stmts.iter().enumerate() {
        for (var, end) in stmt.results().into_iter().filter_map(|var| Some((var, last.remove(&var)?))) {
            (changes[at], changes[end]) = (changes[at] + copies(var), changes[end] - copies(var));
        }
    }
    let mut held: f64 = last.keys().map(|&var| copies(var)).sum();
    repeated
        .carried
        .iter()
        .filter_map(|it| Some((it.var, *last.get(&it.var)?)))
        .for_each(|(var, end)| changes[end] -= copies(var));
    for change in changes {
        held += change;
        figures[Figure::Registers] = figures[Figure::Registers].max(held);
    }
    let rows = repeated.all().filter_map(Stmt::access).map(|it| (it.array, it.flat.variable_part()));
    figures[Figure::Streams] = rows.collect::<FxHashSet<(Var, Poly)>>().len() as f64;
}

/// The cycles from what an iteration is given to what it hands on, in a register or through memory.
fn latency(b: &Builder, repeated: &Loop) -> f64 {
    let Prices { latency, operation: cheapest, .. } = b.target.prices;
    let chain = |starts: &mut dyn Iterator<Item = Var>, ends: &mut dyn Iterator<Item = Var>| {
        let mut ready: FxHashMap<Var, f64> = starts.map(|var| (var, 0.0)).collect();
        for stmt in &repeated.body.stmts {
            let Some(start) = stmt.uses().filter_map(|var| ready.get(&var).copied()).reduce(f64::max) else { continue };
            let own: f64 = match stmt {
                Stmt::Let(var, expr) if b.ty(*var).is_float() => latency + 2.0 * operation(b, *var, expr, 1.0),
                Stmt::Load(..) => latency + 4.0 * cheapest,
                _ => 1.0,
            };
            ready.extend(stmt.results().into_iter().map(|var| (var, start + own)));
        }
        ends.filter_map(|var| ready.get(&var).copied()).fold(0.0, f64::max)
    };
    let carried = repeated.carried.iter().zip(&repeated.body.yields).take(16);
    let longest: f64 =
        carried.map(|(it, &next)| chain(&mut [it.var].into_iter(), &mut [next].into_iter())).fold(0.0, f64::max);
    match repeated.marks.hindrance {
        Some(Hindrance::Dependence(_)) => longest.max(latency),
        _ => longest,
    }
}
