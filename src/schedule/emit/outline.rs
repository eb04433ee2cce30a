//! Moves a block into a procedure of its own, which takes what the block uses as parameters.

use rustc_hash::FxHashMap;

use crate::ir::Scalar;
use crate::schedule::code::Code;
use crate::schedule::loops::{Block, Expr, Procedure, Stmt, Var};

struct Renamer<'a> {
    from: &'a Code,
    names: FxHashMap<Var, Var>,
    types: Vec<Scalar>,
    /// The variables from outside, other than those that `constants` define again.
    captured: Vec<Var>,
    constants: Vec<Stmt>,
}

/// The procedure for a closed block of `code`, and the arguments to call it with.
pub(super) fn outline(code: &Code, name: String, mut body: Block) -> (Procedure, Vec<Var>) {
    let (names, types, captured, constants) = Default::default();
    let mut renamer: Renamer = Renamer { from: code, names, types, captured, constants };
    renamer.block(&mut body);
    body.stmts.splice(..0, renamer.constants);
    let params: Vec<Var> = renamer.captured.iter().map(|var| renamer.names[var]).collect();
    (Procedure { name, types: renamer.types, params, body }, renamer.captured)
}

impl Renamer<'_> {
    fn define(&mut self, var: &mut Var) {
        let new: Var = Var(self.types.len() as u32);
        self.types.push(self.from.ty(*var));
        self.names.insert(std::mem::replace(var, new), new);
    }

    fn read(&mut self, var: &mut Var) {
        if let Some(&known) = self.names.get(var) {
            *var = known;
            return;
        }
        let old: Var = *var;
        self.define(var);
        match self.from.expr(old) {
            Some(expr @ (Expr::Const(_) | Expr::Table(_))) => self.constants.push(Stmt::Let(*var, expr.clone())),
            _ => self.captured.push(old),
        }
    }

    fn block(&mut self, block: &mut Block) {
        for stmt in &mut block.stmts {
            stmt.operands_mut().into_iter().for_each(|operand| self.read(operand));
            if let Stmt::Loop(repeated) = stmt {
                self.define(&mut repeated.index);
                repeated.carried.iter_mut().for_each(|carried| self.define(&mut carried.var));
                repeated.spares.iter_mut().flat_map(|it| [&mut it.var, &mut it.count]).for_each(|var| self.read(var));
            }
            stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner));
            stmt.results_mut().into_iter().for_each(|result| self.define(result));
        }
        block.yields.iter_mut().for_each(|var| self.read(var));
    }
}
