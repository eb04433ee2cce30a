//! Short ways to write the statements that passes over a finished procedure need.

use super::{Code, Range};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Expr, Procedure, Stmt, Var};

impl Code {
    /// Code to be put anywhere in a procedure. All of its variables are in sight, and its constants are known.
    pub fn beside(procedure: &Procedure) -> Code {
        let vars: Vec<Var> = (0..procedure.types.len() as u32).map(Var).collect();
        let mut code: Code = Code::continuing(&procedure.types, &vars);
        let mut pending: Vec<&[Stmt]> = vec![&procedure.body.stmts];
        while let Some(stmts) = pending.pop() {
            for stmt in stmts {
                if let Stmt::Let(var, expr @ Expr::Const(_)) = stmt {
                    code.variables[var.0 as usize].expr = Some(expr.clone());
                }
                pending.extend(stmt.blocks().into_iter().map(|block| &block.stmts[..]));
            }
        }
        code
    }

    /// Gives a procedure the variables and the constants that were made [`Code::beside`] it.
    pub fn join(self, procedure: &mut Procedure) {
        let constants: Procedure = self.finish(String::new(), Vec::new(), Vec::new());
        procedure.types = constants.types;
        procedure.body.stmts.splice(..0, constants.body.stmts);
    }

    pub fn add(&mut self, a: Var, b: Var) -> Var {
        self.prim(Prim::Add, &[a, b])
    }

    pub fn sub(&mut self, a: Var, b: Var) -> Var {
        self.prim(Prim::Sub, &[a, b])
    }

    pub fn mul(&mut self, a: Var, b: Var) -> Var {
        self.prim(Prim::Mul, &[a, b])
    }

    pub fn min(&mut self, a: Var, b: Var) -> Var {
        self.prim(Prim::Min, &[a, b])
    }

    pub fn max(&mut self, a: Var, b: Var) -> Var {
        self.prim(Prim::Max, &[a, b])
    }

    /// `start + count * size`.
    pub fn advance(&mut self, start: Var, count: Var, size: Var) -> Var {
        let distance: Var = self.mul(count, size);
        self.add(start, distance)
    }

    pub fn length(&mut self, range: Range) -> Var {
        self.sub(range.hi, range.lo)
    }

    pub fn load(&mut self, address: Address, ty: Scalar) -> Var {
        let value: Var = self.fresh(ty);
        self.push(Stmt::Load(value, address));
        value
    }

    /// Writes the body of a procedure for these arguments, and gives what it yields.
    pub fn inline(&mut self, mut procedure: Procedure, args: &[Var]) -> Vec<Var> {
        let mut names: Vec<Var> = procedure.types.iter().map(|&ty| self.variable(ty, None, None)).collect();
        procedure.params.iter().zip(args).for_each(|(param, &arg)| names[param.0 as usize] = arg);
        procedure.body.rename(&|var| names[var.0 as usize]);
        for stmt in procedure.body.stmts {
            stmt.results().into_iter().for_each(|var| self.variables[var.0 as usize].block = Some(self.here()));
            self.push(stmt);
        }
        procedure.body.yields
    }
}
