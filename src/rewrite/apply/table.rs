//! The `table` builder: a term as an element of a new array over its own innermost indices.

use super::Writer;
use super::transplant::Replacement;
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim};
use crate::rewrite::graph::{Graph, Query};

/// How many indices of a term lie inside the outermost loop that repeats it without changing it.
pub(in crate::rewrite) fn repeated_indices(graph: &Graph, id: Id) -> u32 {
    let levels: u64 = graph.free(id).levels;
    // What a loop carries changes from one iteration to the next, so nothing can move out of that loop.
    let fixed: u32 = 64 - graph[id].data.carried.leading_zeros();
    let inside: u64 = levels.checked_shr(fixed).unwrap_or(0);
    inside.count_ones() - inside.trailing_ones()
}

impl Writer<'_> {
    /// `term`, read from an array with an axis for each of its `count` innermost indices.
    pub(super) fn table(&mut self, term: Id, count: usize) -> Option<Id> {
        let free: Vec<Id> = self.graph.indices(self.graph.free(term)).collect();
        let (axes, around) = free.split_at_checked(count).filter(|_| count > 0)?;
        if self.graph[term].data.carried >> (self.graph.free(axes[count - 1]).level() - 1) != 0 {
            return None;
        }
        let mut outer: Option<Id> = around.first().copied();
        let (mut replacements, mut indices, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        for &index in axes.iter().rev() {
            let range @ [lo, hi, step] = self.graph.range(index)?;
            if [lo, hi]
                .iter()
                .any(|&bound| self.graph[bound].data.fails || axes.iter().any(|&axis| self.graph.mentions(bound, axis)))
            {
                return None;
            }
            let whole: [Id; 3] = [self.number(0)?, self.count(range)?, self.number(1)?];
            let new: Id = self.iota(outer, whole)?;
            let distance: Id = self.prim(Prim::Mul, &[new, step])?;
            replacements.push(Replacement {
                keeps_array: true,
                ..Replacement::new(index, self.prim(Prim::Add, &[lo, distance])?)
            });
            let distance: Id = self.prim(Prim::Sub, &[index, lo])?;
            positions.push(if self.graph.int(step)? == 1 {
                distance
            } else {
                self.prim(Prim::Div, &[distance, step])?
            });
            indices.push(new);
            outer = Some(new);
        }
        let body: Id = self.substitute(term, &replacements)?;
        let array: Id = indices.into_iter().try_rfold(body, |body, index| self.form(Op::Build, &[index, body]))?;
        positions.into_iter().try_fold(array, |array, position| self.form(Op::Get, &[array, position]))
    }
}
