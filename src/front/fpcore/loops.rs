//! `while` and `for`.
//!
//! A carried variable is first taken to keep the precision and the shape of its initial value. Where an update shows
//! otherwise, the loop is lowered again with the wider precision, or with no known shape.

use rustc_hash::FxHashSet;

use super::expr::{Lowered, Lowering, Value};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, Id, LOOP_LIMIT, Node, Op, Prim, Scalar, Type};
use crate::source::Result;
use crate::source::sexp::Sexp;

/// The `[name init update]` lists of a loop.
pub(super) struct Variables<'a> {
    bindings: Vec<(&'a str, &'a [Sexp; 2])>,
    in_order: bool,
}

/// An `[index size]` list.
#[derive(Clone, Copy)]
pub(super) struct Counter<'a> {
    pub name: &'a str,
    pub size: Id,
    pub index: Id,
}

/// One iteration, as a function of the carried values.
type Step<'s, L, T> = &'s mut dyn FnMut(&mut L, Vec<Value>) -> Lowered<T>;

/// What holds of a carried value in every iteration.
#[derive(Clone, PartialEq)]
struct Slot {
    ty: Type,
    extents: Option<Vec<Id>>,
}

impl<'a> Lowering<'a, '_> {
    pub fn variables(&self, list: &'a Sexp, in_order: bool) -> Result<Variables<'a>> {
        Ok(Variables { bindings: self.bindings(list, "`[NAME INIT UPDATE]`")?, in_order })
    }

    /// All sizes are evaluated outside the loop.
    pub fn counters(&mut self, list: &'a Sexp) -> Lowered<Vec<Counter<'a>>> {
        let bindings: Vec<(&str, &[Sexp; 1])> = self.bindings(list, "`[INDEX SIZE]`")?;
        if bindings.len() > LOOP_LIMIT {
            return self.refuse(list.span, format!("the nesting of loops is past the limit of {LOOP_LIMIT}"));
        }
        let counter = |(name, [size]): (&'a str, &'a [Sexp; 1])| {
            let size: Id = self.integer(size, "the size")?;
            let dag: &mut Dag = self.guard.dag();
            // Without the clamp that an extent has, a tensor over the size of another has the same shape term.
            let clamped: bool = dag[size].op == Op::Prim(Prim::Max) && dag.int(dag[size].args[1]) == Some(0);
            let size: Id = if clamped { dag[size].args[0] } else { size };
            Ok(Counter { name, size, index: dag.index_below(size) })
        };
        bindings.into_iter().map(counter).collect()
    }

    pub fn bind_counters(&mut self, counters: &[Counter<'a>]) {
        for counter in counters {
            let value: Value = self.count(counter.index);
            self.scope.bind(counter.name, value);
        }
    }

    pub fn initial(&mut self, variables: &Variables<'a>) -> Lowered<Vec<Value>> {
        let inits = variables.bindings.iter().map(|&(name, [init, _])| (name, init));
        self.scoped(|this| this.bind_all(inits, variables.in_order))
    }

    pub fn bind_variables(&mut self, variables: &Variables<'a>, values: &[Value]) {
        variables.bindings.iter().zip(values).for_each(|(&(name, _), &value)| self.scope.bind(name, value));
    }

    /// Binds the variables to their next values, and gives those.
    pub fn update(&mut self, variables: &Variables<'a>) -> Lowered<Vec<Value>> {
        self.bind_all(variables.bindings.iter().map(|&(name, [_, update])| (name, update)), variables.in_order)
    }

    pub fn while_loop(&mut self, test: &'a Sexp, list: &'a Sexp, body: &'a Sexp, in_order: bool) -> Lowered<Value> {
        let variables: Variables = self.variables(list, in_order)?;
        let initial: Vec<Value> = self.initial(&variables)?;
        let forever: Id = self.guard.dag().number(i64::MAX);
        let index: Id = self.guard.dag().index_below(forever);
        let last: Vec<Value> = self.carry(index, initial, &mut |this, values| {
            this.bind_variables(&variables, &values);
            Ok((Some(this.condition(test)?), this.update(&variables)?))
        })?;
        self.bind_variables(&variables, &last);
        self.expr(body)
    }

    pub fn for_loop(&mut self, indices: &'a Sexp, list: &'a Sexp, body: &'a Sexp, in_order: bool) -> Lowered<Value> {
        let counters: Vec<Counter> = self.counters(indices)?;
        let variables: Variables = self.variables(list, in_order)?;
        let initial: Vec<Value> = self.initial(&variables)?;
        let last: Vec<Value> = self.nest(&counters, initial, &mut |this, values| {
            this.bind_counters(&counters);
            this.bind_variables(&variables, &values);
            this.update(&variables)
        })?;
        self.bind_variables(&variables, &last);
        self.expr(body)
    }

    /// Carries values through every combination of the counters, the last innermost.
    pub fn nest(
        &mut self,
        counters: &[Counter],
        initial: Vec<Value>,
        step: Step<Self, Vec<Value>>,
    ) -> Lowered<Vec<Value>> {
        match counters {
            [] => self.scoped(|this| step(this, initial)),
            [outer, rest @ ..] => {
                self.carry(outer.index, initial, &mut |this, values| Ok((None, this.nest(rest, values, step)?)))
            }
        }
    }

    /// The values after a loop over `index`. `step` gives the test for going on, if there is one, and the next values.
    fn carry(
        &mut self,
        index: Id,
        initial: Vec<Value>,
        step: Step<Self, (Option<Id>, Vec<Value>)>,
    ) -> Lowered<Vec<Value>> {
        let mut slots: Vec<Slot> = initial.iter().map(|&value| self.slot(value)).collect();
        loop {
            let types: Vec<Type> = slots.iter().map(|slot| slot.ty).collect();
            let ty: Type = if let [only] = types[..] { only } else { Type::tuple(&types) };
            let carried: Id = self.guard.plain(Op::Carried(ty), &[index], "")?;
            let values: Vec<Value> = self.unpack(carried, &slots);
            let (test, next) = self.scoped(|this| step(this, values.clone()))?;
            let loosened = slots.iter().zip(&next).map(|(slot, &value)| self.loosen(slot, value));
            let loosened: Vec<Slot> = loosened.collect::<Result<_>>()?;
            if loosened != slots {
                slots = loosened;
                continue;
            }
            let (initial, next) = (self.fill(&slots, &initial)?, self.fill(&slots, &next)?);
            if let (None, Some(folds)) = (test, as_folds(self.guard.dag(), carried, &values, &next)) {
                let fold = |(init, (prim, x))| Ok(self.guard.plain(Op::Fold(prim), &[init, index, x], "")?.into());
                return initial.into_iter().zip(folds).map(fold).collect();
            }
            let dag: &mut Dag = self.guard.dag();
            let [initial, next] =
                [initial, next].map(|terms| if let [only] = terms[..] { only } else { dag.add(Op::Tuple, &terms) });
            let test: Id = test.unwrap_or_else(|| dag.value(Const::bool(true)));
            let last: Id = self.guard.plain(Op::Loop, &[initial, index, test, next], "")?;
            return Ok(self.unpack(last, &slots));
        }
    }

    fn slot(&mut self, value: Value) -> Slot {
        let known: bool = self.guard.dag().shape(value.term).is_some_and(|shape| !shape.is_empty());
        Slot { ty: self.ty(value), extents: known.then(|| self.guard.extents(value.term)) }
    }

    /// What holds of both a slot's values and `value`.
    fn loosen(&mut self, slot: &Slot, value: Value) -> Result<Slot> {
        let other: Slot = self.slot(value);
        let extents: Option<Vec<Id>> = other.extents.filter(|extents| slot.extents.as_ref() == Some(extents));
        Ok(Slot { ty: self.common_type(slot.ty, other.ty)?, extents })
    }

    fn fill(&mut self, slots: &[Slot], values: &[Value]) -> Result<Vec<Id>> {
        slots.iter().zip(values).map(|(slot, &value)| Ok(self.widen(value, slot.ty)?.term)).collect()
    }

    fn unpack(&mut self, state: Id, slots: &[Slot]) -> Vec<Value> {
        let dag: &mut Dag = self.guard.dag();
        let value = |(slot, k): (&Slot, u32)| {
            let term: Id = if slots.len() == 1 { state } else { dag.add(Op::Field(k), &[state]) };
            slot.extents.as_ref().map_or(term, |extents| dag.add(Op::Shaped, &[&[term], &extents[..]].concat())).into()
        };
        slots.iter().zip(0..).map(value).collect()
    }
}

/// The operator and the `x` of each update, if all are `op(value, x)` with nothing carried in `x`.
fn as_folds(dag: &Dag, carried: Id, values: &[Value], next: &[Id]) -> Option<Vec<(Prim, Id)>> {
    let mut dependent: FxHashSet<Id> = FxHashSet::from_iter([carried]);
    for id in (usize::from(carried)..dag.len()).map(Id::from) {
        if dag[id].args.iter().any(|arg| dependent.contains(arg)) {
            dependent.insert(id);
        }
    }
    let fold = |(value, &next): (&Value, &Id)| {
        let Node { op: Op::Prim(prim), ref args, .. } = dag[next] else { return None };
        let ty: Scalar = dag.ty(next).scalar()?;
        let x: Id = match args[..] {
            [first, x] if first == value.term => x,
            [x, second] if second == value.term && prim.commutes() => x,
            _ => return None,
        };
        let folds: bool = prim.identity(ty).is_some() || matches!(prim, Prim::Sub | Prim::Div);
        (folds && !dependent.contains(&x)).then_some((prim, x))
    };
    values.iter().zip(next).map(fold).collect()
}
