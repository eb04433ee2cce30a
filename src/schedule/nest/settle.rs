//! Stops loops from carrying what they never change, which is mostly the pointer to an array that is updated in place.

use rustc_hash::FxHashMap;

use crate::ir::{Const, Prim, Scalar};
use crate::schedule::loops::{Address, Block, Carried, Expr, POINTER, Procedure, Stmt, Var};

/// The earlier variable that each one always equals.
#[derive(Default)]
struct Equals(FxHashMap<Var, Var>);

pub(super) fn settle(procedure: &mut Procedure) {
    let mut equals: Equals = Equals::default();
    equals.find(&mut procedure.body);
    equals.apply(&mut procedure.body, &procedure.types);
}

impl Equals {
    fn first(&self, var: Var) -> Var {
        std::iter::successors(Some(var), |var| self.0.get(var).copied()).last().unwrap_or(var)
    }

    fn find(&mut self, block: &mut Block) {
        for stmt in &mut block.stmts {
            stmt.blocks_mut().into_iter().for_each(|inner| self.find(inner));
            match stmt {
                &mut Stmt::Let(alias, Expr::Pointer(Address { base, index: None, offset: 0 }, _)) => {
                    self.0.insert(alias, base);
                }
                Stmt::If(branch) => {
                    let arms = branch.then.yields.iter().zip(&branch.otherwise.yields);
                    for (&result, (&then, &otherwise)) in branch.results.iter().zip(arms) {
                        let value: Var = self.first(then);
                        self.0.extend((value == self.first(otherwise)).then_some((result, value)));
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
                    self.0.extend(fixed.iter().flat_map(|(it, _)| [(it.var, it.init), (it.result, it.init)]));
                }
                _ => {}
            }
        }
    }

    fn apply(&self, block: &mut Block, types: &[Scalar]) {
        for stmt in &mut block.stmts {
            stmt.operands_mut().into_iter().for_each(|operand| *operand = self.first(*operand));
            // Such a test guards the copy of a result into its own place.
            if let Stmt::Let(_, expr) = stmt
                && let Expr::Prim(Prim::Ne, args) = expr
                && args[0] == args[1]
                && types[args[0].0 as usize] == POINTER
            {
                *expr = Expr::Const(Const::bool(false));
            }
            stmt.blocks_mut().into_iter().for_each(|inner| self.apply(inner, types));
        }
        block.yields.iter_mut().for_each(|var| *var = self.first(*var));
    }
}
