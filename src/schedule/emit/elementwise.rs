//! A `loop` that changes several arrays from one another's old elements cannot be an update of each. Where every
//! iteration keeps to its own element of them, it carries nothing but the buffers, and can have a vector axis too.

use super::arrays::Access;
use super::independence::keep_in_step;
use super::vector::Mark;
use super::{Shared, Value};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Carried, Expr, Loop, Stmt, Var};

impl Shared<'_> {
    /// Adds a closed loop that takes `state` to `next`.
    pub fn finish_sequence(&mut self, mut repeated: Loop, [state, next]: [&Value; 2], start: Mark, trips: f64) {
        let arrays = |value: &Value| -> Vec<(Var, Scalar)> {
            value
                .buffers()
                .into_iter()
                .map(|buffer| (self.buffers[buffer].pointer, self.buffers[buffer].elem))
                .collect()
        };
        let (own, mut leaves): (Vec<(Var, Scalar)>, usize) = (arrays(state), 0);
        state.leaves(&mut |_| leaves += 1);
        let is_steady: bool = repeated.test.is_none() && leaves == own.len() && own == arrays(next);
        if !is_steady || !self.is_elementwise(&own, start) {
            return self.code.push(Stmt::Loop(Box::new(repeated)));
        }
        let zero: Var = self.code.number(0);
        for Carried { var, init, result, .. } in std::mem::take(&mut repeated.carried) {
            let same: Expr = match own.iter().find(|array| array.0 == var) {
                Some(&(_, elem)) => Expr::Pointer(Address { base: init, index: None, offset: 0 }, elem),
                None => Expr::Prim(Prim::Max, [init, zero][..].into()),
            };
            [var, result].into_iter().for_each(|name| self.code.push(Stmt::Let(name, same.clone())));
        }
        repeated.body.yields.clear();
        repeated.independent = true;
        self.finish_loop(repeated, start, true, trips);
    }

    /// Whether the loop allocates nothing, writes only these arrays, and touches no element of them in two iterations.
    fn is_elementwise(&mut self, own: &[(Var, Scalar)], start: Mark) -> bool {
        let accesses: &[Access] = &self.accesses[start.accesses..];
        self.barriers == start.barriers
            && accesses.iter().all(|access| !access.writes || own.iter().any(|array| array.0 == access.pointer))
            && own.iter().all(|array| {
                let touches: Vec<&Access> = accesses.iter().filter(|access| access.pointer == array.0).collect();
                keep_in_step(&mut self.code, [&touches; 2], 0)
            })
    }
}
