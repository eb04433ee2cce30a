//! From nested blocks to a list of steps with jumps, checking types and scopes on the way.

use crate::ir::{Scalar, Site};
use crate::runtime::executable::{Resolve, address_of};
use crate::schedule::loops::{Address, Block, Expr, If, Loop, LoopProgram, POINTER, Procedure, Stmt, Var};
use crate::source::{Error, Result};

pub(super) enum Step {
    /// A `Let`, `Load`, `Store`, `Alloc`, `Free` or `Check`.
    Simple(Stmt),
    /// All at once, as (to, from).
    Move(Vec<(Var, Var)>),
    Jump(usize),
    Unless {
        cond: Var,
        to: usize,
        counted: bool,
    },
    /// Jumps unless `index < hi`.
    Enter {
        index: Var,
        hi: Var,
        to: usize,
    },
    /// Advances the index, and jumps if it is still below `hi`.
    Next {
        index: Var,
        hi: Var,
        step: i64,
        to: usize,
    },
    Call {
        procedure: usize,
        args: Vec<Var>,
        results: Vec<Var>,
        site: Site,
    },
    /// Calls one part of a fork. The parts run in order, and `Join` follows them.
    Part {
        procedure: usize,
        part: u32,
        frame: Var,
    },
    Join,
    Foreign {
        address: usize,
        family: String,
        args: Vec<Var>,
        result: Option<Var>,
    },
    Return(Vec<Var>),
}

/// Where a procedure starts, and the `Slot`s of its frame.
pub(super) struct Start {
    pub step: usize,
    pub slots: Vec<(Var, u32)>,
}

pub(super) fn flatten(loops: &LoopProgram, resolve: Resolve<'_>) -> Result<(Vec<Step>, Vec<Start>)> {
    let mut steps: Vec<Step> = Vec::new();
    let mut starts: Vec<Start> = Vec::new();
    for procedure in &loops.procedures {
        let (step, count): (usize, usize) = (steps.len(), procedure.types.len());
        let mut flattener: Flattener<'_> = Flattener {
            loops,
            procedure,
            resolve,
            steps: &mut steps,
            slots: Vec::new(),
            states: vec![State::Undefined; count],
            scope: Vec::new(),
        };
        procedure.params.iter().try_for_each(|&param| flattener.define(param, None))?;
        flattener.stmts(&procedure.body)?;
        procedure.body.yields.iter().try_for_each(|&var| flattener.read(var).map(drop))?;
        starts.push(Start { step, slots: flattener.slots });
        steps.push(Step::Return(procedure.body.yields.clone()));
    }
    Ok((steps, starts))
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Undefined,
    Visible,
    Gone,
}

struct Flattener<'a> {
    loops: &'a LoopProgram,
    procedure: &'a Procedure,
    resolve: Resolve<'a>,
    steps: &'a mut Vec<Step>,
    slots: Vec<(Var, u32)>,
    states: Vec<State>,
    /// The visible variables, innermost last.
    scope: Vec<Var>,
}

