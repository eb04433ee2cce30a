//! Builds a `Loop` that carries as little as it can.
//!
//! The body is first read on the assumption that no extent changes. It is read again for as long as that, or any other
//! assumption about what is carried, turns out wrong.

use smallvec::{SmallVec, smallvec};

use super::Lowering;
use super::value::{Ids, SHORT_LIMIT, Value};
use crate::front::sac::terms::Num;
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim, Type};
use crate::source::{Result, Span};

/// How one leaf gets from an iteration to the next.
#[derive(Clone, PartialEq)]
enum Carry {
    /// It never changes.
    Kept,
    Scalar,
    /// As this many scalars.
    List(usize),
    /// With those of its extents that change.
    Array(SmallVec<[bool; 4]>),
}

/// Gives the test that lets an iteration run, and the values after it.
pub(super) type Body<'b, L> = &'b mut dyn FnMut(&mut L, Vec<Value>) -> Result<(Id, Vec<Value>)>;

fn leaves_of(values: &[Value]) -> Vec<Value> {
    values.iter().flat_map(Value::leaves).cloned().collect()
}

fn made_of(values: &[Value], leaves: Vec<Value>) -> Vec<Value> {
    let mut leaves = leaves.into_iter();
    values.iter().map(|value| value.with_leaves(&mut leaves)).collect()
}

impl Lowering<'_> {
    /// The values after a loop over `index` that starts with `start`. `name` tells what each is.
    pub(super) fn iterate(
        &mut self,
        index: Id,
        start: &[Value],
        name: &dyn Fn(usize) -> String,
        body: Body<Self>,
    ) -> Result<Vec<Value>> {
        let start: Vec<Value> = start.iter().cloned().chain(self.token_value()).collect();
        let mut last: Vec<Value> = self.carry(index, &start, name, &mut |lowering, mut current| {
            lowering.take_token(&mut current);
            let (test, mut next) = body(lowering, current)?;
            next.extend(lowering.token_value());
            Ok((test, next))
        })?;
        self.take_token(&mut last);
        Ok(last)
    }

    fn carry(
        &mut self,
        index: Id,
        start: &[Value],
        name: &dyn Fn(usize) -> String,
        body: Body<Self>,
    ) -> Result<Vec<Value>> {
        let (span, first): (Span, Vec<Value>) = (self.span, leaves_of(start));
        let mut carries: Vec<Carry> = first.iter().map(|leaf| self.first_guess(leaf)).collect();
        loop {
            let fields: Vec<Id> = self.fields(&first, &carries);
            let init: Id = self.terms.pack(&fields);
            let ty: Type = self.terms.ty(init);
            let carried: Id = self.terms.add(Op::Carried(ty), &[index]);
            let current: Vec<Value> = self.unpacked(carried, fields.len(), &first, &carries);
            let ((test, next, revised), mut requirements) = self.scoped(|lowering| {
                let (test, next) = body(lowering, made_of(start, current.clone()))?;
                lowering.span = span;
                for (k, (before, after)) in start.iter().zip(&next).enumerate() {
                    lowering.check_same_type(before, after, || name(k), ["before this loop", "after an iteration"])?;
                }
                let next: Vec<Value> = leaves_of(&next);
                let revised: Vec<Carry> = lowering.revise(&carries, &current, &next);
                Ok((test, next, revised))
            })?;
            if revised != carries {
                carries = revised;
                continue;
            }
            for ((carry, before), after) in carries.iter().zip(&current).zip(&next) {
                let Carry::Array(changes) = carry else { continue };
                let (old, new): (Ids, Ids) = (self.extents(before), self.extents(after));
                let stated: Ids =
                    (0..old.len()).map(|axis| if changes[axis] { new[axis] } else { old[axis] }).collect();
                self.restate(&new, &stated, &mut requirements);
            }
            let fields: Vec<Id> = self.fields(&next, &carries);
            let packed: Id = self.terms.pack(&fields);
            let packed: Id = self.wrap(packed, &requirements);
            let last: Id = self.limited(Op::Loop, &[init, index, test, packed])?;
            return Ok(made_of(start, self.unpacked(last, fields.len(), &first, &carries)));
        }
    }

    fn first_guess(&mut self, leaf: &Value) -> Carry {
        let extents: Ids = self.extents(leaf);
        match self.fixed_length(&extents, SHORT_LIMIT) {
            Some(length) => Carry::List(length),
            None if extents.is_empty() => Carry::Scalar,
            None => Carry::Array(smallvec![false; extents.len()]),
        }
    }

    /// Widens what the body proved too narrow. Once nothing is, drops what the body leaves as it is.
    fn revise(&mut self, carries: &[Carry], current: &[Value], next: &[Value]) -> Vec<Carry> {
        let leaves = || carries.iter().zip(current.iter().zip(next));
        let wider: Vec<Carry> = leaves().map(|(carry, (before, after))| self.widen(carry, before, after)).collect();
        if wider != carries {
            return wider;
        }
        leaves().map(|(carry, (before, after))| if before == after { Carry::Kept } else { carry.clone() }).collect()
    }

    fn widen(&mut self, carry: &Carry, before: &Value, after: &Value) -> Carry {
        let (old, new): (Ids, Ids) = (self.extents(before), self.extents(after));
        let changes = |axis: usize| self.terms.decide(Prim::Eq, old[axis], new[axis]) != Some(true);
        match carry {
            Carry::List(length) if after.items().is_none_or(|items| items.len() != *length) => {
                Carry::Array(smallvec![changes(0)])
            }
            Carry::Array(known) => Carry::Array((0..known.len()).map(|axis| known[axis] || changes(axis)).collect()),
            _ => carry.clone(),
        }
    }

    fn fields(&mut self, leaves: &[Value], carries: &[Carry]) -> Vec<Id> {
        let mut fields: Vec<Id> = Vec::new();
        for (leaf, carry) in leaves.iter().zip(carries) {
            match carry {
                Carry::Kept => {}
                Carry::Scalar => fields.push(self.term(leaf)),
                Carry::List(length) => fields.extend(self.first_items(leaf, *length).iter().map(|item| item.term)),
                Carry::Array(changes) => {
                    fields.push(self.term(leaf));
                    let extents = self.extents(leaf).into_iter().zip(changes);
                    fields.extend(extents.filter(|(_, changes)| **changes).map(|(extent, _)| extent));
                }
            }
        }
        fields
    }

    /// The leaves that `packed` stands for. What is not carried is as in `first`.
    fn unpacked(&mut self, packed: Id, count: usize, first: &[Value], carries: &[Carry]) -> Vec<Value> {
        let mut fields = self.terms.unpack(packed, count).into_iter();
        let mut field = || fields.next().expect("each carried term has a field");
        let leaf = |(leaf, carry): (&Value, &Carry)| match carry {
            Carry::Kept => leaf.clone(),
            Carry::Scalar => self.leaf(field(), &[]),
            Carry::List(length) => leaf.with_items((0..*length).map(|_| self.terms.num(field())).collect::<Vec<Num>>()),
            Carry::Array(changes) => {
                let (array, old): (Id, Ids) = (field(), self.extents(leaf));
                let extents: Ids = (0..old.len()).map(|axis| if changes[axis] { field() } else { old[axis] }).collect();
                self.leaf(array, &extents)
            }
        };
        first.iter().zip(carries).map(leaf).collect()
    }
}
