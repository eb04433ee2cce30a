//! Builds the terms of one function, folding what is known at compile time.
//!
//! `i64` sums are kept in one canonical form, so equal extents are usually the same term. Facts about their values
//! hold from where they are learned to the end of the enclosing scope. They decide comparisons, never the safety of a
//! `Get`.

mod facts;
mod scalar;
mod sums;

use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::affine::{Interval, Poly};
use crate::ir::typing::{self, Known};
use crate::ir::{Const, Dag, Function, Id, Node, Op, Output, Prim, Scalar, Site, Tensor, Type, convert};
use facts::Facts;
pub(super) use facts::widened;
pub(super) use scalar::Num;

/// A sum of multiples of terms that are no sums.
type Linear = Poly<Id>;

/// The values of an extent, which is an `int`.
pub(super) const EXTENT: Interval = Interval { lo: 0, ..Interval::I32 };

#[derive(Default)]
pub(super) struct Terms {
    pub function: Function,
    /// The form of each canonical sum.
    sums: FxHashMap<Id, Linear>,
    facts: Facts,
    traits: Vec<Traits>,
    /// The items of each array that is written out, and the reverse.
    items: FxHashMap<Id, Rc<[Id]>>,
    written: FxHashMap<Rc<[Id]>, Id>,
}

/// What an integer is computed from. A later kind absorbs an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    /// Literals and parameters.
    Given,
    /// Also indices and extents.
    Index,
    /// Anything else.
    Data,
}

#[derive(Clone, Copy)]
struct Traits {
    /// It takes a few instructions and cannot fail.
    cheap: bool,
    /// It can raise a floating-point exception.
    raises: bool,
    origin: Origin,
    /// One past the position of the latest loop or call in it.
    latest_loop: usize,
}

impl Deref for Terms {
    type Target = Dag;

    fn deref(&self) -> &Dag {
        &self.function.dag
    }
}

impl DerefMut for Terms {
    fn deref_mut(&mut self) -> &mut Dag {
        &mut self.function.dag
    }
}

impl Terms {
    pub fn new(name: &str) -> Terms {
        Terms { function: Function::new(name), ..Terms::default() }
    }

    /// The function. It is copied only if most of its terms are unused.
    pub fn finish(self) -> Function {
        let is_sparse: bool = 2 * self.reachable(self.function.roots()).len() < self.len();
        if is_sparse { self.extract(self.function.outputs.clone()) } else { self.function }
    }

    /// A function with these outputs, and none of the terms and tables that they do not reach.
    pub fn extract(&self, mut outputs: Vec<Output>) -> Function {
        let Function { name, params, dag, tables, .. } = &self.function;
        let mut function: Function = Function { params: params.clone(), ..Function::new(name) };
        let mut copies: FxHashMap<Id, Id> = FxHashMap::default();
        for id in dag.reachable(outputs.iter().map(|output| output.term)) {
            let Node { op, args, site } = dag[id].with(dag[id].args.iter().map(|arg| copies[arg]));
            let op: Op = match op {
                Op::Index(_) => function.dag.fresh_index(),
                Op::Table(position, ty) => {
                    function.tables.push(tables[position as usize].clone());
                    Op::Table(function.tables.len() as u32 - 1, ty)
                }
                _ => op,
            };
            copies.insert(id, function.dag.add_at(op, &args, site));
        }
        outputs.iter_mut().for_each(|output| output.term = copies[&output.term]);
        Function { outputs, ..function }
    }

