//! Adds untrusted forms to a function, with the checks that the invariants of [`Op`] call for.
//!
//! A check is left out where it plainly holds or is there already. Each one wraps an operand of the form that it
//! protects, so that no schedule can run the form first.

mod facts;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ir::typing::{self, Known};
use crate::ir::{Const, Dag, Dim, Extent, Function, Id, LOOP_LIMIT, Node, Op, Param, Prim, Scalar, Site, Sites, Type};
use crate::source::{Error, Result, Source, Span};
use facts::{Axis, Facts};

/// The most fields in a tuple, with those of the tuples in it.
const FIELD_LIMIT: usize = 4_096;

pub(crate) struct Guard<'a> {
    pub function: Function,
    /// The form that is being added.
    pub span: Span,
    source: &'a Source,
    sites: Option<&'a mut Sites>,
    facts: Facts,
}

impl<'a> Guard<'a> {
    pub fn new(source: &'a Source, function: Function, sites: Option<&'a mut Sites>) -> Guard<'a> {
        Guard { function, span: Span::default(), source, sites, facts: Facts::default() }
    }

    pub fn dag(&mut self) -> &mut Dag {
        &mut self.function.dag
    }

    fn facts(&mut self) -> &Facts {
        self.facts.catch_up(&self.function.dag);
        &self.facts
    }

    pub fn error(&self, message: impl Into<String>) -> Error {
        self.source.error(self.span, message)
    }

    /// Whether evaluating the term may fail or run forever.
    pub fn can_fail(&mut self, term: Id) -> bool {
        self.facts().can_fail(term)
    }

    /// Adds a node as it stands. `text` is for its site.
    pub fn plain(&mut self, op: Op, args: &[Id], text: &str) -> Result<Id> {
        let fails: bool = match (op, args) {
            (Op::Prim(Prim::Div | Prim::Rem), &[first, _]) => self.dag().ty(first).scalar().is_some_and(Scalar::is_int),
            _ => matches!(op, Op::Checked | Op::Require | Op::Call(..)),
        };
        let site: Site = match &mut self.sites {
            Some(sites) if fails => sites.add(self.source.at(self.span), text),
            _ => Site::default(),
        };
        let id: Id = self.dag().try_add(Node::new(op, args).at(site)).map_err(|cause| self.error(cause))?;
        if self.dag().free(id).len().max(self.facts().carried(id).len()) > LOOP_LIMIT {
            return Err(self.error(format!("the nesting of loops is past the limit of {LOOP_LIMIT}")));
        }
        Ok(id)
    }

    /// Adds a form that has the right number of operands, with its checks.
    pub fn safe(&mut self, op: Op, mut args: Vec<Id>) -> Result<Id> {
        let types: Vec<Type> = args.iter().map(|&arg| self.function.dag.ty(arg)).collect();
        if typing::infer(op, &types).is_none() {
            return self.plain(op, &args, "");
        }
        self.check_scope(&Node::new(op, &args))?;
        match op {
            Op::Extent(axis) => return Ok(self.dag().extent(args[0], axis as usize)),
            Op::Shaped => return self.reshape(args[0], &args[1..]),
            Op::Get => return self.get(args[0], args[1]),
            Op::Build if !self.starts_in_range(args[0]) => {
                return Err(self.error("the index of this `build` may start below zero: bind its `iota` by name"));
            }
            Op::Build => args[1] = self.dag().shaped(args[1]),
            Op::Stack => self.alike(&mut args)?,
            Op::Join => {
                args[1] = self.dag().shaped(args[1]);
                args[0] = self.inside(args[0], args[1])?;
            }
            Op::Update => {
                args[0] = self.whole(args[0])?;
                args[1] = self.inside(args[1], args[0])?;
            }
            Op::Paste => {
                self.all_whole(&mut args)?;
                self.alike(&mut args)?;
            }
            Op::Scatter => {
                args[0] = self.whole(args[0])?;
                args[1] = self.writes(args[1], args[0])?;
            }
            Op::Tuple if types.iter().map(|&ty| fields(ty)).sum::<usize>() > FIELD_LIMIT => {
                return Err(self.error(format!("this tuple is past the limit of {FIELD_LIMIT} fields")));
            }
            Op::Tuple | Op::Loop => self.all_whole(&mut args)?,
            Op::Routine(routine) => self.arguments(&mut args, routine.params())?,
            _ => {}
        }
        self.plain(op, &args, "")
    }

    /// Refuses a loop whose body uses its index in a way that has no meaning.
    fn check_scope(&mut self, node: &Node) -> Result<()> {
        let Some(at) = node.op.binder() else { return Ok(()) };
        self.facts();
        let (dag, index): (&Dag, Id) = (&self.function.dag, node.args[at]);
        let carries: Option<Op> = (node.op == Op::Loop).then(|| Op::Carried(dag.ty(node.args[0])));
        for &inner in &node.args[at + 1..] {
            if dag.free(inner).iter().any(|&other| other != index && dag.mentions(other, index)) {
                return Err(
                    self.error("an index escapes: its bounds depend on this loop, so it must be bound inside it")
                );
            }
            let disagrees = |term: &&Id| dag[**term].args[0] == index && Some(dag[**term].op) != carries;
            if let Some(&term) = self.facts.carried(inner).iter().find(disagrees) {
                let name: &str = node.op.name();
                return Err(self.error(format!("this `{name}` does not carry a value of type {}", dag.ty(term))));
            }
        }
        Ok(())
    }

    fn starts_in_range(&mut self, index: Id) -> bool {
        self.dag().range(index).is_none() || self.facts().non_negative(index)
    }

    /// `lo`, failing if it is negative.
    pub fn start(&mut self, lo: Id) -> Result<Id> {
        if self.dag().ty(lo) != Type::INDEX || self.facts().non_negative(lo) {
            return Ok(lo);
        }
        let zero: Id = self.dag().number(0);
        let test: Id = self.dag().prim(Prim::Ge, &[lo, zero]);
        self.plain(Op::Require, &[test, lo, lo], "the start {} of a build is out of range: it must be at least 0")
    }

    /// Terms for the extents of an array. A negative value stands for zero.
    pub fn extents(&mut self, array: Id) -> Vec<Id> {
        (0..self.dag().ty(array).rank()).map(|axis| stated_extent(self.dag(), array, axis)).collect()
    }

    /// `array`, failing unless the extent of one axis is equal to `wanted`, or at most that.
    fn measured(&mut self, array: Id, axis: usize, relation: Prim, wanted: Id) -> Result<Id> {
        let (actual, stated): (Id, Id) = (self.dag().extent(array, axis), stated_extent(self.dag(), array, axis));
        let natural: bool = self.facts().non_negative(wanted);
        let (facts, dag): (&Facts, &mut Dag) = (&self.facts, &mut self.function.dag);
        if facts.at_most(dag, stated, wanted) && (relation == Prim::Le || facts.at_most(dag, wanted, stated)) {
            return Ok(array);
        }
        let zero: Id = dag.number(0);
        let wanted: Id = if natural { wanted } else { dag.prim(Prim::Max, &[wanted, zero]) };
        // There is at most one such check for each axis.
        let mut layer: Id = array;
        for _ in 0..dag.ty(array).rank() {
            let (Op::Require, &[test, inner, ..]) = (dag[layer].op, &dag[layer].args[..]) else { break };
            let extent: Id = dag.extent(inner, axis);
            if dag[test] == Node::new(Op::Prim(relation), &[extent, wanted]) {
                return Ok(array);
            }
            layer = inner;
        }
        let test: Id = dag.prim(relation, &[actual, wanted]);
        let bound: &str = if relation == Prim::Le { "at most " } else { "" };
        let message: String = format!("wrong shape: axis {axis} has extent {{}}, and must have {bound}{{}}");
        self.plain(Op::Require, &[test, array, actual, wanted], &message)
    }

    fn fitted(&mut self, array: Id, relation: Prim, extents: &[Id]) -> Result<Id> {
        extents
            .iter()
            .enumerate()
            .try_fold(array, |array, (axis, &wanted)| self.measured(array, axis, relation, wanted))
    }

    /// `array`, failing unless it has the shape of `model`.
    pub fn like(&mut self, array: Id, model: Id) -> Result<Id> {
        let extents: Vec<Id> = self.extents(model);
        self.fitted(array, Prim::Eq, &extents)
    }

    fn inside(&mut self, part: Id, array: Id) -> Result<Id> {
        let extents: Vec<Id> = self.extents(array);
        self.fitted(part, Prim::Le, &extents)
    }

    /// `array` with exactly this known shape.
    pub fn reshape(&mut self, array: Id, extents: &[Id]) -> Result<Id> {
        let dag: &Dag = &self.function.dag;
        if dag.shape(array).is_some_and(|shape| shape.into_iter().eq(extents.iter().map(|&term| dag.extent_of(term)))) {
            return Ok(array);
        }
        let array: Id = self.fitted(array, Prim::Eq, extents)?;
        self.plain(Op::Shaped, &[&[array], extents].concat(), "")
    }

    /// Gives all arrays the known shape of the first.
    fn alike(&mut self, arrays: &mut [Id]) -> Result<()> {
        let extents: Vec<Id> = self.extents(arrays[0]);
        for array in arrays {
            *array = self.reshape(*array, &extents)?;
        }
        Ok(())
    }

    /// Makes well-typed arguments fit what `params` state.
    pub fn arguments(&mut self, args: &mut [Id], params: &[Param]) -> Result<()> {
        self.all_whole(args)?;
        let mut sizes: FxHashMap<&str, Id> = FxHashMap::default();
        for (arg, param) in args.iter_mut().zip(params) {
            *arg = self.dag().shaped(*arg);
            for ((axis, dim), own) in param.dims.iter().enumerate().zip(self.extents(*arg)) {
                let wanted: Id = match dim {
                    Dim::Any => own,
                    Dim::Fixed(extent) => self.dag().number(*extent),
                    Dim::Named(name) => *sizes.entry(name).or_insert(own),
                };
                *arg = self.measured(*arg, axis, Prim::Eq, wanted)?;
            }
        }
        Ok(())
    }

    /// The term, with zeros at any position that it may leave undefined.
    pub fn whole(&mut self, term: Id) -> Result<Id> {
        if self.facts().is_whole(term) {
            return Ok(term);
        }
        let elem: Scalar = self.dag().ty(term).elem().expect("only an array is partial");
        let extents: Vec<Id> = self.extents(term);
        let zeros: Id = self.zeros(elem, &extents)?;
        self.plain(Op::Update, &[zeros, term], "")
    }

    pub fn zeros(&mut self, elem: Scalar, extents: &[Id]) -> Result<Id> {
        let mut zeros: Id = self.dag().value(Const::int(elem, 0));
        for &extent in extents.iter().rev() {
            let index: Id = self.dag().index_below(extent);
            zeros = self.plain(Op::Build, &[index, zeros], "")?;
        }
        Ok(zeros)
    }

    /// A float as an `i64`, failing unless that loses nothing. `what` names it in the message.
    pub fn whole_number(&mut self, real: Id, what: &str) -> Result<Id> {
        let dag: &mut Dag = self.dag();
        let int: Id = dag.convert(real, Scalar::I64);
        let back: Id = dag.convert(int, dag.ty(real).scalar().expect("the term is a float"));
        let test: Id = dag.prim(Prim::Eq, &[back, real]);
        let message: String = format!("{what} {{}} is out of range: it must be a whole number that fits in 64 bits");
        self.plain(Op::Require, &[test, int, real], &message)
    }

    fn all_whole(&mut self, terms: &mut [Id]) -> Result<()> {
        for term in terms {
            *term = self.whole(*term)?;
        }
        Ok(())
    }

    fn get(&mut self, array: Id, at: Id) -> Result<Id> {
        let unknown: bool = self.facts().axes(array).contains(&Axis::Unknown);
        let array: Id = if unknown { self.whole(array)? } else { array };
        let first: Axis = self.facts().axes(array)[0];
        let at: Id = match first {
            Axis::Range(range) if self.own_range(at) == Some(range) => at,
            Axis::Range([lo, hi, step]) => self.plain(Op::Checked, &[at, lo, hi, step], "")?,
            _ => {
                let extent: Id = stated_extent(self.dag(), array, 0);
                self.below(at, extent)?
            }
        };
        self.plain(Op::Get, &[array, at], "")
    }

    fn own_range(&self, at: Id) -> Option<[Id; 3]> {
        let node: &Node = &self.function.dag[at];
        matches!(node.op, Op::Index(_) | Op::Checked).then(|| node.range())
    }

    /// `at`, failing unless it is a position of an axis with this extent.
    fn below(&mut self, at: Id, extent: Id) -> Result<Id> {
        let natural: bool = self.facts().non_negative(at);
        let dag: &Dag = &self.function.dag;
        let under: bool = match self.own_range(at) {
            Some([_, hi, _]) => self.facts.at_most(dag, hi, extent),
            None => dag.int(at).zip(dag.int(extent)).is_some_and(|(at, extent)| at < extent),
        };
        if natural && under {
            return Ok(at);
        }
        let (zero, one) = (self.dag().number(0), self.dag().number(1));
        self.plain(Op::Checked, &[at, zero, extent, one], "")
    }

    /// `writes`, with every place checked against the extents of `array`.
    fn writes(&mut self, writes: Id, array: Id) -> Result<Id> {
        let extents: Vec<Id> = self.extents(array);
        let mut done: FxHashMap<Id, Id> = FxHashMap::default();
        for id in sequence(self.dag(), writes) {
            let node: Node = self.dag()[id].clone();
            let mut args: Vec<Id> = node.args.iter().map(|arg| *done.get(arg).unwrap_or(arg)).collect();
            if matches!(node.op, Op::Put | Op::Bucket(_) | Op::Paste) {
                for (places, &extent) in args[1..].iter_mut().zip(&extents) {
                    *places = self.places(*places, extent)?;
                }
            }
            if node.bound().is_some_and(|index| extents.iter().any(|&term| self.function.dag.mentions(term, index))) {
                return Err(self.error("the shape of this array depends on an index that its writes bind again"));
            }
            done.insert(id, self.plain(node.op, &args, "")?);
        }
        Ok(done[&writes])
    }

    /// One position or a whole array of them, each failing unless it is below `extent`.
    fn places(&mut self, places: Id, extent: Id) -> Result<Id> {
        let dag: &Dag = &self.function.dag;
        if dag.ty(places).rank() == 0 {
            return self.below(places, extent);
        }
        let (index, cell): (Id, Id) = match (dag[places].op, &dag[places].args[..]) {
            (Op::Build, &[index, cell]) if !dag.mentions(extent, index) => (index, cell),
            _ => {
                let length: Id = stated_extent(self.dag(), places, 0);
                let index: Id = self.dag().index_below(length);
                (index, self.plain(Op::Get, &[places, index], "")?)
            }
        };
        let cell: Id = self.places(cell, extent)?;
        self.plain(Op::Build, &[index, cell], "")
    }
}

/// The extent of one axis as the array's shape states it: a negative value stands for zero.
fn stated_extent(dag: &mut Dag, array: Id, axis: usize) -> Id {
    match dag.shape(array).map(|shape| shape[axis]) {
        Some(Extent::Term(term)) => term,
        _ => dag.extent(array, axis),
    }
}

/// The terms of which `writes` is made up, operands first.
fn sequence(dag: &Dag, writes: Id) -> Vec<Id> {
    let mut seen: FxHashSet<Id> = FxHashSet::default();
    let mut pending: Vec<Id> = vec![writes];
    while let Some(id) = pending.pop() {
        if matches!(dag.ty(id), Type::Writes(..)) && seen.insert(id) {
            pending.extend(&dag[id].args);
        }
    }
    let mut terms: Vec<Id> = seen.into_iter().collect();
    terms.sort_unstable();
    terms
}

fn fields(ty: Type) -> usize {
    match ty {
        Type::Tuple(inner) => 1 + inner.iter().map(|&ty| fields(ty)).sum::<usize>(),
        _ => 1,
    }
}
