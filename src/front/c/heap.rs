//! Finds the calls of `malloc` and `calloc` whose result the source tests, and what they ask for.
//!
//! The statements as written then see a null pointer where the call fails. The lifted terms have none, so they run only
//! if the test at the entry finds that the memory can be had. For that, each size must follow from the scalar inputs.

use rustc_hash::FxHashMap;

use super::live::assigned;
use crate::ir::plain::{Expr, Input, Plain, Stmt};
use crate::ir::{Const, Math, Prim};
use crate::source::Location;

/// The most operations of a size that is computed at the entry.
const SIZE_LIMIT: usize = 200;

/// A call of `malloc` or `calloc`.
pub(super) struct Allocation {
    pub array: usize,
    /// Whether it is `calloc`, whose loop of zeros stands behind a test that is not the source's.
    pub is_zeroed: bool,
    pub location: Location,
}

/// By variable: its value in terms of the scalar inputs.
type Values = FxHashMap<usize, Expr>;

/// Needs pointers resolved and jumps removed. Gives a note for each call that keeps the lifted terms from running.
pub(super) fn analyze(plain: &mut Plain, allocations: Vec<Allocation>, math: Math) -> Vec<(Location, String)> {
    let is_tested = |call: &Allocation| address_uses(&plain.body, call.array) > usize::from(call.is_zeroed);
    let tested: Vec<Allocation> = allocations.into_iter().filter(is_tested).collect();
    if tested.is_empty() {
        return Vec::new();
    }
    plain.requests = tested.iter().map(|call| (call.array, None)).collect();
    let scalar = |input: &Input| match *input {
        Input::Variable(variable) => Some((variable, Expr::Variable(variable))),
        Input::Array(_) => None,
    };
    let body: Vec<Stmt> = std::mem::take(&mut plain.body);
    follow(&body, &mut plain.inputs.iter().filter_map(scalar).collect(), plain);
    plain.body = body;
    // The source may return before it computes a size, and under `exact` no other floating-point exception is raised.
    let has_floats = |size: &Expr| {
        size.any(&mut |part| match part {
            Expr::Variable(variable) => plain.variables[*variable].ty.is_float(),
            Expr::Convert(to, _) => to.is_float(),
            _ => false,
        })
    };
    for request in plain.requests.values_mut().filter(|_| math == Math::Exact) {
        request.take_if(|sizes| sizes.iter().any(has_floats));
    }
    let note: &str = "this function's terms never run: it tests whether this allocation fails, and the size cannot \
                      be computed at its entry";
    let unknown = tested.into_iter().filter(|call| plain.requests[&call.array].is_none());
    unknown.map(|call| (call.location, note.to_owned())).collect()
}

fn address_uses(stmts: &[Stmt], array: usize) -> usize {
    let mut uses: usize = 0;
    let mut count = |expr: &Expr| {
        expr.any(&mut |part| {
            let number: Option<Const> = if let Expr::Address(number) = part { number.constant() } else { None };
            uses += usize::from(number.is_some_and(|number| number.as_int() == array as i128));
            false
        });
    };
    Stmt::walk(stmts, &mut |stmt| match stmt {
        Stmt::Assign(_, value) => count(value),
        Stmt::Store(place, value) => place.at.iter().chain([value]).for_each(&mut count),
        Stmt::If(branch) => count(&branch.test),
        Stmt::Loop(repeated) => count(&repeated.test),
        _ => {}
    });
    uses
}

/// Propagates values forward through `stmts`, and states the requests on the way. None is inside a loop.
fn follow(stmts: &[Stmt], values: &mut Values, plain: &mut Plain) {
    for stmt in stmts {
        match stmt {
            Stmt::Assign(variable, value) => set(values, *variable, closed(value, values)),
            Stmt::If(branch) => {
                let (test, changed) = (closed(&branch.test, values), assigned(std::slice::from_ref(stmt)));
                let mut after_arm = |arm: &Vec<Stmt>| -> Vec<Option<Expr>> {
                    let before: Vec<Option<Expr>> = changed.iter().map(|at| values.get(at).cloned()).collect();
                    follow(arm, values, plain);
                    let after = changed.iter().map(|at| values.get(at).cloned()).collect();
                    changed.iter().zip(before).for_each(|(&variable, value)| set(values, variable, value));
                    after
                };
                let [then, otherwise] = branch.arms.each_ref().map(&mut after_arm);
                for ((&variable, a), b) in changed.iter().zip(then).zip(otherwise) {
                    let joined = test.clone().zip(a.zip(b)).map(|(test, (a, b))| Expr::choose(test, a, b));
                    set(values, variable, joined.filter(is_small));
                }
            }
            Stmt::Loop(repeated) => assigned(&repeated.body).into_iter().for_each(|at| set(values, at, None)),
            Stmt::Scope(array, body) => {
                if let Some(request) = plain.requests.get_mut(array) {
                    *request = plain.arrays[*array].extents.iter().flatten().map(|size| closed(size, values)).collect();
                }
                follow(body, values, plain);
            }
            _ => {}
        }
    }
}

fn set(values: &mut Values, variable: usize, value: Option<Expr>) {
    match value {
        Some(value) => values.insert(variable, value),
        None => values.remove(&variable),
    };
}

fn is_small(expr: &Expr) -> bool {
    let mut size: usize = 0;
    !expr.any(&mut |_| {
        size += 1;
        size > SIZE_LIMIT
    })
}

/// An expression in terms of the scalar inputs, if it reads no memory and cannot fail.
fn closed(expr: &Expr, values: &Values) -> Option<Expr> {
    let is_positive = |by: &Expr| by.constant().is_some_and(|by| by.ty.is_float() || by.as_int() > 0);
    let is_safe =
        |by: &Expr| is_positive(by) || matches!(by, Expr::Prim(Prim::Max, args, _) if args.iter().any(is_positive));
    let operands: Vec<Expr> = expr.operands().iter().map(|operand| closed(operand, values)).collect::<Option<_>>()?;
    let whole: Expr = match expr {
        Expr::Const(_) => expr.clone(),
        Expr::Variable(variable) => values.get(variable)?.clone(),
        Expr::Load(_) | Expr::Address(_) => return None,
        Expr::Prim(Prim::Div | Prim::Rem, ..) if !is_safe(&operands[1]) => return None,
        Expr::Prim(prim, _, site) => Expr::prim_at(*prim, operands, *site),
        Expr::Convert(to, _) => operands.into_iter().next()?.to(*to),
        Expr::If(_) => Expr::If(Box::new(operands.try_into().ok()?)),
    };
    Some(whole).filter(is_small)
}
