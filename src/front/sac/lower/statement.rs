//! Runs blocks, assignments and `if`.

use std::rc::Rc;

use super::Lowering;
use super::select::{Places, Written};
use super::value::{Ids, Record, Value, Values};
use crate::front::sac::syntax::ast::{Access, Assign, Callee, Definition, If, Kind, Slot, Statement, Target};
use crate::ir::{Const, Id};
use crate::source::Result;

/// What an assignment does at the end of its target's path.
struct Change<'a> {
    operator: Option<&'a Callee>,
    /// `None` is the 1 of `++` and `--`.
    value: Option<Value>,
}

impl<'a> Lowering<'a> {
    pub(super) fn block(&mut self, block: &'a [Statement]) -> Result<()> {
        block.iter().try_for_each(|statement| {
            self.step(|lowering| match statement {
                Statement::Assign(assign) => lowering.assignment(assign),
                Statement::If(branch) => lowering.conditional(branch),
                Statement::Loop(repeat) => lowering.repeat(repeat),
            })
        })
    }

    fn conditional(&mut self, branch: &'a If) -> Result<()> {
        let test: Id = self.condition(&branch.test)?;
        let arm = |holds: bool| &branch.arms[usize::from(!holds)];
        if let Some(holds) = self.terms.truth(test) {
            return self.block(arm(holds));
        }
        let merged: &[Slot] = branch.merged.get().expect("liveness covers every branch");
        let function: &Definition = self.frame().definition;
        let values: Vec<Option<Value>> = self.branch(test, &|k| function.describe(merged[k]), |lowering, holds| {
            lowering.block(arm(holds))?;
            Ok(merged.iter().map(|&slot| lowering.lookup(slot)).collect())
        })?;
        merged.iter().zip(values).for_each(|(&slot, value)| self.bind(slot, value));
        Ok(())
    }

    fn assignment(&mut self, assign: &'a Assign) -> Result<()> {
        let Assign { targets, operator, value: expr, is_return, span } = assign;
        let values: Values = self.values(expr)?;
        self.locate(*span);
        if values.len() != targets.len() && (*is_return || !targets.is_empty()) {
            let what: &str = if *is_return { "the function has results" } else { "there are variables" };
            let (given, wanted) = (values.len(), targets.len());
            return Err(self.error(format!("this must give as many values as {what}, which is {wanted}, not {given}")));
        }
        for (target, value) in targets.iter().zip(values) {
            let value: Option<Value> = Some(value).filter(|_| !matches!(expr.kind, Kind::One));
            self.store(target, Change { operator: operator.as_ref(), value })?;
        }
        Ok(())
    }

    fn store(&mut self, target: &'a Target, change: Change) -> Result<()> {
        self.locate(target.span);
        let value: Value = match change {
            Change { operator: None, value: Some(value) } if target.path.is_empty() => value,
            _ if target.path.is_empty() => self.changed(change, |lowering| lowering.variable(target.slot))?,
            _ => {
                let whole: Value = self.variable(target.slot)?;
                self.store_inside(&whole, Places::new(), &target.path, change)?
            }
        };
        self.bind(target.slot, value);
        Ok(())
    }

    fn changed(&mut self, change: Change, old: impl FnOnce(&mut Self) -> Result<Value>) -> Result<Value> {
        if let Change { operator: None, value: Some(value) } = change {
            return Ok(value);
        }
        let old: Value = old(self)?;
        let operand: Value = change.value.unwrap_or_else(|| self.constant(Const::int(old.elem(), 1)));
        self.operate(change.operator.expect("`++` and `--` have an operator"), &[old, operand])
    }

    /// Selections pile up in `places` while the path goes down through fields, so `ps[i].v[k] = x` is one write.
    fn store_inside(&mut self, whole: &Value, mut places: Places, path: &'a [Access], change: Change) -> Result<Value> {
        places.resize(whole.rank(), None);
        for (k, access) in path.iter().enumerate() {
            match access {
                Access::Select(items) => {
                    let written: Written = self.written_index(items)?;
                    let kept: usize = places.iter().filter(|place| place.is_none()).count();
                    let picked: Places = self.places(written, kept)?;
                    places.iter_mut().filter(|place| place.is_none()).zip(picked).for_each(|(old, new)| *old = new);
                }
                Access::Field(name) => return self.store_in_field(whole, name, places, &path[k + 1..], change),
            }
        }
        let new: Value = self.changed(change, |lowering| lowering.slice(whole, &places))?;
        self.update(whole, &places, &new)
    }

    fn store_in_field(
        &mut self,
        whole: &Value,
        name: &str,
        places: Places,
        path: &'a [Access],
        change: Change,
    ) -> Result<Value> {
        let (record, position) = self.field(whole, name)?;
        let mut fields: Vec<Value> = record.fields.clone();
        let old: &Value = &record.fields[position];
        fields[position] = if path.is_empty() && places.iter().all(Option::is_none) {
            // A whole field may change any extent that its type leaves open.
            let new: Value = self.changed(change, |_| Ok(old.clone()))?;
            let outer: Ids = self.extents(&Value::Record(record.clone()));
            self.fit_field(&new, &outer, &self.user.types[record.ty].fields[position].1)?
        } else {
            self.store_inside(old, places, path, change)?
        };
        self.coerce(&Value::Record(Rc::new(Record { fields, ..*record })), whole.base())
    }
}
