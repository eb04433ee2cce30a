//! Value numbering on a procedure: a value, a load or a check that an earlier statement has made is not made again.

use rustc_hash::FxHashMap;

use super::loops::{Address, Block, Expr, Procedure, Stmt, Var};
use super::memory::Classes;
use crate::ir::{Prim, Scalar};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Value(Expr, Scalar),
    /// With the version of the memory that it is in.
    Element(Address, Scalar, u32),
    Check(Var),
}

struct Sharer<'a> {
    types: &'a [Scalar],
    classes: &'a Classes,
    renames: FxHashMap<Var, Var>,
    known: FxHashMap<Key, Var>,
    /// It grows wherever a class may be written.
    versions: FxHashMap<Var, u32>,
}

/// `renames` are variables that stand for others already.
pub(super) fn share(procedure: &mut Procedure, classes: &Classes, renames: Vec<(Var, Var)>) {
    let (known, versions) = Default::default();
    let mut sharer: Sharer =
        Sharer { types: &procedure.types, classes, renames: renames.into_iter().collect(), known, versions };
    sharer.block(&mut procedure.body);
}

/// One spelling for both orders of the operands that commute.
fn in_order(mut expr: Expr) -> Expr {
    if let Expr::Prim(prim, args) = &mut expr
        && (prim.commutes() || matches!(prim, Prim::Fma | Prim::Fms | Prim::Fnma))
    {
        args[..2].sort_unstable();
    }
    expr
}

impl Sharer<'_> {
    fn renamed(&self, var: Var) -> Var {
        std::iter::successors(Some(var), |var| self.renames.get(var).copied()).last().unwrap_or(var)
    }

    fn element(&self, address: Address, value: Var) -> Key {
        let version: u32 = self.versions.get(&self.classes.class(address.base)).copied().unwrap_or(0);
        Key::Element(address, self.types[value.0 as usize], version)
    }

    fn forget_written(&mut self, stmt: &Stmt) {
        self.classes.effects(stmt).writes.into_iter().for_each(|class| *self.versions.entry(class).or_default() += 1);
    }

    fn block(&mut self, block: &mut Block) {
        let mut added: Vec<Key> = Vec::new();
        block.stmts.retain_mut(|stmt| {
            stmt.operands_mut().into_iter().for_each(|operand| *operand = self.renamed(*operand));
            if !matches!(stmt, Stmt::Let(..) | Stmt::Load(..)) {
                self.forget_written(stmt);
            }
            let (key, var): (Key, Var) = match stmt {
                Stmt::Let(var, expr) => (Key::Value(in_order(expr.clone()), self.types[var.0 as usize]), *var),
                Stmt::Load(var, address) | Stmt::Store(address, var) => (self.element(*address, *var), *var),
                Stmt::Check { holds, .. } => (Key::Check(*holds), *holds),
                _ => {
                    stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner));
                    return true;
                }
            };
            if let Some(&earlier) = self.known.get(&key) {
                self.renames.extend((earlier != var).then_some((var, earlier)));
                return false;
            }
            self.known.insert(key.clone(), var);
            added.push(key);
            true
        });
        block.yields.iter_mut().for_each(|var| *var = self.renamed(*var));
        added.iter().for_each(|key| _ = self.known.remove(key));
    }
}
