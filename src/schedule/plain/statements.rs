//! Statements as loops: every load and store where it was written, on memory that may overlap.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::ir::plain::{self, Branch, Place, Plain};
use crate::ir::{Const, ELEMENT_LIMIT, Fault, Prim, Scalar, Site, Tensor};
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Address, Block, Carried, Expr, Loop, POINTER, Stmt, Var};

/// The most bytes of a local array that lies in the frame.
const SLOT_LIMIT: i64 = 512;

#[derive(Clone)]
pub(super) struct Buffer {
    pub pointer: Var,
    pub extents: Vec<Var>,
}

pub(super) struct Writer<'a> {
    pub code: Code,
    plain: &'a Plain,
    pub tables: Vec<Arc<Tensor>>,
    pub variables: Vec<Option<Var>>,
    pub buffers: Vec<Option<Buffer>>,
    /// The index that each counter is.
    wide: FxHashMap<Var, Var>,
    checks: bool,
}

impl<'a> Writer<'a> {
    pub fn new(code: Code, plain: &'a Plain, tables: Vec<Arc<Tensor>>, checks: bool) -> Writer<'a> {
        let (variables, buffers) = (vec![None; plain.variables.len()], vec![None; plain.arrays.len()]);
        Writer { code, plain, tables, variables, buffers, wide: FxHashMap::default(), checks }
    }

    /// Writes the function's body, and gives its result if it has one.
    pub fn run(&mut self) -> Vec<Var> {
        for (array, about) in self.plain.arrays.iter().enumerate() {
            if let Some(table) = &about.table {
                let words: Vec<Var> = self.literal(table);
                self.buffers[array] = Some(Buffer { pointer: words[0], extents: words[1..].to_vec() });
            }
        }
        self.block(&self.plain.body);
        self.values(self.plain.result.as_slice())
    }

    fn values(&mut self, variables: &[usize]) -> Vec<Var> {
        variables.iter().map(|&variable| self.expr(&plain::Expr::Variable(variable))).collect()
    }

    fn assign(&mut self, variables: &[usize], values: impl IntoIterator<Item = Var>) {
        variables.iter().zip(values).for_each(|(&variable, value)| self.variables[variable] = Some(value));
    }

    fn block(&mut self, stmts: &[plain::Stmt]) {
        for stmt in stmts {
            match stmt {
                plain::Stmt::Assign(variable, value) => self.variables[*variable] = Some(self.expr(value)),
                plain::Stmt::Store(place, value) => {
                    let (value, address) = (self.expr(value), self.address(place));
                    self.code.push(Stmt::Store(address, value));
                }
                plain::Stmt::If(branch) => self.branch(branch),
                plain::Stmt::Loop(repeated) => self.repeat(repeated),
                plain::Stmt::Scope(array, body) => self.scope(*array, body),
                plain::Stmt::Label(_) | plain::Stmt::Goto(_) => unreachable!("the front end removes jumps"),
            }
        }
    }

    /// A block that yields these variables, after which all others are as before it.
    fn inside(&mut self, stmts: &[plain::Stmt], yielded: &[usize]) -> Block {
        let mut before: Vec<(usize, Option<Var>)> = Vec::new();
        plain::Stmt::walk(stmts, &mut |stmt| {
            if let plain::Stmt::Assign(variable, _) = stmt {
                before.push((*variable, self.variables[*variable]));
            }
        });
        self.block(stmts);
        let yields: Vec<Var> = self.values(yielded);
        before.into_iter().for_each(|(variable, value)| self.variables[variable] = value);
        self.code.close(yields)
    }

    fn branch(&mut self, branch: &Branch) {
        let test: Var = self.expr(&branch.test);
        if let Some(known) = self.code.constant(test) {
            return self.block(&branch.arms[usize::from(!known.is_true())]);
        }
        let [then, otherwise]: [Block; 2] = branch.arms.each_ref().map(|arm| {
            self.code.enter(Scope::Arm(None));
            self.inside(arm, &branch.results)
        });
        let results: Vec<Var> = self.code.branch(test, then, otherwise, true);
        self.assign(&branch.results, results);
    }

    /// The counter, its bound and whether that is included, if a loop is `for (; i < n; i++)` with an `n` that it leaves alone.
    fn counter<'l>(&self, repeated: &'l plain::Loop) -> Option<(usize, &'l plain::Expr, bool)> {
        let plain::Expr::Prim(prim @ (Prim::Lt | Prim::Le), sides, _) = &repeated.test else { return None };
        let (&plain::Expr::Variable(counter), (last, others)) = (&sides[0], repeated.body.split_last()?) else {
            return None;
        };
        let ty: Scalar = self.ty(&sides[0]);
        let next: plain::Expr = plain::Expr::prim(Prim::Add, [sides[0].clone(), plain::Expr::int(ty, 1)]);
        let mut is_even: bool =
            matches!(last, plain::Stmt::Assign(target, value) if *target == counter && *value == next);
        plain::Stmt::walk(others, &mut |stmt| {
            is_even &= !matches!(stmt, plain::Stmt::Assign(target, _) if *target == counter)
        });
        let moves: bool = sides[1].any(&mut |part| match part {
            plain::Expr::Variable(variable) => repeated.carried.contains(variable),
            _ => matches!(part, plain::Expr::Load(_)),
        });
        (is_even && !moves && (ty == Scalar::I32 || (ty, *prim) == (Scalar::I64, Prim::Lt))).then_some((
            counter,
            &sides[1],
            *prim == Prim::Le,
        ))
    }

