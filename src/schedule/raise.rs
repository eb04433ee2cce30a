//! From a loop program back to nests: addresses become subscripts again.

use rustc_hash::FxHashMap;

use super::loops::{self, Address, POINTER, Procedure, Var};
use super::memory::Classes;
use crate::cover::Estimates;
use crate::ir::{Const, Param, Prim, Scalar, Site};
use crate::nest::{Access, Array, Block, Branch, Builder, Loop, Marks, Poly, Stmt};

struct Raiser<'a, 'b> {
    b: &'b mut Builder,
    procedure: &'a Procedure,
    classes: Classes,
    /// The name of each class that is an argument.
    names: FxHashMap<Var, &'a str>,
    values: FxHashMap<Var, Var>,
    /// For a pointer to an element: its array, its position, and the size of an element.
    places: FxHashMap<Var, (Var, Poly, usize)>,
}

/// A procedure's parameters and its closed body. `params` say what its words are, and `estimates` what they typically hold.
pub(super) fn raise(
    b: &mut Builder,
    procedure: &Procedure,
    params: &[Param],
    estimates: &Estimates,
) -> (Vec<Var>, Block) {
    let (classes, names, values, places) =
        (Classes::of(procedure), FxHashMap::default(), FxHashMap::default(), FxHashMap::default());
    let mut raiser: Raiser = Raiser { b, procedure, classes, names, values, places };
    let words: Vec<Var> = procedure.params.iter().map(|&word| raiser.define(word)).collect();
    let mut rest: &[Var] = &procedure.params;
    for (position, param) in params.iter().enumerate() {
        let Some([first, extents @ ..]) = rest.split_off(..1 + param.dims.len()) else { break };
        let typical =
            (0..extents.len()).map(|axis| estimates.extents.get(&(position, axis)).map(|&it| Const::index(it)));
        for (word, value) in extents.iter().zip(typical).chain([(first, estimates.values.get(&position).copied())]) {
            value.into_iter().for_each(|value| raiser.b.expect(raiser.values[word], value));
        }
        if !extents.is_empty() {
            raiser.names.entry(raiser.classes.class(*first)).or_insert(&param.name);
            raiser.declare(*first, param.elem);
        }
    }
    let yields: Vec<Var> = raiser.block(&procedure.body);
    (words, raiser.b.finish(yields))
}

impl Raiser<'_, '_> {
    fn ty(&self, var: Var) -> Scalar {
        self.procedure.types[var.0 as usize]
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
        let (own, name) =
            (self.values[&pointer], self.names.get(&self.classes.class(pointer)).copied().unwrap_or("a temporary"));
        if !self.b.is_array(own) {
            self.b.set_array(
                own,
                Array {
                    name: name.into(),
                    elem,
                    is_unaliased: false,
                    is_punned: true,
                    strides: Vec::new(),
                    table: None,
                },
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
                let Raiser { b, procedure, classes, names, values, places } = self;
                let kind: Branch = if branch.counted { Branch::Program } else { Branch::Guard };
                let results: Vec<Var> = b.branch(values[&branch.cond], kind, |b, holds| {
                    let taken = (
                        std::mem::take(classes),
                        std::mem::take(names),
                        std::mem::take(values),
                        std::mem::take(places),
                    );
                    let mut inner: Raiser =
                        Raiser { b, procedure, classes: taken.0, names: taken.1, values: taken.2, places: taken.3 };
                    let yields: Vec<Var> = inner.block(if holds { &branch.then } else { &branch.otherwise });
                    (*classes, *names, *values, *places) = (inner.classes, inner.names, inner.values, inner.places);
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
        let marks: Marks = Marks { vector, independent: repeated.independent, ..Marks::default() };
        let mut raised: Loop = self.b.close_loop(index, [&vars, &inits, &nexts], test, marks);
        raised.carried.iter_mut().zip(&repeated.carried).for_each(|(own, original)| own.reduction = original.reduction);
        let results: Vec<Var> = self.b.add(raised);
        results.iter().zip(&inits).for_each(|(&result, &init)| self.b.expect_like(result, init));
        self.values.extend(repeated.carried.iter().map(|carried| carried.result).zip(results));
    }
}
