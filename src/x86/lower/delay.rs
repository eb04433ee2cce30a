//! A vector loop that carries *delays*, the first-order recurrences of LLVM: `y[i] = x[i] + last; last = x[i]`.
//!
//! The lanes get `last` by shifting the vector of its next values up by one, with the top lane of the vector before
//! coming in below. Only whole groups of vectors run so, and a scalar loop takes the rest.

use super::Lowerer;
use super::control::column;
use super::shapes::Plan;
use super::value::Value;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Carried, Loop, Stmt, Var};
use crate::x86::select::{Form, INDEX, Word, int};

/// After how many statements of the body each delay can be computed, with its position among the carried values, in
/// that order. `None` if one is needed before that.
pub(super) fn delays(repeat: &Loop, types: &[Scalar]) -> Option<Vec<(usize, usize)>> {
    fn uses(stmt: &Stmt, var: Var) -> bool {
        let inside = |block: &crate::schedule::loops::Block| {
            block.yields.contains(&var) || block.stmts.iter().any(|it| uses(it, var))
        };
        stmt.operands().contains(&var) || stmt.blocks().into_iter().any(inside)
    }
    let (stmts, mut found): (&[Stmt], Vec<(usize, usize)>) = (&repeat.body.stmts, Vec::new());
    let mut left: Vec<usize> = (0..repeat.carried.len()).filter(|&at| repeat.carried[at].reduction.is_none()).collect();
    while !left.is_empty() {
        let ready = |(k, &at): (usize, &usize)| {
            let next: Var = repeat.body.yields[at];
            Some((
                k,
                match repeat.carried.iter().position(|carried| carried.var == next) {
                    Some(other) => found.iter().find(|delay| delay.1 == other)?.0,
                    None => {
                        stmts.iter().position(|stmt| stmt.results().contains(&next)).map_or(0, |defined| defined + 1)
                    }
                },
            ))
        };
        let (k, after): (usize, usize) = left.iter().enumerate().find_map(ready)?;
        let (at, var): (usize, Var) = (left[k], repeat.carried[left.remove(k)].var);
        (types[var.0 as usize] != Scalar::Bool && !stmts[..after].iter().any(|stmt| uses(stmt, var))).then_some(())?;
        found.push((after, at));
    }
    found.sort_by_key(|&(after, _)| after);
    Some(found)
}

impl Lowerer<'_> {
    /// A vector loop that takes no mask, and a scalar one for the rest. Gives the results.
    pub(super) fn whole_vectors(&mut self, repeat: &Loop, plan: Plan) -> Vec<Word> {
        let (forms, inits): (Vec<Form>, Vec<Word>) = self.scalars(&column(repeat, |it| it.init)).into_iter().unzip();
        let (lanes, copies): (u8, usize) =
            (self.b.isa.vector_bytes() as u8 / plan.widest, super::vector::copies(repeat));
        // The difference of the bounds may wrap, which keeps its low bits.
        let lo: Word = self.scalar(repeat.lo);
        let end: Word = self.b.prim(Prim::Max, INDEX, &[lo, self.scalar(repeat.hi)]);
        let count: Word = self.b.prim(Prim::Sub, INDEX, &[end, lo]);
        let whole: Word = self.b.prim(Prim::And, INDEX, &[count, int(-(copies as i64 * i64::from(lanes)))]);
        let (middle, any) =
            (self.b.prim(Prim::Add, INDEX, &[lo, whole]), self.b.prim(Prim::Ne, INDEX, &[whole, int(0)]));
        let carried: Vec<Word> = self.when(any, &forms, &inits, |this, _| {
            this.b.enter_region(plan.widest);
            (this.plan, this.lanes) = (Some(plan), lanes);
            let starts: Vec<Word> = repeat.carried.iter().map(|carried| this.start(carried)).collect();
            let ends: Vec<Word> = this.main_loop(repeat, copies, [lo, middle], &starts);
            let result = |(carried, end): (&Carried, Word)| match carried.reduction {
                Some(_) => this.result(carried, end),
                None => this.b.extract(this.packed(this.ty(carried.var)), end, int(i64::from(lanes) - 1)),
            };
            let results: Vec<Word> = repeat.carried.iter().zip(ends).map(result).collect();
            this.b.leave_region();
            (this.plan, this.lanes) = (None, 1);
            results
        });
        self.scalar_loop(repeat, middle, carried, false)
    }

    /// Lowers the body, in which each delay starts out as the vectors of the group before.
    pub(super) fn body_with_delays(&mut self, repeat: &Loop) {
        let (delays, mut done) = (self.plan.as_ref().map(|plan| plan.delays.clone()).unwrap_or_default(), 0);
        for (after, at) in delays {
            self.stmts(&repeat.body.stmts[std::mem::replace(&mut done, after)..after]);
            let (var, next): (Var, Value) = (repeat.carried[at].var, self.value(repeat.body.yields[at]));
            let ty: Scalar = self.ty(var);
            let mut before: Word = self.part(ty, &self.value(var), self.masks.len() - 1);
            self.values[var.0 as usize] = self.each_copy(|this, copy| {
                let own: Word = this.part(ty, &next, copy);
                this.b.shifted(this.packed(ty), std::mem::replace(&mut before, own), own)
            });
        }
        self.stmts(&repeat.body.stmts[done..]);
    }
}