    fn repeat(&mut self, repeated: &plain::Loop) {
        let (counter, end) = (self.counter(repeated), self.code.number(i64::MAX));
        let mut range: Range = self.code.below(end);
        if let Some((counter, bound, is_included)) = counter {
            let [lo, hi] = [&plain::Expr::Variable(counter), bound]
                .map(|bound| self.expr(bound))
                .map(|bound| self.convert(bound, Scalar::I64));
            range = Range { lo, hi: self.code.with(Prim::Add, hi, i64::from(is_included)), step: 1 };
        }
        let counter: Option<(usize, Scalar)> = counter.map(|(counter, ..)| (counter, self.plain.variables[counter].ty));
        let variables: Vec<usize> =
            repeated.carried.iter().copied().filter(|&variable| counter.is_none_or(|own| own.0 != variable)).collect();
        let first: Vec<Var> = self.values(&variables);
        // Positions are checked where they are used, so that the first one out of range is the one reported.
        let index: Var = self.code.enter_loop(range, false);
        let vars: Vec<Var> = first.iter().map(|&init| self.code.fresh(self.code.ty(init))).collect();
        self.assign(&variables, vars.iter().copied());
        let mut test: Option<Block> = None;
        if let Some((counter, ty)) = counter {
            let narrow: Var = self.convert(index, ty);
            self.variables[counter] = Some(narrow);
            self.wide.insert(narrow, index);
        } else {
            let goes_on: Var = self.expr(&repeated.test);
            test = Some(self.code.split_off(vec![goes_on]));
        }
        let body: Block = self.inside(&repeated.body, &variables);
        let carry = |(var, init): (Var, Var)| Carried {
            var,
            init,
            result: self.code.fresh(self.code.ty(init)),
            reduction: None,
        };
        let carried: Vec<Carried> = vars.into_iter().zip(first).map(carry).collect();
        self.assign(&variables, carried.iter().map(|carried| carried.result));
        self.code.push(Stmt::Loop(Box::new(Loop { carried, test, ..Loop::plain(index, range, body) })));
        if let Some((counter, ty)) = counter {
            let last: Var = self.code.prim(Prim::Max, &[range.lo, range.hi]);
            self.variables[counter] = Some(self.convert(last, ty));
        }
    }