    fn traits(&mut self, term: Id) -> Traits {
        for id in (self.traits.len()..=usize::from(term)).map(Id::from) {
            let node: &Node = &self.function.dag[id];
            let operands = || node.args.iter().map(|&arg| self.traits[usize::from(arg)]);
            let all_cheap: bool = operands().all(|operand| operand.cheap);
            let inherited: Origin = operands().map(|operand| operand.origin).max().unwrap_or(Origin::Given);
            let (cheap, origin): (bool, Origin) = match node.op {
                Op::Index(_) => (true, Origin::Index),
                Op::Extent(_) => (all_cheap, Origin::Index),
                Op::Carried(_) => (true, Origin::Data),
                Op::Const(_) | Op::Param(..) | Op::Convert(_) | Op::If | Op::Field(_) => (all_cheap, inherited),
                Op::Shaped => (all_cheap, self.traits[usize::from(node.args[0])].origin),
                Op::Get if self.int(node.args[1]).is_some() => (all_cheap, inherited),
                Op::Prim(prim) => {
                    (all_cheap && !prim.is_libm() && !typing::can_fail(node, &self.function.dag), inherited)
                }
                _ => (false, Origin::Data),
            };
            let loops: bool = node.op.binder().is_some() || matches!(node.op, Op::Call(..));
            let inner: usize = operands().map(|operand| operand.latest_loop).max().unwrap_or(0);
            let raises: bool = operands().any(|operand| operand.raises)
                || node.op.raises(node.args.iter().map(|&arg| self.function.dag.ty(arg)));
            self.traits.push(Traits {
                cheap,
                raises,
                origin,
                latest_loop: if loops { usize::from(id) + 1 } else { inner },
            });
        }
        self.traits[usize::from(term)]
    }

    /// Whether evaluating the term where the program would not is harmless.
    pub fn is_cheap(&mut self, term: Id) -> bool {
        self.traits(term).cheap
    }

    /// Whether the term can raise a floating-point exception, so that only a rule may speculate it.
    pub fn raises(&mut self, term: Id) -> bool {
        self.traits(term).raises
    }

    /// Whether the term holds a loop or a call that was added after the dag had this length.
    pub fn loops_since(&mut self, term: Id, length: usize) -> bool {
        self.traits(term).latest_loop > length
    }

    pub fn boolean(&mut self, value: bool) -> Id {
        self.value(Const::bool(value))
    }

    pub fn truth(&self, test: Id) -> Option<bool> {
        self.constant(test).map(Const::is_true)
    }

    /// An operator on well-typed operands.
    pub fn apply(&mut self, prim: Prim, args: &[Id], site: Site) -> Id {
        let constants: Option<SmallVec<[Const; 3]>> = args.iter().map(|&arg| self.constant(arg)).collect();
        if let Some(value) = constants.and_then(|constants| prim.apply(&constants)) {
            return self.value(value);
        }
        if let (Prim::And | Prim::Or, &[a, b], Type::BOOL) = (prim, args, self.ty(args[0])) {
            let neutral: bool = prim == Prim::And;
            if a == b || self.truth(b) == Some(neutral) || self.truth(a) == Some(!neutral) {
                return a;
            } else if self.truth(a).or(self.truth(b)).is_some() {
                return b;
            }
        }
        self.add_at(Op::Prim(prim), args, site)
    }

    pub fn both(&mut self, a: Id, b: Id) -> Id {
        self.apply(Prim::And, &[a, b], Site::default())
    }

    pub fn either(&mut self, a: Id, b: Id) -> Id {
        self.apply(Prim::Or, &[a, b], Site::default())
    }

    /// The operands of `a & b` or of `a && b`.
    pub fn conjuncts(&self, test: Id) -> Option<[Id; 2]> {
        match (self[test].op, &self[test].args[..]) {
            (Op::Prim(Prim::And), &[a, b]) => Some([a, b]),
            (Op::If, &[a, b, otherwise]) if self.truth(otherwise) == Some(false) => Some([a, b]),
            _ => None,
        }
    }

    pub fn cast(&mut self, term: Id, to: Scalar) -> Id {
        match self.constant(term) {
            Some(value) => self.value(convert(value, to)),
            None => self.convert(term, to),
        }
    }

    pub fn choose(&mut self, test: Id, a: Id, b: Id) -> Id {
        match self.truth(test) {
            Some(false) => b,
            None if a != b => self.add(Op::If, &[test, a, b]),
            _ => a,
        }
    }

