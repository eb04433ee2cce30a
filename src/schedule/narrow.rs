//! Uses a test that an integer lies in a range, inside the arm that it guards.
//!
//! A position must be in range whatever the branch, so terms clamp it although a test comes first. Once nothing moves
//! any more, the clamp can go. Such a test seldom fails, so each of its two halves is best a branch of its own.

use rustc_hash::FxHashMap;

use super::clean::clean;
use super::loops::{Block, Expr, If, Procedure, Stmt, Var};
use crate::affine::{Poly, is_infeasible};
use crate::ir::{Prim, Scalar};

/// How deep in loops and branches tests are looked for.
const DEPTH_LIMIT: usize = 32;

/// `lo <= value < hi`, with the two comparisons.
#[derive(Clone, Copy)]
struct Within {
    lo: Var,
    value: Var,
    hi: Var,
    halves: [Var; 2],
}

struct Narrower<'a> {
    types: &'a [Scalar],
    exprs: FxHashMap<Var, Expr>,
    /// The clamps that are known to give their operand.
    renames: FxHashMap<Var, Var>,
}

pub(super) fn narrow(procedure: &mut Procedure) {
    let (exprs, renames) = Default::default();
    let mut narrower: Narrower = Narrower { types: &procedure.types, exprs, renames };
    narrower.block(&mut procedure.body, None, 0);
    if !narrower.renames.is_empty() {
        clean(procedure);
    }
}

impl Narrower<'_> {
    fn operands(&self, var: Var, wanted: Prim) -> Option<[Var; 2]> {
        match self.exprs.get(&var)? {
            Expr::Prim(prim, args) if *prim == wanted => args[..].try_into().ok(),
            _ => None,
        }
    }

    fn constant(&self, var: Var) -> Option<i128> {
        if let Expr::Const(value) = self.exprs.get(&var)? { Some(value.as_int()) } else { None }
    }

    fn poly(&self, var: Var) -> Poly<Var> {
        self.constant(var).map_or_else(|| Poly::atom(var), Poly::number)
    }

    /// What a variable is at least, for a `sign` of 1, or at most. `x - 1` may wrap, but only to more than that.
    fn bounds(&self, var: Var, sign: i128) -> Vec<Poly<Var>> {
        let moved = |(prim, way): (Prim, i128)| {
            let [from, by]: [Var; 2] = self.operands(var, prim)?;
            Some(self.poly(from).offset(self.constant(by).map(|by| by * way).filter(|by| by * sign < 0)?))
        };
        let sides = self.operands(var, if sign > 0 { Prim::Max } else { Prim::Min }).into_iter().flatten();
        sides
            .map(|side| self.poly(side))
            .chain([(Prim::Add, 1), (Prim::Sub, -1)].into_iter().filter_map(moved))
            .collect()
    }

    fn within(&self, cond: Var) -> Option<Within> {
        let [a, b] = self.operands(cond, Prim::And)?;
        [[a, b], [b, a]].into_iter().find_map(|halves| {
            let ([lo, value], [same, hi]) = (self.operands(halves[0], Prim::Le)?, self.operands(halves[1], Prim::Lt)?);
            (value == same && self.types[value.0 as usize] == Scalar::I64).then_some(Within { lo, value, hi, halves })
        })
    }

    /// Whether `var` is a `min` or a `max` that leaves the value as it is.
    fn is_idle(&self, var: Var, Within { lo, value, hi, .. }: Within) -> bool {
        [(Prim::Min, 1), (Prim::Max, -1)].into_iter().any(|(prim, sign)| {
            let Some(args) = self.operands(var, prim).filter(|args| args.contains(&value)) else { return false };
            let [lo, at, hi, limit] = [lo, value, hi, args[usize::from(args[0] == value)]].map(|var| self.poly(var));
            let facts: Vec<Poly<Var>> =
                vec![at.minus(&lo), hi.minus(&at).offset(-1), at.minus(&limit).scaled(sign).offset(-1)];
            is_infeasible(facts, |atom| {
                self.bounds(atom, sign).iter().map(|bound| Poly::atom(atom).minus(bound).scaled(sign)).collect()
            })
        })
    }

    fn block(&mut self, block: &mut Block, known: Option<Within>, depth: usize) {
        for stmt in &mut block.stmts {
            // A vector loop may compute an arm for lanes that do not take it.
            let is_vector: bool = matches!(stmt, Stmt::Loop(repeated) if repeated.vector.is_some());
            stmt.operands_mut().into_iter().for_each(|var| *var = *self.renames.get(var).unwrap_or(var));
            match stmt {
                Stmt::Let(var, expr) => {
                    self.exprs.insert(*var, expr.clone());
                    self.renames.extend(known.filter(|&it| self.is_idle(*var, it)).map(|it| (*var, it.value)));
                }
                _ if is_vector || depth >= DEPTH_LIMIT => {}
                Stmt::If(branch) => {
                    let within: Option<Within> = self.within(branch.cond);
                    let before: usize = self.renames.len();
                    self.block(&mut branch.then, within.or(known), depth + 1);
                    let is_used: bool = self.renames.len() > before;
                    self.block(&mut branch.otherwise, known, depth + 1);
                    within.filter(|_| is_used).into_iter().for_each(|within| halve(branch, within.halves));
                }
                _ => stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner, known, depth + 1)),
            }
        }
    }
}

/// Makes a branch with one arm into two, one inside the other.
fn halve(branch: &mut If, [first, second]: [Var; 2]) {
    if branch.results.is_empty() && branch.otherwise.stmts.is_empty() {
        let (then, otherwise): (Block, Block) = (std::mem::take(&mut branch.then), Block::default());
        let inner: If = If { cond: second, then, otherwise, results: Vec::new(), counted: false };
        (branch.cond, branch.then.stmts) = (first, vec![Stmt::If(Box::new(inner))]);
    }
}
