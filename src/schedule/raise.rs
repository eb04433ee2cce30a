//! From a loop program back to nests: addresses become subscripts again.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::loops::{self, Address, POINTER, Procedure, Var};
use super::memory::Classes;
use crate::cover::Estimates;
use crate::ir::{Const, Param, Prim, Scalar, Site};
use crate::nest::{Access, Array, Block, Branch, Builder, Loop, Marks, Poly, Stmt};

/// How many definitions are followed from a variable that statements take from around them.
const DEPTH_LIMIT: usize = 24;

/// What statements need to know of their procedure.
pub(super) struct Surroundings {
    types: Vec<Scalar>,
    classes: Classes,
    /// The name of each class that is an argument, the type of each such array, and what the parameters typically hold.
    names: FxHashMap<Var, Arc<str>>,
    elems: FxHashMap<Var, Scalar>,
    typical: FxHashMap<Var, Const>,
    /// The constants, the pointers and the index arithmetic.
    exprs: FxHashMap<Var, loops::Expr>,
}

struct Raiser<'a, 'b> {
    b: &'b mut Builder,
    surroundings: &'a Surroundings,
    values: FxHashMap<Var, Var>,
    /// For a pointer to an element: its array, its position, and the size of an element.
    places: FxHashMap<Var, (Var, Poly, usize)>,
}

/// A procedure's parameters and its closed body.
pub(super) fn raise(
    b: &mut Builder,
    procedure: &Procedure,
    params: &[Param],
    estimates: &Estimates,
) -> (Vec<Var>, Block) {
    let (inputs, body) =
        Surroundings::of(procedure, params, estimates).raise(b, &procedure.body.stmts, &procedure.body.yields);
    (inputs.into_iter().map(|[_, own]| own).collect(), body)
}

/// The statements of a list and all inside them.
fn all(stmts: &[loops::Stmt]) -> Vec<&loops::Stmt> {
    let (mut found, mut at): (Vec<&loops::Stmt>, usize) = (stmts.iter().collect(), 0);
    while let Some(&stmt) = found.get(at) {
        found.extend(stmt.blocks().into_iter().flat_map(|block| &block.stmts));
        at += 1;
    }
    found
}

impl Surroundings {
    /// `params` say what the procedure's words are, and `estimates` what they typically hold.
    pub fn of(procedure: &Procedure, params: &[Param], estimates: &Estimates) -> Surroundings {
        let (classes, mut names, mut typical) = (Classes::of(procedure), FxHashMap::default(), FxHashMap::default());
        let (mut rest, mut elems): (&[Var], FxHashMap<Var, Scalar>) = (&procedure.params, FxHashMap::default());
        for (position, param) in params.iter().enumerate() {
            let Some([first, extents @ ..]) = rest.split_off(..1 + param.dims.len()) else { break };
            let sizes =
                (0..extents.len()).map(|axis| estimates.extents.get(&(position, axis)).map(|&it| Const::index(it)));
            let values = extents.iter().zip(sizes).chain([(first, estimates.values.get(&position).copied())]);
            typical.extend(values.filter_map(|(&word, value)| Some((word, value?))));
            if !extents.is_empty() {
                elems.insert(*first, param.elem);
                names.entry(classes.class(*first)).or_insert(param.name.as_str().into());
            }
        }
        let arithmetic = |stmt: &loops::Stmt| {
            let loops::Stmt::Let(var, expr) = stmt else { return None };
            let is_index = |var: &Var| procedure.types[var.0 as usize].is_int();
            let is_kept: bool = match expr {
                loops::Expr::Const(_) | loops::Expr::Pointer(..) => true,
                loops::Expr::Prim(prim, _) => {
                    is_index(var)
                        && matches!(prim, Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg | Prim::Min | Prim::Max)
                }
                loops::Expr::Convert(from) => is_index(var) && is_index(from),
                _ => false,
            };
            is_kept.then(|| (*var, expr.clone()))
        };
        let exprs: FxHashMap<Var, loops::Expr> =
            all(&procedure.body.stmts).into_iter().filter_map(arithmetic).collect();
        Surroundings { types: procedure.types.clone(), classes, names, elems, typical, exprs }
    }

