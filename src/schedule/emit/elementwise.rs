//! A `loop` that changes several arrays from one another's old elements cannot be an update of each. Where every
//! iteration keeps to its own element of them, it carries nothing but the buffers, and can have a vector axis too.

use super::arrays::Access;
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
        if !is_steady || !self.is_elementwise(&repeated, &own, start) {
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

    /// Whether the loop allocates nothing, writes only these arrays, and touches each at one place that moves with it.
    fn is_elementwise(&mut self, repeated: &Loop, own: &[(Var, Scalar)], start: Mark) -> bool {
        let accesses: Vec<Access> = self.accesses[start.accesses..].to_vec();
        let mut places: Vec<Option<Var>> = vec![None; own.len()];
        self.barriers == start.barriers
            && accesses.iter().all(|access| {
                match own.iter().position(|array| array.0 == self.buffers[access.buffer].pointer) {
                    None => !access.writes,
                    Some(array) => {
                        access.nest.as_ref().and_then(|nest| nest.last()) == Some(&repeated.index)
                            && *places[array].get_or_insert(access.flat) == access.flat
                            && matches!(self.stride(access.flat, repeated), Some(-1 | 1))
                    }
                }
            })
    }
}