    /// The one term, or a tuple of them all.
    pub fn pack(&mut self, fields: &[Id]) -> Id {
        if let [only] = fields { *only } else { self.add(Op::Tuple, fields) }
    }

    /// The `count` fields of what [`Terms::pack`] gave.
    pub fn unpack(&mut self, packed: Id, count: usize) -> Vec<Id> {
        (0..count).map(|k| if count == 1 { packed } else { self.add(Op::Field(k as u32), &[packed]) }).collect()
    }

    /// A new index. The step is positive.
    pub fn index(&mut self, lo: Id, hi: Id, step: i64, within: Interval) -> Id {
        let (op, step) = (self.fresh_index(), self.number(step));
        let index: Id = self.add(op, &[lo, hi, step]);
        self.restrict(index, within.meet(Interval { lo: self.interval(lo).lo, hi: self.interval(hi).hi - 1 }));
        index
    }

    /// A new index over a whole axis.
    pub fn axis(&mut self, extent: Id) -> Id {
        let zero: Id = self.number(0);
        self.index(zero, extent, 1, Interval { hi: EXTENT.hi - 1, ..EXTENT })
    }

    /// Whether `at` is a position of an axis of this extent by its very form.
    pub fn is_position(&self, at: Id, extent: Id) -> bool {
        match self.range(at) {
            Some([lo, hi, step]) => self.int(lo) == Some(0) && hi == extent && self.int(step) == Some(1),
            None => self.int(at).zip(self.int(extent)).is_some_and(|(at, extent)| (0..extent).contains(&at)),
        }
    }

    /// `array`, which has these extents.
    pub fn shaped_as(&mut self, array: Id, extents: &[Id]) -> Id {
        let stated = extents.iter().map(|&extent| self.extent_of(extent));
        if self.shape(array).is_some_and(|shape| shape.into_iter().eq(stated)) {
            return array;
        }
        self.add(Op::Shaped, &[&[array], extents].concat())
    }

    /// The selection of a position that the array defines.
    pub fn get(&mut self, array: Id, at: Id) -> Id {
        match self.int(at).and_then(|at| self.items.get(&array)?.get(at as usize)) {
            Some(&item) => item,
            None => self.add(Op::Get, &[array, at]),
        }
    }

    /// The array of one or more items of one type and one shape, whose rank is within the limit.
    pub fn stack(&mut self, items: &[Id]) -> Id {
        if let Some(&array) = self.written.get(items) {
            return array;
        }
        let array: Id = if self.ty(items[0]).rank() == 0 && items.iter().all(|&item| item == items[0]) {
            let length: Id = self.number(items.len() as i64);
            let index: Id = self.axis(length);
            self.add(Op::Build, &[index, items[0]])
        } else if let Some(table) = self.table(items) {
            self.function.literal(&table)
        } else {
            self.add(Op::Stack, items)
        };
        let items: Rc<[Id]> = items.into();
        self.items.insert(array, items.clone());
        self.written.insert(items, array);
        array
    }

    /// The value of the stacked items, if they are written out in constants down to the last axis.
    fn table(&self, items: &[Id]) -> Option<Tensor> {
        /// Repeating a named array must not make a table much larger than the program.
        const TABLE_LIMIT: usize = 1 << 22;
        let (mut level, mut shape): (Vec<Id>, Vec<usize>) = (items.to_vec(), vec![items.len()]);
        while let Some(inner) = self.items.get(&level[0]) {
            shape.push(inner.len());
            Tensor::count(&shape).filter(|&count| count <= TABLE_LIMIT)?;
            level = level.iter().map(|row| self.items.get(row).map(Rc::as_ref)).collect::<Option<Vec<_>>>()?.concat();
        }
        let values: Vec<Const> = level.iter().map(|&item| self.constant(item)).collect::<Option<_>>()?;
        Tensor::collect(values[0].ty, &shape, values).ok()
    }
}
