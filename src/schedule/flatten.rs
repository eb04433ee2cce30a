//! From nests to the loop program: subscripts become addresses.
//!
//! The passes over a loop program take different pointers to lead to different memory. So they run on each version in
//! which that has been tested, as a procedure of its own, and on nothing else.

use rustc_hash::FxHashMap;

use super::clean::clean;
use super::code::{Code, Range, Scope};
use super::loops::{self, Address, Carried, Procedure, Var};
use super::trace::Nest;
use super::{Argument, Settings, reuse};
use crate::ir::{Prim, Scalar};
use crate::nest::{Access, Block, Branch, Bucket, Builder, Expr, If, Loop, Marks, Poly, Stmt};

struct Flattener<'a> {
    b: &'a Builder,
    code: Code,
    values: FxHashMap<Var, Var>,
    /// The size of each buffer that is allocated.
    sizes: reuse::Sizes,
    settings: &'a Settings<'a>,
    callees: &'a [Procedure],
    nests: &'a mut [Nest],
}

/// A closed block as a procedure, with the `callees` that it calls written in line. `nests` are told what the passes over the loop program did to them.
pub(super) fn flatten(
    b: &Builder,
    params: &[Var],
    body: &Block,
    settings: &Settings,
    callees: &[Procedure],
    nests: &mut [Nest],
) -> Procedure {
    let mut flattener: Flattener = Flattener {
        b,
        code: Code::new(),
        values: FxHashMap::default(),
        sizes: Default::default(),
        settings,
        callees,
        nests,
    };
    let words: Vec<Var> = params.iter().map(|&param| flattener.define(param)).collect();
    let yields: Vec<Var> = flattener.block(body);
    let mut procedure: Procedure = flattener.code.finish(String::new(), words, yields);
    clean(&mut procedure);
    if settings.tunes {
        reuse::reuse(&mut procedure, flattener.sizes);
    }
    procedure
}

