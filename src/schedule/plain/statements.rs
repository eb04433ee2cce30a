//! Statements as nests: every load and store where it was written, on memory that may overlap.

use crate::ir::plain::{self, Input, Place, Plain, Region};
use crate::ir::{Const, ELEMENT_LIMIT, Fault, Prim, Scalar, Site};
use crate::nest::{Access, Array, Block, Branch, Builder, ENDLESS, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::{self, Var};

/// The most bytes of a local array that lies in the frame.
const SLOT_LIMIT: i128 = 16 << 10;

#[derive(Clone)]
pub(super) struct Buffer {
    pub pointer: Var,
    pub extents: Vec<Poly>,
}

pub(super) struct Writer<'a> {
    pub b: &'a mut Builder,
    plain: &'a Plain,
    pub variables: Vec<Option<Var>>,
    pub buffers: Vec<Option<Buffer>>,
    checks: bool,
    /// The statements that stand as a call of the procedure at their position here.
    pub regions: &'a [&'a Region],
}

/// The operands of a chain of `&&`.
fn conjuncts(expr: &plain::Expr) -> Vec<&plain::Expr> {
    match expr {
        plain::Expr::If(parts) if parts[2].constant() == Some(Const::bool(false)) => {
            parts[..2].iter().flat_map(conjuncts).collect()
        }
        _ => vec![expr],
    }
}

