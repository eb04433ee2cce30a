//! Uses buffers again: one that is freed serves the next allocation of its size, also in a loop's next iteration. So
//! a time-step loop swaps buffers that were allocated before it, whether or not it then runs.

use rustc_hash::{FxHashMap, FxHashSet};

use super::loops::{Address, Block, Carried, Expr, Loop, POINTER, Procedure, Spare, Stmt, Var};
use crate::ir::Scalar;

/// The elements and their count behind each pointer for which they are known.
pub(super) type Sizes = FxHashMap<Var, (Scalar, Var)>;

struct Recycler<'a> {
    types: &'a mut Vec<Scalar>,
    sizes: Sizes,
}

pub(super) fn reuse(procedure: &mut Procedure, sizes: Sizes) {
    Recycler { types: &mut procedure.types, sizes }.block(&mut procedure.body);
}

fn alias(pointer: Var, base: Var, elem: Scalar) -> Stmt {
    Stmt::Let(pointer, Expr::Pointer(Address { base, index: None, offset: 0 }, elem))
}

impl Recycler<'_> {
    fn fresh(&mut self, ty: Scalar) -> Var {
        self.types.push(ty);
        Var(self.types.len() as u32 - 1)
    }

    fn block(&mut self, block: &mut Block) {
        let mut stmts: Vec<Stmt> = Vec::with_capacity(block.stmts.len());
        for mut stmt in std::mem::take(&mut block.stmts) {
            stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner));
            let after: Vec<Stmt> =
                if let Stmt::Loop(repeated) = &mut stmt { self.rotate(repeated, &mut stmts) } else { Vec::new() };
            stmts.push(stmt);
            stmts.extend(after);
        }
        let mut freed: FxHashMap<(Scalar, Var), Vec<(usize, Var)>> = FxHashMap::default();
        let mut kept: FxHashSet<usize> = FxHashSet::default();
        for (at, stmt) in stmts.iter_mut().enumerate() {
            match *stmt {
                Stmt::Free(pointer) => self
                    .sizes
                    .get(&pointer)
                    .into_iter()
                    .for_each(|&size| freed.entry(size).or_default().push((at, pointer))),
                Stmt::Alloc { pointer, elem, count, .. } => match freed.get_mut(&(elem, count)).and_then(Vec::pop) {
                    Some((free, old)) => {
                        *stmt = alias(pointer, old, elem);
                        kept.insert(free);
                    }
                    // Keeping a buffer across an allocation of another size could raise the peak.
                    None => freed.clear(),
                },
                _ => {}
            }
        }
        block.stmts =
            stmts.into_iter().enumerate().filter(|(at, _)| !kept.contains(at)).map(|(_, stmt)| stmt).collect();
    }

    /// Pairs the allocations of a loop's body with its later frees. Adds what comes `before` the loop, and gives what
    /// comes after it.
    fn rotate(&mut self, repeated: &mut Loop, before: &mut Vec<Stmt>) -> Vec<Stmt> {
        let mut after: Vec<Stmt> = Vec::new();
        if !repeated.body.stmts.iter().any(|stmt| matches!(stmt, Stmt::Alloc { .. })) {
            return after;
        }
        let statements = repeated.test.iter().chain([&repeated.body]).flat_map(|block| &block.stmts);
        let mut inside: FxHashSet<Var> = statements.flat_map(Stmt::results).collect();
        inside.extend(repeated.carried.iter().map(|carried| carried.var).chain([repeated.index]));
        let mut at: usize = 0;
        while let Some(stmt) = repeated.body.stmts.get(at) {
            at += 1;
            let &Stmt::Alloc { pointer, elem, count, site, or_null: false } = stmt else { continue };
            let size: Option<&(Scalar, Var)> =
                self.sizes.get(&pointer).filter(|(_, size)| !inside.contains(size) && !inside.contains(&count));
            let freed = |(k, stmt): (usize, &Stmt)| match *stmt {
                Stmt::Free(old) if size.is_some() && self.sizes.get(&old) == size => Some((k, old)),
                _ => None,
            };
            let Some((free, old)) = repeated.body.stmts.iter().enumerate().skip(at).find_map(freed) else { continue };
            let [spare, var, result] = [POINTER; 3].map(|ty| self.fresh(ty));
            self.sizes.extend([spare, result].map(|pointer| (pointer, (elem, count))));
            before.push(Stmt::Alloc { pointer: spare, elem, count, site, or_null: false });
            repeated.body.stmts.remove(free);
            repeated.body.stmts[at - 1] = alias(pointer, var, elem);
            repeated.carried.push(Carried { var, init: spare, result, reduction: None });
            repeated.body.yields.push(old);
            repeated.spares.push(Spare { var, elem, count, site });
            after.push(Stmt::Free(result));
        }
        after
    }
}
