//! Finds the carried values that are only accumulated into, and with them the loops whose iterations are independent.

use rustc_hash::FxHashSet;

use crate::ir::{Math, Prim, Scalar, Type};
use crate::nest::copy::Step;
use crate::nest::depend::carried_by;
use crate::nest::{Block, Builder, Copier, Expr, Hindrance, Loop, Poly, Stmt};
use crate::schedule::loops::{self, Carried, Var};

/// The values between a carried variable and its next value.
struct Chain<'a> {
    b: &'a Builder,
    links: FxHashSet<Var>,
    prim: Option<Prim>,
    ty: Scalar,
    is_converted: bool,
}

/// The operator with which a loop combines values into what it carries at this position, if it does nothing else with
/// that, whether or not their order is free.
pub(crate) fn operator(b: &Builder, repeated: &Loop, at: usize) -> Option<Prim> {
    let var: Var = repeated.carried[at].var;
    let mut chain: Chain =
        Chain { b, links: [var].into_iter().collect(), prim: None, ty: b.ty(var), is_converted: false };
    chain.block(&repeated.body).filter(|()| repeated.test.is_none())?;
    repeated.body.yields.iter().enumerate().all(|(k, next)| chain.links.contains(next) == (k == at)).then_some(())?;
    chain
        .prim
        .filter(|prim| !chain.is_converted || !matches!(prim, Prim::Min | Prim::Max | Prim::Lesser | Prim::Greater))
}

/// Marks the reductions whose order is free. For each other carried value, gives why it is none.
pub(super) fn mark_reductions(b: &Builder, repeated: &mut Loop) -> Vec<Option<Hindrance>> {
    let positions = 0..repeated.carried.len();
    let mark = |at: usize| {
        let (var, prim): (Var, Option<Prim>) = (repeated.carried[at].var, operator(b, repeated, at));
        repeated.carried[at].reduction = prim.filter(|prim| prim.reorders(Type::Scalar(b.ty(var)), b.target.math));
        let why = if prim.is_some() { Hindrance::Order } else { Hindrance::Recurrence };
        repeated.carried[at].reduction.is_none().then(|| why(b.name(var)))
    };
    positions.map(mark).collect()
}

/// Marks a loop as independent if it is, and else notes why not.
pub(crate) fn mark_independent(b: &Builder, repeated: &mut Loop) {
    let carried: Option<Hindrance> = mark_reductions(b, repeated).into_iter().flatten().next();
    let calls = |stmt: &Stmt| matches!(stmt, Stmt::Other(loops::Stmt::Call { .. } | loops::Stmt::Foreign(_)));
    repeated.marks.hindrance = match carried {
        _ if repeated.test.is_some() => Some(Hindrance::Uncounted),
        _ if repeated.all().any(calls) => Some(Hindrance::Effects),
        _ => carried.or_else(|| carried_by(b, repeated).map(Hindrance::Dependence)),
    };
    repeated.marks.independent = repeated.marks.hindrance.is_none();
}