impl Flattener<'_> {
    fn ensure(&self, holds: bool, var: Var, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(Error::internal(format!("{var:?} of `{}` {otherwise}", self.procedure.name))) }
    }

    fn read(&self, var: Var) -> Result<Scalar> {
        self.ensure(self.states.get(var.0 as usize) == Some(&State::Visible), var, "is used out of its scope")?;
        Ok(self.procedure.types[var.0 as usize])
    }

    fn expect(&self, var: Var, ty: Scalar) -> Result<()> {
        self.ensure(self.read(var)? == ty, var, "is used at another type than its own")
    }

    fn define(&mut self, var: Var, ty: Option<Scalar>) -> Result<()> {
        self.ensure(self.states.get(var.0 as usize) == Some(&State::Undefined), var, "is defined twice")?;
        self.states[var.0 as usize] = State::Visible;
        self.scope.push(var);
        ty.map_or(Ok(()), |ty| self.expect(var, ty))
    }

    fn leave(&mut self, depth: usize) {
        self.scope.drain(depth..).for_each(|var| self.states[var.0 as usize] = State::Gone);
    }

    fn address(&self, address: &Address) -> Result<()> {
        self.expect(address.base, POINTER)?;
        self.ensure(address.offset.unsigned_abs() < 1 << 24, address.base, "has too large an offset")?;
        address.index.map_or(Ok(()), |index| self.expect(index, Scalar::I64))
    }

    /// The type of the value, unless it takes that of its variable.
    fn expr(&self, var: Var, expr: &Expr) -> Result<Option<Scalar>> {
        Ok(Some(match expr {
            Expr::Const(value) => value.ty,
            Expr::Prim(prim, args) => {
                self.ensure(args.len() == prim.arity(), var, "has the wrong number of operands")?;
                let ty: Scalar = self.read(args[0])?;
                args.iter().try_for_each(|&arg| self.expect(arg, ty))?;
                self.ensure(prim.result(ty).is_some(), var, "applies an operator to a type it does not take")?;
                return Ok(prim.result(ty));
            }
            Expr::Convert(from) => return self.read(*from).map(|_| None),
            Expr::Select { cond, a, b, .. } => {
                self.expect(*cond, Scalar::Bool)?;
                self.expect(*b, self.read(*a)?)?;
                self.read(*a)?
            }
            Expr::Pointer(address, _) => self.address(address).map(|()| POINTER)?,
            Expr::Table(at) => {
                self.ensure((*at as usize) < self.loops.tables.len(), var, "names no table").map(|()| POINTER)?
            }
        }))
    }

    fn stmts(&mut self, block: &Block) -> Result<()> {
        block.stmts.iter().try_for_each(|stmt| self.stmt(stmt))
    }

    fn stmt(&mut self, stmt: &Stmt) -> Result<()> {
        match stmt {
            Stmt::Let(var, expr) => self.define(*var, self.expr(*var, expr)?)?,
            Stmt::Load(var, address) => self.address(address).and_then(|()| self.define(*var, None))?,
            Stmt::Store(address, var) => self.address(address).and(self.read(*var).map(drop))?,
            Stmt::Alloc { pointer, count, .. } => {
                self.expect(*count, Scalar::I64).and_then(|()| self.define(*pointer, Some(POINTER)))?;
            }
            Stmt::Free(pointer) => self.expect(*pointer, POINTER)?,
            Stmt::Check { holds, shown, .. } => {
                self.expect(*holds, Scalar::Bool)?;
                shown.iter().try_for_each(|&var| self.read(var).map(drop))?;
            }
            Stmt::Slot(var, words) => {
                self.slots.push((*var, *words));
                return self.define(*var, Some(POINTER));
            }
            Stmt::If(branch) => return self.branch(branch),
            Stmt::Loop(repeat) => return self.repeat(repeat),
            Stmt::Call { procedure, args, results, site } => return self.call(*procedure, args, results, *site),
            &Stmt::Fork { procedure, parts, frame } => return self.fork(procedure as usize, parts, frame),
            Stmt::Foreign(call) => {
                call.args.iter().try_for_each(|&var| self.read(var).map(drop))?;
                let address: usize = address_of(&call.symbol, self.resolve)?;
                let (family, args) = (call.family.clone(), call.args.clone());
                self.steps.push(Step::Foreign { address, family, args, result: call.result });
                return call.result.map_or(Ok(()), |result| self.define(result, None));
            }
        }
        self.steps.push(Step::Simple(stmt.clone()));
        Ok(())
    }

    fn call(&mut self, procedure: u32, args: &[Var], results: &[Var], site: Site) -> Result<()> {
        let fits = |callee: &&Procedure| (callee.params.len(), callee.body.yields.len()) == (args.len(), results.len());
        let callee: &Procedure = (self.loops.procedures.get(procedure as usize).filter(fits))
            .ok_or_else(|| Error::internal(format!("a call does not fit procedure {procedure}")))?;
        let ty = |var: &Var| callee.types[var.0 as usize];
        args.iter().zip(&callee.params).try_for_each(|(&arg, param)| self.expect(arg, ty(param)))?;
        results
            .iter()
            .zip(&callee.body.yields)
            .try_for_each(|(&result, value)| self.define(result, Some(ty(value))))?;
        let (args, results) = (args.to_vec(), results.to_vec());
        self.steps.push(Step::Call { procedure: procedure as usize, args, results, site });
        Ok(())
    }

    fn fork(&mut self, procedure: usize, parts: u32, frame: Var) -> Result<()> {
        let fits = |callee: &Procedure| {
            let params = callee.params.iter().map(|param| callee.types[param.0 as usize]);
            params.eq([Scalar::I64, POINTER]) && callee.body.yields.is_empty()
        };
        self.ensure(self.loops.procedures.get(procedure).is_some_and(fits), frame, "is the frame of no part")?;
        self.expect(frame, POINTER)?;
        self.steps.extend((0..parts).map(|part| Step::Part { procedure, part, frame }).chain([Step::Join]));
        Ok(())
    }

    fn assign(&mut self, to: &[Var], from: &[Var]) -> Result<()> {
        if to.len() != from.len() {
            return Err(Error::internal(format!("{from:?} are yielded for {to:?} in `{}`", self.procedure.name)));
        }
        to.iter().zip(from).try_for_each(|(to, &from)| self.expect(from, self.procedure.types[to.0 as usize]))?;
        if !to.is_empty() {
            self.steps.push(Step::Move(to.iter().copied().zip(from.iter().copied()).collect()));
        }
        Ok(())
    }

    /// Adds a forward jump, whose target `land` sets.
    fn leap(&mut self, step: Step) -> usize {
        self.steps.push(step);
        self.steps.len() - 1
    }

    fn land(&mut self, leap: usize) {
        let here: usize = self.steps.len();
        if let Step::Jump(to) | Step::Unless { to, .. } | Step::Enter { to, .. } = &mut self.steps[leap] {
            *to = here;
        }
    }

    fn arm(&mut self, block: &Block, results: &[Var]) -> Result<()> {
        let depth: usize = self.scope.len();
        self.stmts(block)?;
        self.assign(results, &block.yields)?;
        self.leave(depth);
        Ok(())
    }

    fn branch(&mut self, branch: &If) -> Result<()> {
        self.expect(branch.cond, Scalar::Bool)?;
        let skip: usize = self.leap(Step::Unless { cond: branch.cond, to: 0, counted: branch.counted });
        self.arm(&branch.then, &branch.results)?;
        let join: usize = self.leap(Step::Jump(0));
        self.land(skip);
        self.arm(&branch.otherwise, &branch.results)?;
        self.land(join);
        branch.results.iter().try_for_each(|&result| self.define(result, None))
    }

    fn repeat(&mut self, repeat: &Loop) -> Result<()> {
        let Loop { index, lo, hi, step, .. } = *repeat;
        let vars: Vec<Var> = repeat.carried.iter().map(|carried| carried.var).collect();
        let inits: Vec<Var> = repeat.carried.iter().map(|carried| carried.init).collect();
        let results: Vec<Var> = repeat.carried.iter().map(|carried| carried.result).collect();
        self.ensure(step > 0, index, "has a step that is not positive")?;
        self.expect(hi, Scalar::I64)?;
        self.assign(&vars, &inits)?;
        self.assign(&[index], &[lo])?;
        let depth: usize = self.scope.len();
        self.define(index, Some(Scalar::I64))?;
        vars.iter().try_for_each(|&var| self.define(var, None))?;
        let mut exits: Vec<usize> = vec![self.leap(Step::Enter { index, hi, to: 0 })];
        let top: usize = self.steps.len();
        if let Some(test) = &repeat.test {
            self.stmts(test)?;
            self.ensure(test.yields.len() == 1, index, "has a test that does not yield one value")?;
            self.expect(test.yields[0], Scalar::Bool)?;
            exits.push(self.leap(Step::Unless { cond: test.yields[0], to: 0, counted: false }));
        }
        self.arm(&repeat.body, &vars)?;
        self.steps.push(Step::Next { index, hi, step, to: top });
        exits.into_iter().for_each(|exit| self.land(exit));
        self.assign(&results, &vars)?;
        self.leave(depth);
        results.iter().try_for_each(|&result| self.define(result, None))
    }
}
