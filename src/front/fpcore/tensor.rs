//! Making tensors, and looking into them.

use super::expr::{Lowered, Lowering, Value, describe};
use super::loops::{Counter, Variables};
use crate::ir::typing::Known;
use crate::ir::{Dag, Id, Op, Prim, Type};
use crate::source::Result;
use crate::source::sexp::Sexp;

impl<'a> Lowering<'a, '_> {
    pub fn array(&mut self, items: &'a [Sexp]) -> Lowered<Value> {
        let values: Vec<Value> = items.iter().map(|item| self.expr(item)).collect::<Lowered<_>>()?;
        let Some(&first) = values.first() else {
            let zero: Id = self.guard.dag().number(0);
            return Ok(self.guard.zeros(self.precision, &[zero])?.into());
        };
        let ty: Type = values.iter().try_fold(self.ty(first), |ty, &value| self.common_type(ty, self.ty(value)))?;
        let terms: Vec<Id> = values.iter().map(|&value| Ok(self.widen(value, ty)?.term)).collect::<Result<_>>()?;
        Ok(self.guard.safe(Op::Stack, terms)?.into())
    }

    /// `ref`, which gives a tensor if there are fewer indices than axes.
    pub fn select(&mut self, tensor: &'a Sexp, indices: &'a [Sexp]) -> Lowered<Value> {
        let value: Value = self.expr(tensor)?;
        if let Some(extra) = indices.get(self.ty(value).rank()) {
            return self.refuse(extra.span, format!("too many indices for {}", describe(self.ty(value))));
        }
        let mut term: Id = value.term;
        for index in indices {
            let at: Id = self.integer(index, "index")?;
            self.guard.span = index.span;
            term = self.guard.safe(Op::Get, vec![term, at])?;
        }
        Ok(term.into())
    }

    pub fn size(&mut self, tensor: &'a Sexp, axis: &'a Sexp) -> Lowered<Value> {
        let tensor: Value = self.expr(tensor)?;
        let (at, ty): (Id, Type) = (self.integer(axis, "axis")?, self.ty(tensor));
        let dag: &mut Dag = self.guard.dag();
        let extents: Vec<Id> = (0..ty.rank()).map(|axis| dag.extent(tensor.term, axis)).collect();
        let extent: Id = match dag.int(at) {
            Some(at) if (0..extents.len() as i64).contains(&at) => extents[at as usize],
            None if !extents.is_empty() => {
                let shape: Id = dag.add(Op::Stack, &extents);
                self.guard.safe(Op::Get, vec![shape, at])?
            }
            _ => return self.refuse(axis.span, format!("this axis is out of range for {}", describe(ty))),
        };
        Ok(self.count(extent))
    }

    pub fn tensor(&mut self, indices: &'a Sexp, element: &'a Sexp) -> Lowered<Value> {
        let counters: Vec<Counter> = self.counters(indices)?;
        let element_at = |this: &mut Self, counters: &[Counter<'a>]| {
            this.scoped(|this| {
                this.bind_counters(counters);
                this.expr(element)
            })
        };
        let mut cell: Id = element_at(self, &counters)?.term;
        let extents: Vec<Id> = self.guard.extents(cell);
        let dag: &Dag = self.guard.dag();
        if extents.iter().any(|&extent| counters.iter().any(|counter| dag.mentions(extent, counter.index))) {
            let origin: Vec<Counter> = self.origin(&counters);
            let first: Value = element_at(self, &origin)?;
            let extents: Vec<Id> = self.cell_extents(first, &counters);
            cell = self.guard.reshape(cell, &extents)?;
        }
        let build = |cell: Id, counter: &Counter| self.guard.safe(Op::Build, vec![counter.index, cell]);
        Ok(counters.iter().rev().try_fold(cell, build)?.into())
    }

    /// `tensor*`: a loop that carries the tensor along with its variables.
    pub fn scan(&mut self, indices: &'a Sexp, list: &'a Sexp, element: &'a Sexp) -> Lowered<Value> {
        if list.list().is_some_and(<[Sexp]>::is_empty) {
            return self.tensor(indices, element);
        }
        let counters: Vec<Counter> = self.counters(indices)?;
        let variables: Variables = self.variables(list, true)?;
        let iteration = |this: &mut Self, counters: &[Counter<'a>], values: &[Value]| -> Lowered<(Vec<Value>, Value)> {
            this.bind_counters(counters);
            this.bind_variables(&variables, values);
            Ok((this.update(&variables)?, this.expr(element)?))
        };
        let mut initial: Vec<Value> = self.initial(&variables)?;
        let origin: Vec<Counter> = self.origin(&counters);
        let (_, first) = self.scoped(|this| iteration(this, &origin, &initial))?;
        if counters.is_empty() {
            return Ok(first);
        }
        let inner: Vec<Id> = self.cell_extents(first, &counters);
        let extents: Vec<Id> = counters.iter().map(|counter| counter.size).chain(inner.iter().copied()).collect();
        initial.push(self.guard.zeros(self.elem(first), &extents)?.into());
        let last: Vec<Value> = self.nest(&counters, initial, &mut |this, values| {
            let (mut next, cell) = iteration(this, &counters, &values)?;
            next.push(this.place(values[values.len() - 1], cell, &counters, &inner)?);
            Ok(next)
        })?;
        Ok(last[last.len() - 1])
    }

    /// The counters, with zero in place of each index.
    fn origin(&mut self, counters: &[Counter<'a>]) -> Vec<Counter<'a>> {
        let index: Id = self.guard.dag().number(0);
        counters.iter().map(|&counter| Counter { index, ..counter }).collect()
    }

    /// The extents of the first element of a tensor. An empty tensor has none, so nothing in it may fail then.
    fn cell_extents(&mut self, first: Value, counters: &[Counter]) -> Vec<Id> {
        let zero: Id = self.guard.dag().number(0);
        let mut extents: Vec<Id> = self.guard.extents(first.term);
        for extent in &mut extents {
            if self.guard.can_fail(*extent) {
                let dag: &mut Dag = self.guard.dag();
                for counter in counters {
                    let runs: Id = dag.prim(Prim::Gt, &[counter.size, zero]);
                    *extent = dag.add(Op::If, &[runs, *extent, zero]);
                }
            }
        }
        extents
    }

    /// `tensor` with `cell` at the position of the counters. The cell fails unless it has these extents.
    fn place(&mut self, tensor: Value, cell: Value, counters: &[Counter], extents: &[Id]) -> Result<Value> {
        let cell_type: Type = self.common_type(Type::of_rank(self.elem(tensor), extents.len() as u8), self.ty(cell))?;
        let (tensor, cell) = (self.widen(tensor, cell_type)?, self.widen(cell, cell_type)?);
        let inner: Vec<Id> = extents.iter().map(|&extent| self.guard.dag().index_below(extent)).collect();
        let cell: Id = self.guard.reshape(cell.term, extents)?;
        let value: Id = inner.iter().try_fold(cell, |cell, &index| self.guard.plain(Op::Get, &[cell, index], ""))?;
        let put: Vec<Id> =
            [value].into_iter().chain(counters.iter().map(|counter| counter.index)).chain(inner.clone()).collect();
        let put: Id = self.guard.plain(Op::Put, &put, "")?;
        let writes: Id =
            inner.iter().rev().try_fold(put, |put, &index| self.guard.plain(Op::Each, &[index, put], ""))?;
        Ok(self.guard.plain(Op::Scatter, &[tensor.term, writes], "")?.into())
    }
}