    /// Allocates as `malloc` does: the pointer is 0 for a size that cannot be had, as a negative one cannot.
    fn request<'e>(&mut self, elem: Scalar, stated: impl Iterator<Item = &'e plain::Expr>) -> Buffer {
        let extents: Vec<Var> = stated.map(|extent| self.position(extent)).collect();
        let (mut count, limit) = (self.code.number(1), self.code.number(ELEMENT_LIMIT));
        for &extent in &extents {
            let [a, b, most] = [count, extent, limit].map(|var| self.code.cast(var, Scalar::U64));
            let (fits, product) = (self.code.is_product_below(a, b, most), self.code.prim(Prim::Mul, &[count, extent]));
            count = self.code.select(fits, product, limit);
        }
        let pointer: Var = self.code.fresh(POINTER);
        self.code.push(Stmt::Alloc { pointer, elem, count, site: Site::default(), or_null: true });
        Buffer { pointer, extents }
    }

    /// Whether all the memory can be had that the source asks for and tests, as the lifted terms take for granted.
    pub fn can_allocate(&mut self) -> Var {
        let plain: &Plain = self.plain;
        if plain.requests.values().any(Option::is_none) {
            return self.code.truth(false);
        }
        let mut ask = |(&array, extents): (&usize, &Option<Vec<plain::Expr>>)| {
            self.request(plain.arrays[array].elem, extents.iter().flatten()).pointer
        };
        let pointers: Vec<Var> = plain.requests.iter().map(&mut ask).collect();
        let granted: Vec<Var> = pointers.iter().map(|&pointer| self.is_granted(pointer)).collect();
        pointers.into_iter().rev().for_each(|pointer| self.code.push(Stmt::Free(pointer)));
        self.code.all(&granted)
    }

    fn is_granted(&mut self, pointer: Var) -> Var {
        let null: Var = self.code.null();
        self.code.prim(Prim::Ne, &[pointer, null])
    }

    fn scope(&mut self, array: usize, body: &[plain::Stmt]) {
        let (about, mut extents) = (&self.plain.arrays[array], Vec::new());
        if self.plain.requests.contains_key(&array) {
            let buffer: Buffer = self.request(about.elem, about.extents.iter().flatten());
            let pointer: Var = self.buffers[array].insert(buffer).pointer;
            self.block(body);
            return self.code.push(Stmt::Free(pointer));
        }
        let (mut count, limit) = (self.code.number(1), self.code.number(ELEMENT_LIMIT));
        for extent in about.extents.iter().flatten() {
            let extent: Var = self.position(extent);
            let extent: Var = self.code.with(Prim::Max, extent, 0);
            let [a, b, limit] = [count, extent, limit].map(|var| self.code.cast(var, Scalar::U64));
            let fits: Var = self.code.is_product_below(a, b, limit);
            self.code.check(fits, Fault::Memory, Site::default(), Vec::new());
            count = self.code.prim(Prim::Mul, &[count, extent]);
            extents.push(extent);
        }
        let pointer: Var = self.code.fresh(POINTER);
        let bytes: Option<i64> = self.code.int(count).and_then(|count| count.checked_mul(about.elem.bytes() as i64));
        let words: Option<u32> =
            bytes.filter(|bytes| (1..=SLOT_LIMIT).contains(bytes)).map(|bytes| (bytes as u32).div_ceil(8));
        self.code.push(match words {
            Some(words) => Stmt::Slot(pointer, words),
            None => Stmt::Alloc { pointer, elem: about.elem, count, site: Site::default(), or_null: false },
        });
        self.buffers[array] = Some(Buffer { pointer, extents });
        self.block(body);
        words.is_none().then(|| self.code.push(Stmt::Free(pointer)));
    }

    fn address(&mut self, place: &Place) -> Address {
        let Buffer { pointer, extents } = self.buffers[place.array].clone().expect("the array lives here");
        if self.checks && self.plain.requests.contains_key(&place.array) {
            let is_granted: Var = self.is_granted(pointer);
            self.code.check(is_granted, Fault::Memory, place.site, Vec::new());
        }
        let (mut flat, mut count): (Var, Var) = (self.code.number(0), self.code.number(1));
        for (position, extent) in place.at.iter().zip(extents) {
            let position: Var = self.position(position);
            if !place.is_loose {
                self.check(position, extent, place.site);
            }
            let start: Var = self.code.prim(Prim::Mul, &[flat, extent]);
            (flat, count) =
                (self.code.prim(Prim::Add, &[start, position]), self.code.prim(Prim::Mul, &[count, extent]));
        }
        if place.is_loose {
            self.check(flat, count, place.site);
        }
        self.code.address(pointer, flat, self.plain.arrays[place.array].elem)
    }

    fn check(&mut self, position: Var, extent: Var, site: Site) {
        if self.checks {
            let range: Range = self.code.below(extent);
            self.code.check_range(position, range, site);
        }
    }

    fn ty(&self, expr: &plain::Expr) -> Scalar {
        match expr {
            plain::Expr::Const(value) => value.ty,
            plain::Expr::Variable(variable) => self.plain.variables[*variable].ty,
            plain::Expr::Load(place) => self.plain.arrays[place.array].elem,
            plain::Expr::Prim(prim, ..) if prim.compares() => Scalar::Bool,
            plain::Expr::Prim(_, args, _) => self.ty(&args[0]),
            plain::Expr::Convert(to, _) => *to,
            plain::Expr::If(parts) => self.ty(&parts[1]),
            plain::Expr::Address(_) => Scalar::I64,
        }
    }

    /// An integer as an `i64`. Signed sums and products are made in 64 bits, so that their parts can leave the loop.
    fn position(&mut self, expr: &plain::Expr) -> Var {
        let is_signed = |expr: &plain::Expr| matches!(self.ty(expr), Scalar::I32 | Scalar::I64);
        match expr {
            plain::Expr::Convert(Scalar::I64, x) if is_signed(x) => self.position(x),
            plain::Expr::Prim(prim @ (Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg), args, _) if is_signed(expr) => {
                let args: Vec<Var> = args.iter().map(|arg| self.position(arg)).collect();
                self.code.prim(*prim, &args)
            }
            _ => {
                let value: Var = self.expr(expr);
                self.convert(value, Scalar::I64)
            }
        }
    }

    fn convert(&mut self, value: Var, to: Scalar) -> Var {
        let value: Var = self.wide.get(&value).copied().filter(|_| to == Scalar::I64).unwrap_or(value);
        if self.code.ty(value) == to { value } else { self.code.cast(value, to) }
    }

    fn expr(&mut self, expr: &plain::Expr) -> Var {
        match expr {
            plain::Expr::Const(value) => self.code.value(*value),
            plain::Expr::Variable(variable) => {
                self.variables[*variable].unwrap_or_else(|| self.code.value(Const::int(self.ty(expr), 0)))
            }
            plain::Expr::Load(place) => {
                let (address, value) = (self.address(place), self.code.fresh(self.ty(expr)));
                self.code.push(Stmt::Load(value, address));
                value
            }
            plain::Expr::Prim(prim, args, site) => {
                let args: Vec<Var> = args.iter().map(|arg| self.expr(arg)).collect();
                let ty: Scalar = self.code.ty(args[0]);
                if self.checks && matches!(prim, Prim::Div | Prim::Rem) && ty.is_int() {
                    let zero: Var = self.code.value(Const::int(ty, 0));
                    let holds: Var = self.code.prim(Prim::Ne, &[args[1], zero]);
                    self.code.check(holds, Fault::Zero, *site, Vec::new());
                }
                if ty == Scalar::Bool { self.code.prim(*prim, &args) } else { self.code.compute(*prim, &args) }
            }
            plain::Expr::Convert(to, x) => {
                let value: Var = self.expr(x);
                self.convert(value, *to)
            }
            plain::Expr::If(parts) => self.choose(parts),
            plain::Expr::Address(array) => {
                let buffer: Option<&Buffer> =
                    array.constant().and_then(|array| self.buffers[array.bits as usize].as_ref());
                self.code.cast(buffer.expect("the array lives here").pointer, Scalar::I64)
            }
        }
    }

    fn choose(&mut self, [test, arms @ ..]: &[plain::Expr; 3]) -> Var {
        let cond: Var = self.expr(test);
        if let Some(known) = self.code.constant(cond) {
            return self.expr(&arms[usize::from(!known.is_true())]);
        }
        if arms.iter().all(|arm| matches!(arm, plain::Expr::Const(_) | plain::Expr::Variable(_))) {
            let [a, b] = arms.each_ref().map(|arm| self.expr(arm));
            return self.code.define(Expr::Select { cond, a, b, counted: true }, self.code.ty(a), false);
        }
        let [then, otherwise]: [Block; 2] = arms.each_ref().map(|arm| {
            self.code.enter(Scope::Arm(None));
            let value: Var = self.expr(arm);
            self.code.close(vec![value])
        });
        self.code.branch(cond, then, otherwise, true)[0]
    }
}