impl Chain<'_> {
    fn has(&self, var: &Var) -> bool {
        self.links.contains(var)
    }

    /// Has `result` be a link if all of `sources` are. It fails if only some are.
    fn join(&mut self, result: Var, sources: [Var; 2]) -> Option<()> {
        let [a, b]: [bool; 2] = sources.each_ref().map(|source| self.has(source));
        (a == b).then(|| self.links.extend(a.then_some(result)))
    }

    fn block(&mut self, block: &Block) -> Option<()> {
        for stmt in &block.stmts {
            match stmt {
                Stmt::Let(var, expr) if expr.operands().iter().any(|operand| self.has(operand)) => {
                    self.link(*var, expr)?
                }
                Stmt::If(branch) if !self.has(&branch.cond) => {
                    branch.arms.iter().try_for_each(|arm| self.block(arm))?;
                    for (at, &result) in branch.results.iter().enumerate() {
                        self.join(result, branch.arms.each_ref().map(|arm| arm.yields[at]))?;
                    }
                }
                Stmt::Loop(inner) if !inner.lo.atoms().chain(inner.hi.atoms()).any(|atom| self.has(&atom)) => {
                    inner.carried.iter().try_for_each(|carried| self.join(carried.var, [carried.init; 2]))?;
                    inner.blocks().try_for_each(|block| self.block(block))?;
                    inner.test.iter().all(|test| !self.has(&test.yields[0])).then_some(())?;
                    for (carried, &next) in inner.carried.iter().zip(&inner.body.yields) {
                        self.join(carried.result, [carried.var, next])?;
                    }
                }
                _ => (!stmt.operands().iter().any(|operand| self.has(operand))).then_some(())?,
            }
        }
        Some(())
    }

    fn link(&mut self, var: Var, expr: &Expr) -> Option<()> {
        let operands = expr.operands();
        let linked: Vec<usize> = (0..operands.len()).filter(|&at| self.has(&operands[at])).collect();
        let ty: Scalar = self.b.ty(var);
        // A wider type may hold the running value for a while, since its low bits do not depend on the others.
        let keeps_value: bool = match self.ty.is_float() {
            true => ty.is_float() && (ty == self.ty || self.b.target.math > Math::Exact),
            false => ty == self.ty || (ty.is_int() && self.ty.is_int() && ty.bytes() >= self.ty.bytes()),
        };
        self.is_converted |= Some(ty).filter(|_| keeps_value)? != self.ty;
        use Prim::{Add, And, Fma, Fnma, Greater, Lesser, Max, Min, Mul, Or, Sub, Xor};
        let prim: Option<Prim> = match (expr, &linked[..]) {
            (Expr::Select(_), [1, 2]) | (Expr::Convert(_), _) => None,
            (Expr::Prim(prim @ (Add | Mul | Min | Max | Lesser | Greater | And | Or | Xor), _), [_]) => Some(*prim),
            (Expr::Prim(Sub, _), [0]) | (Expr::Prim(Fma | Fnma, _), [2]) => Some(Add),
            (Expr::Affine { value, .. }, &[at]) if value.slope(operands[at]) == Some(Poly::number(1)) => Some(Add),
            _ => return None,
        };
        prim.is_none_or(|prim| *self.prim.get_or_insert(prim) == prim).then(|| _ = self.links.insert(var))
    }
}

/// Turns the last value that was set under a condition into a maximum of iteration numbers, if the index alone
/// decides that value.
///
/// ```text
/// for i carrying j: if a[i] < 0: j = i        for i carrying m = 0: m = max(m, a[i] < 0 ? i + 1 : 0);  j = m ? m - 1 : j
/// ```
pub(crate) fn last_match(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let is_set = |(at, carried): (usize, &Carried)| {
        let (var, next): (Var, Var) = (carried.var, repeated.body.yields[at]);
        let Expr::Select([cond, x, y]) = *b.expr(next)? else { return None };
        let value: Var = [x, y].into_iter().find(|&arm| arm != var).filter(|_| [x, y].contains(&var))?;
        let is_plain: bool =
            b.in_scope(value) || (b.ty(value).is_int() && b.linear(&b.form(value).value, repeated.index).is_some());
        let users = repeated.body.stmts.iter().flat_map(Stmt::uses).chain(repeated.body.yields.iter().copied());
        (is_plain && users.filter(|used| [var, next].contains(used)).count() == 2).then_some((
            at,
            cond,
            value,
            value == x,
        ))
    };
    let (at, cond, value, holds) =
        repeated.carried.iter().enumerate().find_map(is_set).filter(|_| repeated.test.is_none())?;
    let fits: bool = b.proves(&repeated.trips().scaled(-1).offset(u32::MAX.into()));
    let ty: Scalar = if fits { Scalar::U32 } else { Scalar::I64 };
    let (mut template, zero): (Loop, Var) = (repeated.clone(), b.zero(ty));
    let [var, number, chosen, next]: [Var; 4] = [(); 4].map(|()| b.fresh(ty));
    template.body.stmts.retain(|stmt| stmt.results()[..] != [repeated.body.yields[at]]);
    template.body.stmts.extend([
        Stmt::Let(
            number,
            Expr::Affine { value: Poly::atom(repeated.index).minus(&repeated.lo).offset(1), is_exact: true },
        ),
        Stmt::Let(chosen, Expr::Select(if holds { [cond, number, zero] } else { [cond, zero, number] })),
        Stmt::Let(next, Expr::Prim(Prim::Max, [var, chosen][..].into())),
    ]);
    (template.carried[at], template.body.yields[at]) =
        (Carried { var, init: zero, result: var, reduction: None }, next);
    let copy: Loop = Copier::default().whole(b, &template);
    let mut results: Vec<Var> = then(b, copy);
    let last: Var = match b.in_scope(value) {
        true => value,
        false => {
            let index: Poly = b.poly(results[at]).plus(&repeated.lo).offset(-1);
            b.affine(b.form(value).value.at(repeated.index, &index), b.ty(value), false)
        }
    };
    let is_found: Var = b.prim(Prim::Ne, &[results[at], zero]);
    results[at] = b.select(is_found, last, repeated.carried[at].init);
    Some(results)
}