    /// Some statements as a closed block, and each variable that they are given with the builder's own for it.
    pub fn raise(&self, b: &mut Builder, stmts: &[loops::Stmt], yields: &[Var]) -> (Vec<[Var; 2]>, Block) {
        let (inside, mut defined): (Vec<&loops::Stmt>, FxHashSet<Var>) = (all(stmts), FxHashSet::default());
        for stmt in &inside {
            defined.extend(stmt.results());
            if let loops::Stmt::Loop(it) = stmt {
                defined.extend(it.carried.iter().map(|carried| carried.var).chain([it.index]));
            }
        }
        let uses = |stmt: &&loops::Stmt| {
            stmt.blocks().into_iter().flat_map(|it| it.yields.clone()).chain(stmt.operands()).collect::<Vec<Var>>()
        };
        let mut raiser: Raiser =
            Raiser { b, surroundings: self, values: FxHashMap::default(), places: FxHashMap::default() };
        let mut inputs: Vec<[Var; 2]> = Vec::new();
        for var in inside.iter().flat_map(uses).chain(yields.iter().copied()).filter(|var| !defined.contains(var)) {
            raiser.bring(var, &mut inputs, DEPTH_LIMIT);
        }
        stmts.iter().for_each(|stmt| raiser.stmt(stmt));
        let yields: Vec<Var> = raiser.values(yields);
        let arrays: Vec<[Var; 2]> = inputs.iter().copied().filter(|&[_, own]| b.is_array(own)).collect();
        for &[word, own] in &arrays {
            let is_alone: bool =
                arrays.iter().filter(|it| self.classes.class(it[0]) == self.classes.class(word)).count() == 1;
            b.set_unaliased(own, is_alone);
        }
        let mut block: Block = b.finish(yields);
        crate::nest::prune(&mut block);
        (inputs, block)
    }
}

impl Raiser<'_, '_> {
    fn ty(&self, var: Var) -> Scalar {
        self.surroundings.types[var.0 as usize]
    }

    /// Defines a variable from around the statements, by its arithmetic or else as an input.
    fn bring(&mut self, var: Var, inputs: &mut Vec<[Var; 2]>, depth: usize) {
        match self.surroundings.exprs.get(&var).filter(|_| depth > 0) {
            _ if self.values.contains_key(&var) => {}
            Some(expr) => {
                expr.operands().into_iter().for_each(|operand| self.bring(operand, inputs, depth - 1));
                let value: Var = self.expr(var, expr);
                self.values.insert(var, value);
            }
            None => {
                let own: Var = self.define(var);
                self.surroundings.typical.get(&var).into_iter().for_each(|&value| self.b.expect(own, value));
                self.surroundings.elems.get(&var).into_iter().for_each(|&elem| _ = self.declare(var, elem));
                inputs.push([var, own]);
            }
        }
    }

    fn define(&mut self, var: Var) -> Var {
        let own: Var = self.b.fresh(self.ty(var));
        self.values.insert(var, own);
        own
    }

    fn values(&self, vars: &[Var]) -> Vec<Var> {
        vars.iter().map(|var| self.values[var]).collect()
    }

    /// Has the builder know a pointer as an array.
    fn declare(&mut self, pointer: Var, elem: Scalar) -> Var {
        let (own, class): (Var, Var) = (self.values[&pointer], self.surroundings.classes.class(pointer));
        let name: Arc<str> = self.surroundings.names.get(&class).cloned().unwrap_or_else(|| "a temporary".into());
        if !self.b.is_array(own) {
            self.b.set_array(
                own,
                Array { name, elem, is_unaliased: false, is_punned: true, strides: Vec::new(), table: None },
            );
        }
        own
    }

    fn access(&mut self, address: &Address, elem: Scalar) -> Access {
        let (array, start): (Var, Poly) = match self.places.get(&address.base) {
            Some((array, start, size)) if *size == elem.bytes() => (*array, start.clone()),
            _ => (self.declare(address.base, elem), Poly::default()),
        };
        let index: Poly = address.index.map(|index| self.b.poly(self.values[&index])).unwrap_or_default();
        Access {
            array,
            flat: start.plus(&index).offset(address.offset.into()),
            axes: Vec::new(),
            site: Site::default(),
        }
    }

    fn block(&mut self, block: &loops::Block) -> Vec<Var> {
        block.stmts.iter().for_each(|stmt| self.stmt(stmt));
        self.values(&block.yields)
    }