impl Flattener<'_> {
    fn define(&mut self, var: Var) -> Var {
        let own: Var = self.code.fresh(self.b.ty(var));
        self.values.insert(var, own);
        own
    }

    fn value(&mut self, var: Var) -> Var {
        match self.b.constant(var) {
            Some(value) => self.code.value(value),
            None => self.values[&var],
        }
    }

    fn values(&mut self, vars: &[Var]) -> Vec<Var> {
        vars.iter().map(|&var| self.value(var)).collect()
    }

    /// By Horner's rule, with the innermost atom outermost, so that what a loop does not change is computed before it.
    fn poly(&mut self, poly: &Poly) -> Var {
        let constant: Var = self.code.number(poly.constant() as i64);
        let Some(atom) = poly.atoms().max_by_key(|&atom| (self.b.level(atom), atom)) else { return constant };
        let (slope, rest): (Poly, Poly) = poly.variable_part().divided(&Poly::atom(atom));
        let (value, falls): (Var, bool) = (self.value(atom), slope.as_number() == Some(-1));
        let value: Var = if self.code.ty(value) == Scalar::I64 { value } else { self.code.cast(value, Scalar::I64) };
        let (slope, rest): (Var, Var) = (self.poly(&slope), self.poly(&rest));
        let sum: Var = if falls { self.code.sub(rest, value) } else { self.code.advance(rest, value, slope) };
        self.code.add(sum, constant)
    }

    fn address(&mut self, access: &Access, elem: Scalar) -> Address {
        let (base, flat): (Var, Var) = (self.value(access.array), self.poly(&access.flat));
        self.code.address(base, flat, elem)
    }

    fn block(&mut self, block: &Block) -> Vec<Var> {
        block.stmts.iter().for_each(|stmt| self.stmt(stmt));
        self.values(&block.yields)
    }

    fn stmt(&mut self, stmt: &Stmt) {
        match stmt {
            Stmt::Let(var, expr) => {
                let value: Var = self.expr(expr, self.b.ty(*var));
                self.values.insert(*var, value);
            }
            Stmt::Load(var, access) => {
                let (address, value): (Address, Var) = (self.address(access, self.b.ty(*var)), self.define(*var));
                self.code.push(loops::Stmt::Load(value, address));
            }
            Stmt::Store(access, var) => {
                let (address, value): (Address, Var) = (self.address(access, self.b.ty(*var)), self.value(*var));
                self.code.push(loops::Stmt::Store(address, value));
            }
            Stmt::If(branch) => self.branch(branch),
            Stmt::Loop(repeated) => self.repeat(repeated),
            Stmt::Other(loops::Stmt::Call { procedure, args, results, .. }) => {
                let args: Vec<Var> = self.values(args);
                let values: Vec<Var> = self.code.inline(self.callees[*procedure as usize].clone(), &args);
                self.values.extend(results.iter().copied().zip(values));
            }
            Stmt::Other(other) => {
                let mut copy: loops::Stmt = other.clone();
                copy.operands_mut().into_iter().for_each(|operand| *operand = self.value(*operand));
                copy.results_mut().into_iter().for_each(|result| *result = self.define(*result));
                if let loops::Stmt::Alloc { pointer, elem, count, .. } = copy {
                    self.sizes.insert(pointer, (elem, count));
                }
                self.code.push(copy);
            }
        }
    }

    fn expr(&mut self, expr: &Expr, ty: Scalar) -> Var {
        let args: Vec<Var> =
            if matches!(expr, Expr::Affine { .. }) { Vec::new() } else { self.values(&expr.operands()) };
        let expr: loops::Expr = match *expr {
            Expr::Const(value) => return self.code.value(value),
            Expr::Affine { ref value, .. } => {
                let wide: Var = self.poly(value);
                return if ty == Scalar::I64 { wide } else { self.code.cast(wide, ty) };
            }
            Expr::Prim(prim @ (Prim::Min | Prim::Max), _) if ty == Scalar::I64 => return self.code.prim(prim, &args),
            Expr::Convert(_) if self.code.ty(args[0]) == ty => return args[0],
            Expr::Prim(prim, _) => loops::Expr::Prim(prim, args.into()),
            Expr::Convert(_) => loops::Expr::Convert(args[0]),
            Expr::Select(_) => loops::Expr::Select { cond: args[0], a: args[1], b: args[2], counted: true },
        };
        self.code.define(expr, ty, false)
    }

    fn branch(&mut self, branch: &If) {
        let arm = |this: &mut Self, at: usize| match (branch.kind, at) {
            (Branch::Apart, 0) if this.settings.tunes => this.region(&branch.arms[0]),
            _ => this.block(&branch.arms[at]),
        };
        let results: Vec<Var> = match self.b.truth_of(branch.cond) {
            Some(holds) => arm(self, usize::from(!holds)),
            None => {
                let [then, otherwise]: [loops::Block; 2] = [0, 1].map(|at| {
                    self.code.enter(Scope::Arm(None));
                    let yields: Vec<Var> = arm(self, at);
                    self.code.close(yields)
                });
                let cond: Var = self.value(branch.cond);
                self.code.branch(cond, then, otherwise, branch.kind == Branch::Program)
            }
        };
        self.values.extend(branch.results.iter().copied().zip(results));
    }

    /// Writes a block whose arrays are apart.
    fn region(&mut self, block: &Block) -> Vec<Var> {
        let free: Vec<Var> = block.free().into_iter().filter(|&var| self.b.constant(var).is_none()).collect();
        let mut procedure: Procedure = flatten(self.b, &free, block, self.settings, &[], &mut []);
        let arrays = free.iter().zip(&procedure.params).filter(|(var, _)| self.b.is_array(**var));
        let arguments: Vec<Argument> = arrays.map(|(_, &pointer)| Argument { pointer, lengths: None }).collect();
        let passes: Vec<&'static str> = self.settings.tune(&mut procedure, &arguments);
        let first = block.all().filter_map(Stmt::as_loop).find_map(|repeated| repeated.marks.location.as_ref());
        self.nests
            .iter_mut()
            .filter(|nest| first.is_some_and(|first| nest.has(first)))
            .for_each(|nest| nest.tuned_by(&passes));
        let args: Vec<Var> = self.values(&free);
        self.code.inline(procedure, &args)
    }

    fn repeat(&mut self, repeated: &Loop) {
        let (range, inits): (Range, Vec<Var>) =
            (Range::new(self.poly(&repeated.lo), self.poly(&repeated.hi)), self.values(&repeated.inits()));
        // Positions are checked where they are used, so that the first one out of range is the one reported.
        let index: Var = self.code.enter_loop(range, false);
        self.values.insert(repeated.index, index);
        let vars: Vec<Var> = repeated.carried.iter().map(|carried| self.define(carried.var)).collect();
        let test: Option<loops::Block> = repeated.test.as_ref().map(|test| {
            let goes_on: Vec<Var> = self.block(test);
            self.code.split_off(goes_on)
        });
        let nexts: Vec<Var> = self.block(&repeated.body);
        let body: loops::Block = self.code.close(nexts);
        let carry = |((original, var), init): ((&Carried, Var), Var)| Carried {
            var,
            init,
            result: self.define(original.result),
            ..*original
        };
        let carried: Vec<Carried> = repeated.carried.iter().zip(vars).zip(inits).map(carry).collect();
        let Marks { vector, descends, independent, .. } = repeated.marks;
        let bucket = |it: &Bucket| {
            let (pointer, count): (Var, Var) = (self.value(it.array), self.poly(&it.count));
            loops::Buckets {
                pointer,
                elem: self.b.array(it.array).elem,
                extents: vec![self.code.with(Prim::Max, count, 0)],
                prim: it.prim,
            }
        };
        let buckets: Vec<loops::Buckets> = repeated.marks.buckets.iter().map(bucket).collect();
        let flat: loops::Loop = loops::Loop {
            carried,
            test,
            vector,
            descends,
            independent,
            buckets,
            ..loops::Loop::plain(index, range, body)
        };
        self.code.push(loops::Stmt::Loop(Box::new(flat)));
    }
}
