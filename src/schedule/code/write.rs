//! Short ways to write the statements that passes over a finished procedure need.

use super::{Code, Range};
use crate::ir::{Prim, Scalar, Site};
use crate::schedule::loops::{Address, Expr, POINTER, Procedure, Stmt, Var};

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

    /// How many pieces of a positive `size` cover `length`.
    pub fn pieces(&mut self, length: Var, size: Var) -> Var {
        let (spare, zero) = (self.with(Prim::Sub, size, 1), self.number(0));
        let padded: Var = self.add(length, spare);
        let count: Var = self.quotient(padded, size);
        self.max(count, zero)
    }

    /// `a / max(b, 1)`, which cannot fail wherever it goes.
    pub fn quotient(&mut self, a: Var, b: Var) -> Var {
        let divisor: Var = self.with(Prim::Max, b, 1);
        self.prim(Prim::Div, &[a, divisor])
    }

    /// `length`, rounded up to a multiple of `unit`.
    pub fn round_up(&mut self, length: Var, unit: i64) -> Var {
        let unit: Var = self.number(unit);
        let count: Var = self.pieces(length, unit);
        self.mul(count, unit)
    }

    /// The part of `range` that starts at `lo` and is at most `size` long.
    pub fn part(&mut self, range: Range, lo: Var, size: Var) -> Range {
        let end: Var = self.add(lo, size);
        Range::new(lo, self.min(end, range.hi))
    }

    pub fn length(&mut self, range: Range) -> Var {
        self.sub(range.hi, range.lo)
    }

    /// Whether all of `values` are less than 2^`bits` in magnitude, so that arithmetic on a few of them cannot wrap.
    pub fn are_small(&mut self, values: &[Var], bits: u32) -> Var {
        let zero: Var = self.number(0);
        let all: Var = values.iter().fold(zero, |all, &value| {
            let shifted: Var = self.with(Prim::Add, value, 1 << bits);
            self.prim(Prim::Or, &[all, shifted])
        });
        let high: Var = self.with(Prim::Shr, all, i64::from(bits) + 1);
        self.with(Prim::Eq, high, 0)
    }

    pub fn load(&mut self, address: Address, ty: Scalar) -> Var {
        let value: Var = self.fresh(ty);
        self.push(Stmt::Load(value, address));
        value
    }

    /// Loads element `flat` of an array.
    pub fn get(&mut self, base: Var, flat: Var, elem: Scalar) -> Var {
        let address: Address = self.address(base, flat, elem);
        self.load(address, elem)
    }

    pub fn put(&mut self, base: Var, flat: Var, value: Var) {
        let address: Address = self.address(base, flat, self.ty(value));
        self.push(Stmt::Store(address, value));
    }

    pub fn allocate(&mut self, elem: Scalar, count: Var) -> Var {
        let pointer: Var = self.fresh(POINTER);
        self.push(Stmt::Alloc { pointer, elem, count, site: Site::default(), or_null: false });
        pointer
    }

    /// Room in the frame.
    pub fn slot(&mut self, elem: Scalar, count: i64) -> Var {
        let pointer: Var = self.fresh(POINTER);
        self.push(Stmt::Slot(pointer, (count as usize * elem.bytes()).div_ceil(8) as u32));
        pointer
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
