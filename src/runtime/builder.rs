//! Writes loop programs by hand, for tests.

use std::sync::Arc;

use crate::ir::{Const, Dim, Fault, Function, Math, Op, Output, Param, Prim, Program, Scalar, Site, Sites, Type};
use crate::schedule::loops::*;

/// One procedure, with the signature that it has as an entry.
pub(crate) struct Builder {
    pub types: Vec<Scalar>,
    params: Vec<Var>,
    yields: Vec<Var>,
    stmts: Vec<Stmt>,
    signature: Function,
}

pub(crate) fn at(base: Var, index: Var) -> Address {
    Address { base, index: Some(index), offset: 0 }
}

impl Builder {
    pub fn new() -> Builder {
        Builder { types: vec![], params: vec![], yields: vec![], stmts: vec![], signature: Function::new("main") }
    }

    pub fn ty(&self, var: Var) -> Scalar {
        self.types[var.0 as usize]
    }

    pub fn var(&mut self, ty: Scalar) -> Var {
        self.types.push(ty);
        Var(self.types.len() as u32 - 1)
    }

    fn word(&mut self, ty: Scalar) -> Var {
        let var = self.var(ty);
        self.params.push(var);
        var
    }

    pub fn param(&mut self, elem: Scalar) -> Var {
        self.signature.params.push(Param { name: "x".into(), elem, dims: vec![] });
        self.word(elem)
    }

    /// A vector parameter, as its pointer and its length.
    pub fn array(&mut self, elem: Scalar) -> (Var, Var) {
        self.signature.params.push(Param { name: "a".into(), elem, dims: vec![Dim::Any] });
        (self.word(POINTER), self.word(Scalar::I64))
    }

    fn output(&mut self, ty: Type, words: &[Var], into: Option<usize>) {
        let term = self.signature.dag.add(Op::Param(self.yields.len() as u32, ty), &[]);
        self.signature.outputs.push(Output { name: "result".into(), term, into });
        self.yields.extend(words);
    }

    pub fn give(&mut self, var: Var) {
        self.output(Type::Scalar(self.ty(var)), &[var], None);
    }

    pub fn give_array(&mut self, elem: Scalar, pointer: Var, length: Var, into: Option<usize>) {
        self.output(Type::Array(elem, 1), &[pointer, length], into);
    }

    pub fn push(&mut self, stmt: Stmt) {
        self.stmts.push(stmt);
    }

    pub fn define(&mut self, ty: Scalar, stmt: impl FnOnce(Var) -> Stmt) -> Var {
        let var = self.var(ty);
        self.push(stmt(var));
        var
    }

    pub fn expr(&mut self, ty: Scalar, expr: Expr) -> Var {
        self.define(ty, |var| Stmt::Let(var, expr))
    }

    pub fn constant(&mut self, value: Const) -> Var {
        self.expr(value.ty, Expr::Const(value))
    }

    pub fn int(&mut self, value: i64) -> Var {
        self.constant(Const::index(value))
    }

    pub fn prim(&mut self, prim: Prim, args: &[Var]) -> Var {
        self.expr(prim.result(self.ty(args[0])).unwrap(), Expr::Prim(prim, args.into()))
    }

    pub fn load(&mut self, ty: Scalar, address: Address) -> Var {
        self.define(ty, |var| Stmt::Load(var, address))
    }

    pub fn alloc(&mut self, elem: Scalar, count: Var) -> Var {
        self.define(POINTER, |pointer| Stmt::Alloc { pointer, elem, count, site: Site(0), or_null: false })
    }

    pub fn check(&mut self, holds: Var, fault: Fault, shown: &[Var]) {
        self.push(Stmt::Check { holds, fault, site: Site(0), shown: shown.to_vec() });
    }

    pub fn block(&mut self, fill: impl FnOnce(&mut Builder) -> Vec<Var>) -> Block {
        let outer = std::mem::take(&mut self.stmts);
        let yields = fill(self);
        Block { stmts: std::mem::replace(&mut self.stmts, outer), yields }
    }

    pub fn branch(&mut self, cond: Var, then: Block, otherwise: Block) -> Vec<Var> {
        let results: Vec<Var> = then.yields.iter().map(|&var| self.var(self.ty(var))).collect();
        self.push(Stmt::If(Box::new(If { cond, then, otherwise, results: results.clone(), counted: true })));
        results
    }

    /// A loop with an empty body, for `close` to add.
    pub fn open(&mut self, lo: Var, hi: Var, inits: &[(Var, Option<Prim>)]) -> Loop {
        let carry = |&(init, reduction): &(Var, Option<Prim>)| Carried {
            var: self.var(self.ty(init)),
            init,
            result: self.var(self.ty(init)),
            reduction,
        };
        let carried = inits.iter().map(carry).collect();
        Loop { carried, ..Loop::plain(self.var(Scalar::I64), Range::new(lo, hi), Block::default()) }
    }

    pub fn close(&mut self, mut repeat: Loop, body: impl FnOnce(&mut Builder, Var, &[Var]) -> Vec<Var>) -> Vec<Var> {
        let (vars, results): (Vec<Var>, Vec<Var>) = repeat.carried.iter().map(|c| (c.var, c.result)).unzip();
        repeat.body = self.block(|b| body(b, repeat.index, &vars));
        self.push(Stmt::Loop(Box::new(repeat)));
        results
    }

    /// A loop from 0, which is a vector loop unless `unroll` is 0.
    pub fn repeat(
        &mut self,
        count: Var,
        unroll: u8,
        inits: &[(Var, Option<Prim>)],
        body: impl FnOnce(&mut Builder, Var, &[Var]) -> Vec<Var>,
    ) -> Vec<Var> {
        let zero = self.int(0);
        let repeat = Loop { vector: (unroll > 0).then_some(Vector { unroll }), ..self.open(zero, count, inits) };
        self.close(repeat, body)
    }

    pub fn finish(self) -> (Program, Arc<LoopProgram>) {
        let body = Block { stmts: self.stmts, yields: self.yields };
        let procedure = Procedure { name: "main".into(), types: self.types, params: self.params, body };
        let loops = LoopProgram { procedures: vec![procedure], tables: vec![], math: Math::Exact };
        (Program { functions: vec![self.signature], sites: Sites::default(), notes: Vec::new() }, Arc::new(loops))
    }
}
