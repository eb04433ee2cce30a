//! Every operator and conversion at every type, on corner values, in scalar and in vector form.

use super::*;
use crate::ir::Prim;
use crate::runtime::builder::{Builder, at};
use crate::schedule::loops::{Expr, Stmt, Var};

/// Maps `body` over columns in a vector loop. With `wide`, the loop also holds 64-bit data, so it has fewer lanes.
fn map(what: &str, columns: Vec<Tensor>, wide: bool, body: impl Fn(&mut Builder, &[Var]) -> Vec<Var>) {
    let mut b = Builder::new();
    let arrays: Vec<(Var, Var)> = columns.iter().map(|column| b.array(column.elem())).collect();
    let count = arrays[0].1;
    let mut outputs: Vec<(Var, Scalar)> = Vec::new();
    let repeat = b.block(|b| {
        b.repeat(count, 1, &[], |b, i, _| {
            let inputs: Vec<Var> =
                columns.iter().zip(&arrays).map(|(c, array)| b.load(c.elem(), at(array.0, i))).collect();
            for result in body(b, &inputs).into_iter().chain(wide.then_some(i)) {
                let pointer = b.var(Scalar::U64);
                b.push(Stmt::Store(at(pointer, i), result));
                outputs.push((pointer, b.ty(result)));
            }
            vec![]
        })
    });
    for (pointer, elem) in outputs {
        b.push(Stmt::Alloc { pointer, elem, count, site: Default::default(), or_null: false });
        b.give_array(elem, pointer, count, None);
    }
    repeat.stmts.into_iter().for_each(|stmt| b.push(stmt));
    assert!(agree(what, &b.finish(), &[columns])[0].is_ok());
}

/// Whether `value` may be the last operand. The sign of a NaN is not defined.
fn may_end(prim: Prim, value: Const) -> bool {
    match prim {
        Prim::Div | Prim::Rem => value.ty.is_float() || value.bits != 0,
        Prim::Copysign => !value.as_f64().is_nan(),
        _ => true,
    }
}

fn typed_prims() -> impl Iterator<Item = (Prim, Scalar)> {
    let all = Prim::ALL.iter().flat_map(|&prim| Scalar::ALL.map(|ty| (prim, ty)));
    all.filter(|(prim, ty)| prim.result(*ty).is_some())
}

#[test]
fn operators_on_variables() {
    for (prim, ty) in typed_prims() {
        // Whether libm quiets a NaN before it ignores it is its own business.
        let values: Vec<Const> =
            corners(ty).into_iter().filter(|x| !prim.is_libm() || Const::float(ty, x.as_f64()) == *x).collect();
        let pairs =
            values.iter().flat_map(|&a| values.iter().map(move |&b| (a, b))).filter(|pair| may_end(prim, pair.1));
        let rows: Vec<[Const; 3]> = pairs.zip(values.iter().cycle().step_by(5)).map(|((a, b), &c)| [a, b, c]).collect();
        for wide in [false, true] {
            let columns = (0..prim.arity()).map(|k| vector(ty, rows.iter().map(|row| row[k]))).collect();
            map(&format!("{prim:?} on {ty}"), columns, wide, |b, inputs| vec![b.prim(prim, inputs)]);
        }
    }
}

#[test]
fn operators_on_constants() {
    for (prim, ty) in typed_prims().filter(|(prim, _)| prim.arity() == 2 && !prim.is_libm()) {
        for constant_last in [false, true] {
            let values = |last: bool| corners(ty).into_iter().filter(move |&value| !last || may_end(prim, value));
            for constants in values(constant_last).collect::<Vec<Const>>().chunks(12) {
                let what = format!("{prim:?} on {ty} and {constants:?}");
                map(&what, vec![vector(ty, values(!constant_last))], false, |b, x| {
                    let apply = |&value: &Const| {
                        let c = b.constant(value);
                        b.prim(prim, &if constant_last { [x[0], c] } else { [c, x[0]] })
                    };
                    constants.iter().map(apply).collect()
                });
            }
        }
    }
}

#[test]
fn conversions() {
    for (from, to) in Scalar::ALL.into_iter().flat_map(|from| Scalar::ALL.map(|to| (from, to))) {
        for wide in [false, true] {
            let column = vector(from, corners(from).repeat(9));
            map(&format!("{from} to {to}"), vec![column], wide, |b, x| {
                // Widening again shows whether the bits beyond a small result are right.
                let result = b.expr(to, Expr::Convert(x[0]));
                vec![result, b.expr(Scalar::F32, Expr::Convert(result))]
            });
        }
    }
}

#[test]
fn selects_and_branches_on_every_comparison() {
    let negations = |pair| [(pair, false), (pair, true)];
    for ((prim, ty), negated) in typed_prims().filter(|(prim, _)| prim.compares()).flat_map(negations) {
        let values = corners(ty);
        let first = vector(ty, values.iter().flat_map(|&value| vec![value; values.len()]));
        map(&format!("{prim:?} on {ty}"), vec![first, vector(ty, values.repeat(values.len()))], false, |b, x| {
            let holds = b.prim(prim, x);
            let cond = if negated { b.prim(Prim::Not, &[holds]) } else { holds };
            let arms = [0, 1].map(|arm| b.block(|_| vec![x[arm]]));
            let [then, otherwise] = arms;
            let mut results = b.branch(cond, then, otherwise);
            for other in [ty, Scalar::F32, Scalar::F64, Scalar::I32] {
                let [first, second] = [0, 1].map(|k| b.expr(other, Expr::Convert(x[k])));
                results.push(b.expr(other, Expr::Select { cond, a: first, b: second, counted: true }));
            }
            results
        });
    }
}