    fn stmt(&mut self, stmt: &loops::Stmt) {
        match stmt {
            loops::Stmt::Let(var, expr) if !matches!(expr, loops::Expr::Table(_)) => {
                let value: Var = self.expr(*var, expr);
                self.values.insert(*var, value);
            }
            loops::Stmt::Load(var, address) => {
                let (access, value): (Access, Var) = (self.access(address, self.ty(*var)), self.define(*var));
                self.b.push(Stmt::Load(value, access));
            }
            loops::Stmt::Store(address, var) => {
                let access: Access = self.access(address, self.ty(*var));
                self.b.push(Stmt::Store(access, self.values[var]));
            }
            loops::Stmt::If(branch) => {
                let Raiser { b, surroundings, values, places } = self;
                let kind: Branch = if branch.counted { Branch::Program } else { Branch::Guard };
                let results: Vec<Var> = b.branch(values[&branch.cond], kind, |b, holds| {
                    let mut inner: Raiser =
                        Raiser { b, surroundings, values: std::mem::take(values), places: std::mem::take(places) };
                    let yields: Vec<Var> = inner.block(if holds { &branch.then } else { &branch.otherwise });
                    (*values, *places) = (inner.values, inner.places);
                    yields
                });
                self.values.extend(branch.results.iter().copied().zip(results));
            }
            loops::Stmt::Loop(repeated) => self.repeat(repeated),
            _ => {
                let mut copy: loops::Stmt = stmt.clone();
                copy.operands_mut().into_iter().for_each(|operand| *operand = self.values[operand]);
                copy.results_mut().into_iter().for_each(|result| *result = self.define(*result));
                self.b.push(Stmt::Other(copy));
            }
        }
    }

    fn expr(&mut self, var: Var, expr: &loops::Expr) -> Var {
        let args: Vec<Var> = self.values(&expr.operands());
        match *expr {
            loops::Expr::Const(value) => self.b.value(value),
            loops::Expr::Prim(prim, _) => self.b.prim(prim, &args),
            loops::Expr::Convert(_) => self.b.cast(args[0], self.ty(var)),
            loops::Expr::Select { .. } => self.b.select(args[0], args[1], args[2]),
            loops::Expr::Pointer(ref address, elem) => {
                let Access { array, flat, .. } = self.access(address, elem);
                let pointer: Var =
                    self.b.affine(Poly::atom(array).plus(&flat.scaled(elem.bytes() as i128)), POINTER, true);
                self.places.insert(var, (array, flat, elem.bytes()));
                pointer
            }
            loops::Expr::Table(_) => unreachable!("a table is passed on as it is"),
        }
    }

    fn repeat(&mut self, repeated: &loops::Loop) {
        let [lo, hi]: [Poly; 2] = [repeated.lo, repeated.hi].map(|bound| self.b.poly(self.values[&bound]));
        let step: i128 = repeated.step.into();
        let range: [Poly; 2] = match step {
            1 => [lo.clone(), hi],
            _ => [Poly::default(), self.b.combine(Prim::Div, &hi.minus(&lo).offset(step - 1), &Poly::number(step))],
        };
        let inits: Vec<Var> = repeated.carried.iter().map(|carried| self.values[&carried.init]).collect();
        let (index, vars): (Var, Vec<Var>) = self.b.enter_loop(&range[0], &range[1], inits.iter().copied());
        vars.iter().zip(&inits).for_each(|(&var, &init)| self.b.expect_like(var, init));
        let value: Var = if step == 1 { index } else { self.b.number(&Poly::atom(index).scaled(step).plus(&lo)) };
        self.values.extend(
            repeated.carried.iter().map(|it| it.var).zip(vars.iter().copied()).chain([(repeated.index, value)]),
        );
        let test: Option<Block> = repeated.test.as_ref().map(|test| {
            let goes_on: Vec<Var> = self.block(test);
            self.b.split_off(goes_on)
        });
        let nexts: Vec<Var> = self.block(&repeated.body);
        let vector = repeated.vector.or(repeated.is_filter.then_some(loops::Vector { unroll: 1 }));
        let marks: Marks =
            Marks { vector, independent: repeated.independent || !repeated.buckets.is_empty(), ..Marks::default() };
        let mut raised: Loop = self.b.close_loop(index, [&vars, &inits, &nexts], test, marks);
        raised.carried.iter_mut().zip(&repeated.carried).for_each(|(own, original)| own.reduction = original.reduction);
        let results: Vec<Var> = self.b.add(raised);
        results.iter().zip(&inits).for_each(|(&result, &init)| self.b.expect_like(result, init));
        self.values.extend(repeated.carried.iter().map(|carried| carried.result).zip(results));
    }
}
