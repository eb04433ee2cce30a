//! Copy propagation. It stops loops from carrying what they never change, which is mostly the pointer to an array that is updated in place.
//! The tests of where such an array has ended up are then decided.

use rustc_hash::FxHashMap;

use crate::ir::{Const, Prim, Scalar};
use crate::schedule::clean::clean;
use crate::schedule::loops::{Address, Block, Carried, Expr, POINTER, Procedure, Stmt, Var};

struct Equals<'a> {
    types: &'a [Scalar],
    /// The pointers to the arrays that the procedure is given.
    arguments: &'a [Var],
    /// The earlier variable that each one always equals.
    earlier: FxHashMap<Var, Var>,
    truths: FxHashMap<Var, bool>,
}

pub(super) fn propagate(procedure: &mut Procedure, arguments: &[Var]) {
    let (earlier, truths) = Default::default();
    let mut equals: Equals = Equals { types: &procedure.types, arguments, earlier, truths };
    equals.find(&mut procedure.body);
    equals.decide(&mut procedure.body);
    clean(procedure);
}

impl Equals<'_> {
    fn first(&self, var: Var) -> Var {
        std::iter::successors(Some(var), |var| self.earlier.get(var).copied()).last().unwrap_or(var)
    }

    fn find(&mut self, block: &mut Block) {
        for stmt in &mut block.stmts {
            stmt.blocks_mut().into_iter().for_each(|inner| self.find(inner));
            match stmt {
                &mut Stmt::Let(alias, Expr::Pointer(Address { base, index: None, offset: 0 }, _)) => {
                    self.earlier.insert(alias, base);
                }
                Stmt::If(branch) => {
                    let arms = branch.then.yields.iter().zip(&branch.otherwise.yields);
                    for (&result, (&then, &otherwise)) in branch.results.iter().zip(arms) {
                        let value: Var = self.first(then);
                        self.earlier.extend((value == self.first(otherwise)).then_some((result, value)));
                    }
                }
                Stmt::Loop(repeated) => {
                    // Each thread needs a spare of its own, so the loop must go on naming it.
                    let changes = |&(carried, next): &(Carried, Var)| {
                        self.first(next) != carried.var || repeated.spares.iter().any(|spare| spare.var == carried.var)
                    };
                    let pairs = repeated.carried.iter().copied().zip(repeated.body.yields.iter().copied());
                    let (kept, fixed): (Vec<_>, Vec<_>) = pairs.partition(changes);
                    (repeated.carried, repeated.body.yields) = kept.into_iter().unzip();
                    self.earlier.extend(fixed.iter().flat_map(|(it, _)| [(it.var, it.init), (it.result, it.init)]));
                }
                _ => {}
            }
        }
    }

    /// The value of a comparison of pointers, or of a disjunction of those, if it is known.
    fn truth(&self, prim: Prim, [a, b]: [Var; 2]) -> Option<bool> {
        let is_argument = |var: Var| self.arguments.contains(&var);
        match prim {
            Prim::Or => Some(*self.truths.get(&a)? | *self.truths.get(&b)?),
            Prim::Eq | Prim::Ne if self.types[a.0 as usize] == POINTER => {
                (a == b || (is_argument(a) && is_argument(b))).then_some((a == b) == (prim == Prim::Eq))
            }
            _ => None,
        }
    }

    /// Renames what is equal, and replaces each branch whose test is known by the arm that it takes.
    fn decide(&mut self, block: &mut Block) {
        let mut pending: Vec<Stmt> = std::mem::take(&mut block.stmts).into_iter().rev().collect();
        while let Some(mut stmt) = pending.pop() {
            stmt.operands_mut().into_iter().for_each(|operand| *operand = self.first(*operand));
            match stmt {
                Stmt::Let(var, Expr::Prim(prim, ref args)) if args.len() == 2 => {
                    if let Some(truth) = self.truth(prim, [args[0], args[1]]) {
                        self.truths.insert(var, truth);
                        stmt = Stmt::Let(var, Expr::Const(Const::bool(truth)));
                    }
                }
                Stmt::If(branch) if self.truths.contains_key(&branch.cond) => {
                    let arm: Block = if self.truths[&branch.cond] { branch.then } else { branch.otherwise };
                    self.earlier.extend(branch.results.into_iter().zip(arm.yields));
                    pending.extend(arm.stmts.into_iter().rev());
                    continue;
                }
                _ => stmt.blocks_mut().into_iter().for_each(|inner| self.decide(inner)),
            }
            block.stmts.push(stmt);
        }
        block.yields.iter_mut().for_each(|var| *var = self.first(*var));
    }
}