impl<'a> Writer<'a> {
    pub fn new(b: &'a mut Builder, plain: &'a Plain, checks: bool) -> Writer<'a> {
        let (variables, buffers) = (vec![None; plain.variables.len()], vec![None; plain.arrays.len()]);
        Writer { b, plain, variables, buffers, checks, regions: &[] }
    }

    /// Makes the pointer to an array of these extents.
    pub fn declare(&mut self, array: usize, extents: Vec<Poly>, is_unaliased: bool) -> Var {
        let plain::Array { name, elem, table, .. } = &self.plain.arrays[array];
        let lengths = extents[1..].iter().rev().map_while(Poly::as_number);
        let product = |stride: &mut i128, length: i128| {
            *stride = length.checked_mul(*stride)?;
            Some(*stride)
        };
        let strides: Vec<i128> = lengths.scan(1, product).collect();
        let (name, is_punned) = (name.as_str().into(), self.plain.aliases_across_types);
        let pointer: Var =
            self.b.fresh_array(Array { name, elem: *elem, is_unaliased, is_punned, strides, table: table.clone() });
        self.buffers[array] = Some(Buffer { pointer, extents });
        pointer
    }

    /// Writes the function's body, and gives its result if it has one.
    pub fn run(&mut self) -> Vec<Var> {
        self.block(&self.plain.body);
        self.values(self.plain.result.as_slice())
    }

    fn values(&mut self, variables: &[usize]) -> Vec<Var> {
        variables.iter().map(|&variable| self.expr(&plain::Expr::Variable(variable))).collect()
    }

    fn assign(&mut self, variables: &[usize], values: impl IntoIterator<Item = Var>) {
        variables.iter().zip(values).for_each(|(&variable, value)| self.variables[variable] = Some(value));
    }

    fn call(&mut self, position: usize) {
        let Region { inputs, result, .. } = self.regions[position];
        let mut word = |input: &Input| match *input {
            Input::Variable(variable) => self.expr(&plain::Expr::Variable(variable)),
            Input::Array(array) => self.buffers[array].as_ref().expect("the array lives here").pointer,
        };
        let args: Vec<Var> = inputs.iter().map(&mut word).collect();
        let results: Vec<Var> =
            result.iter().map(|&variable| self.b.fresh(self.plain.variables[variable].ty)).collect();
        self.assign(result.as_slice(), results.iter().copied());
        self.other(loops::Stmt::Call { procedure: position as u32, args, results, site: Site::default() });
    }

    fn block(&mut self, mut stmts: &[plain::Stmt]) {
        while let Some(stmt) = stmts.first() {
            if let Some(position) = self.regions.iter().position(|region| region.first == stmts.as_ptr() as usize) {
                self.call(position);
                stmts = &stmts[self.regions[position].count..];
                continue;
            }
            stmts = &stmts[1..];
            match stmt {
                plain::Stmt::Assign(variable, value) => self.variables[*variable] = Some(self.expr(value)),
                plain::Stmt::Store(place, value) => {
                    let (value, access) = (self.expr(value), self.access(place));
                    self.b.store(access, value);
                }
                plain::Stmt::If(branch) => {
                    let test: Var = self.expr(&branch.test);
                    let results: Vec<Var> =
                        self.either(test, |this, arm| this.inside(&branch.arms[arm], &branch.results));
                    self.assign(&branch.results, results);
                }
                plain::Stmt::Loop(repeated) => self.repeat(repeated),
                plain::Stmt::Scope(array, body) => {
                    let freed: Option<Var> = self.allocate(*array);
                    self.block(body);
                    freed.into_iter().for_each(|pointer| self.other(loops::Stmt::Free(pointer)));
                }
                plain::Stmt::Label(_) | plain::Stmt::Goto(_) => unreachable!("the front end removes jumps"),
            }
        }
    }

    /// Writes a branch, whose arms `arm` writes by their positions.
    fn either(&mut self, test: Var, mut arm: impl FnMut(&mut Writer, usize) -> Vec<Var>) -> Vec<Var> {
        let Writer { b, plain, variables, buffers, checks, regions } = self;
        b.branch(test, Branch::Program, |b, holds| {
            let (own, arrays) = (std::mem::take(variables), std::mem::take(buffers));
            let mut inner: Writer = Writer { b, plain, variables: own, buffers: arrays, checks: *checks, regions };
            let yields: Vec<Var> = arm(&mut inner, usize::from(!holds));
            (*variables, *buffers) = (inner.variables, inner.buffers);
            yields
        })
    }

    /// Writes statements and gives the values of some variables, after which all are as they were before.
    fn inside(&mut self, stmts: &[plain::Stmt], yielded: &[usize]) -> Vec<Var> {
        let mut before: Vec<(usize, Option<Var>)> = Vec::new();
        plain::Stmt::walk(stmts, &mut |stmt| {
            if let plain::Stmt::Assign(variable, _) = stmt {
                before.push((*variable, self.variables[*variable]));
            }
        });
        self.block(stmts);
        let yields: Vec<Var> = self.values(yielded);
        before.into_iter().for_each(|(variable, value)| self.variables[variable] = value);
        yields
    }

    fn repeat(&mut self, repeated: &plain::Loop) {
        let inits: Vec<Var> = self.values(&repeated.carried);
        let (index, vars) = self.b.enter_loop(&Poly::default(), &Poly::number(ENDLESS), inits.iter().copied());
        repeated
            .carried
            .iter()
            .zip(&vars)
            .for_each(|(&variable, &var)| self.b.set_name(var, &self.plain.variables[variable].name));
        self.assign(&repeated.carried, vars.iter().copied());
        let goes_on: Var = self.expr(&repeated.test);
        let test: Block = self.b.split_off(vec![goes_on]);
        let nexts: Vec<Var> = self.inside(&repeated.body, &repeated.carried);
        let marks: Marks = Marks { location: Some(repeated.location.clone()), ..Marks::default() };
        let written: Loop = self.b.close_loop(index, [&vars, &inits, &nexts], Some(test), marks);
        let results: Vec<Var> = self.b.add(written);
        self.assign(&repeated.carried, results);
    }

    fn other(&mut self, stmt: loops::Stmt) {
        self.b.push(Stmt::Other(stmt));
    }

    fn check(&mut self, holds: Var, fault: Fault, site: Site, shown: Vec<Var>) {
        if self.b.truth_of(holds) != Some(true) {
            self.other(loops::Stmt::Check { holds, fault, site, shown });
        }
    }

    /// The product of some extents, or the limit on elements if it is that or more or an extent is negative.
    fn count(&mut self, extents: &[Poly]) -> Var {
        let (b, limit) = (&mut *self.b, Const::int(Scalar::U64, ELEMENT_LIMIT.into()));
        let (limit, zero, one): (Var, Var, Var) =
            (b.value(limit), b.zero(Scalar::U64), b.value(Const::int(Scalar::U64, 1)));
        let count: Var = extents.iter().fold(one, |count, extent| {
            let sides: [Var; 2] = [count, b.affine(extent.clone(), Scalar::U64, true)];
            let [high, low]: [Var; 2] = [Prim::MulHigh, Prim::Mul].map(|prim| b.prim(prim, &sides));
            let (fits, capped): (Var, Var) = (b.prim(Prim::Eq, &[high, zero]), b.prim(Prim::Min, &[low, limit]));
            b.select(fits, capped, limit)
        });
        b.cast(count, Scalar::I64)
    }

    /// Makes room for a local array, and gives the pointer if that must be freed.
    fn allocate(&mut self, array: usize) -> Option<Var> {
        let (about, or_null): (&plain::Array, bool) =
            (&self.plain.arrays[array], self.plain.requests.contains_key(&array));
        let mut extents: Vec<Poly> = about.extents.iter().flatten().map(|extent| self.position(extent)).collect();
        if !or_null {
            extents.iter_mut().for_each(|extent| *extent = self.b.max(extent, &Poly::default()));
        }
        let count: Var = self.count(&extents);
        let bytes: Option<i128> = self.b.constant(count).map(|count| count.as_int() * about.elem.bytes() as i128);
        let words: Option<u32> =
            bytes.filter(|bytes| (1..=SLOT_LIMIT).contains(bytes) && !or_null).map(|bytes| (bytes as u32).div_ceil(8));
        if !or_null {
            let fits: Var = self.b.is_less(&self.b.poly(count), &Poly::number(ELEMENT_LIMIT.into()));
            self.check(fits, Fault::Memory, Site::default(), Vec::new());
        }
        let pointer: Var = self.declare(array, extents, true);
        self.other(match words {
            Some(words) => loops::Stmt::Slot(pointer, words),
            None => loops::Stmt::Alloc { pointer, elem: about.elem, count, site: Site::default(), or_null },
        });
        words.is_none().then_some(pointer)
    }

    /// Whether all the memory can be had that the source asks for and tests, as the lifted terms take for granted.
    pub fn can_allocate(&mut self) -> Var {
        if self.plain.requests.values().any(Option::is_none) {
            return self.b.truth(false);
        }
        let mut pointers: Vec<Var> = Vec::new();
        for (&array, extents) in &self.plain.requests {
            let extents: Vec<Poly> = extents.iter().flatten().map(|extent| self.position(extent)).collect();
            let (count, elem): (Var, Scalar) = (self.count(&extents), self.plain.arrays[array].elem);
            let pointer: Var = self.b.fresh(loops::POINTER);
            self.other(loops::Stmt::Alloc { pointer, elem, count, site: Site::default(), or_null: true });
            pointers.push(pointer);
        }
        let granted: Vec<Var> = pointers.iter().map(|&pointer| self.is_granted(pointer)).collect();
        pointers.into_iter().rev().for_each(|pointer| self.other(loops::Stmt::Free(pointer)));
        self.b.all(&granted)
    }

    fn is_granted(&mut self, pointer: Var) -> Var {
        let null: Var = self.b.zero(loops::POINTER);
        self.b.prim(Prim::Ne, &[pointer, null])
    }

    fn access(&mut self, place: &Place) -> Access {
        let Buffer { pointer, extents } = self.buffers[place.array].clone().expect("the array lives here");
        if self.checks && self.plain.requests.contains_key(&place.array) {
            let is_granted: Var = self.is_granted(pointer);
            self.check(is_granted, Fault::Memory, place.site, Vec::new());
        }
        let (mut flat, mut count): (Poly, Poly) = (Poly::default(), Poly::number(1));
        for (position, extent) in place.at.iter().zip(extents) {
            let position: Poly = self.position(position);
            if !place.is_loose {
                self.check_range(&position, &extent, place.site);
            }
            (flat, count) = (flat.times(&extent).plus(&position).wrapped(64), count.times(&extent).wrapped(64));
        }
        if place.is_loose {
            self.check_range(&flat, &count, place.site);
        }
        Access { array: pointer, flat, axes: Vec::new(), site: place.site }
    }

    fn check_range(&mut self, position: &Poly, extent: &Poly, site: Site) {
        if self.checks {
            let [at, zero, end]: [Var; 3] = [position, &Poly::default(), extent].map(|it| self.b.number(it));
            let sides: [Var; 2] = [self.b.prim(Prim::Ge, &[at, zero]), self.b.prim(Prim::Lt, &[at, end])];
            let holds: Var = self.b.all(&sides);
            self.check(holds, Fault::Range, site, vec![at, zero, end]);
        }
    }

    /// An integer as a polynomial. Signed sums and products are so made in 64 bits.
    pub fn position(&mut self, expr: &plain::Expr) -> Poly {
        let value: Var = self.expr(expr);
        let value: Var = self.b.cast(value, Scalar::I64);
        self.b.poly(value)
    }

    /// `a && (b && c)`, in which each test is inside those before it and so finds what they have loaded.
    fn all(&mut self, tests: &[&plain::Expr]) -> Var {
        let first: Var = self.expr(tests[0]);
        let rest =
            |this: &mut Writer, arm: usize| vec![if arm == 0 { this.all(&tests[1..]) } else { this.b.truth(false) }];
        if tests.len() == 1 { first } else { self.either(first, rest)[0] }
    }

    fn expr(&mut self, expr: &plain::Expr) -> Var {
        match expr {
            plain::Expr::Const(value) => self.b.value(*value),
            plain::Expr::Variable(at) => {
                self.variables[*at].unwrap_or_else(|| self.b.zero(self.plain.variables[*at].ty))
            }
            plain::Expr::Load(place) => {
                let access: Access = self.access(place);
                self.b.load(access)
            }
            plain::Expr::Prim(prim, args, site) => {
                let args: Vec<Var> = args.iter().map(|arg| self.expr(arg)).collect();
                let ty: Scalar = self.b.ty(args[0]);
                if self.checks && matches!(prim, Prim::Div | Prim::Rem) && ty.is_int() {
                    let zero: Var = self.b.zero(ty);
                    let holds: Var = self.b.prim(Prim::Ne, &[args[1], zero]);
                    self.check(holds, Fault::Zero, *site, Vec::new());
                }
                self.b.prim(*prim, &args)
            }
            plain::Expr::Convert(to, x) => {
                let value: Var = self.expr(x);
                self.b.cast(value, *to)
            }
            plain::Expr::If(_) if conjuncts(expr).len() > 2 => self.all(&conjuncts(expr)),
            plain::Expr::If(parts) => {
                let test: Var = self.expr(&parts[0]);
                self.either(test, |this, arm| vec![this.expr(&parts[1 + arm])])[0]
            }
            plain::Expr::Address(array) => {
                let buffer: Option<&Buffer> =
                    array.constant().and_then(|array| self.buffers[array.bits as usize].as_ref());
                self.b.cast(buffer.expect("the array lives here").pointer, Scalar::I64)
            }
        }
    }
}
