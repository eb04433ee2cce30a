//! `for`, `while` and `do`. A loop that counts runs over a real range; any other runs until its test fails.

use super::value::{Ids, LIST_LIMIT, Value};
use super::{Checkpoint, Lowering, OPTIONAL_STEPS};
use crate::affine::Interval;
use crate::front::sac::syntax::ast::{Assign, Definition, Expr, Kind, Loop, LoopFlow, Slot, Statement};
use crate::front::sac::terms::{Num, widened};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim, Scalar};
use crate::source::{Error, Result};

/// The most iterations that are run at compile time because a rank needs it.
const PEEL_LIMIT: usize = 256;

/// A loop whose test compares a variable with a bound, and whose body changes it once by an invariant step.
struct Counting<'a> {
    slot: Slot,
    upward: bool,
    inclusive: bool,
    bound: &'a Expr,
    /// The bound reads a variable that the body assigns, as `shape(a)[0]` may. Its term tells whether it changes.
    may_move: bool,
    step: &'a Expr,
    subtracts: bool,
}

/// The variable of a counting loop.
struct Counter<'a> {
    slot: Slot,
    index: Id,
    /// Its value in an iteration, and after the last.
    current: Num,
    last: Num,
    /// A bound that may move, with the value that it must keep.
    watched: Option<(&'a Expr, Num)>,
}

fn flow(repeat: &Loop) -> &LoopFlow {
    repeat.flow.get().expect("liveness covers every loop")
}

/// The step, and whether it is subtracted, if this is `slot += step`, `slot = slot + step` or the like.
fn stepping(assign: &Assign, slot: Slot) -> Option<(&Expr, bool)> {
    if !matches!(&assign.targets[..], [target] if target.slot == slot && target.path.is_empty()) {
        return None;
    }
    let (operator, step): (&str, &Expr) = match (&assign.operator, &assign.value.kind) {
        (Some(operator), _) => (&operator.name, &assign.value),
        (None, Kind::Chain(first, links)) => match &links[..] {
            [(operator, step)] if first.is_variable(slot) => (&operator.name, step),
            [(operator, second)] if operator.name == "+" && second.is_variable(slot) => ("+", first),
            _ => return None,
        },
        _ => return None,
    };
    matches!(operator, "+" | "-").then_some((step, operator == "-"))
}

fn counting<'a>(repeat: &'a Loop) -> Option<Counting<'a>> {
    let assigned: &[Slot] = &flow(repeat).assigned;
    let count = |slot: Slot| assigned.partition_point(|&s| s <= slot) - assigned.partition_point(|&s| s < slot);
    let is_invariant = |expr: &Expr| !expr.mentions(|slot| count(slot) > 0);
    let Kind::Chain(left, links) = &repeat.test.kind else { return None };
    let [(relation, right)] = &links[..] else { return None };
    let less: bool = relation.name.starts_with('<');
    let with_roles = |(variable, bound, upward): (&Expr, &'a Expr, bool)| {
        let Kind::Variable(slot) = variable.kind else { return None };
        let (step, subtracts) = repeat.body.iter().find_map(|statement| match statement {
            Statement::Assign(assign) => stepping(assign, slot),
            _ => None,
        })?;
        let (inclusive, may_move): (bool, bool) = (relation.name.ends_with('='), !is_invariant(bound));
        let counting: Counting = Counting { slot, upward, inclusive, bound, may_move, step, subtracts };
        (count(slot) == 1 && is_invariant(step) && !bound.mentions(|other| other == slot)).then_some(counting)
    };
    let compares: bool = matches!(relation.name.as_str(), "<" | "<=" | ">" | ">=");
    [(&**left, right, less), (right, &**left, !less)].into_iter().filter(|_| compares).find_map(with_roles)
}

impl<'a> Lowering<'a> {
    /// Iterations are run at compile time, one by one, while a rank depends on them or the loop is over a few axes.
    pub(super) fn repeat(&mut self, repeat: &'a Loop) -> Result<()> {
        let mut over_axes: bool = false;
        for _ in 0..PEEL_LIMIT {
            let start: Checkpoint = self.checkpoint();
            let failure: Option<Error> = match if over_axes { Ok(false) } else { self.rolled(repeat) } {
                Ok(true) => return Ok(()),
                Ok(false) => None,
                Err(error) if self.shared.needs_constant => Some(error),
                Err(error) => return Err(error),
            };
            self.restore(start);
            let test: Id = self.silently(|lowering| lowering.condition(&repeat.test))?;
            match (self.terms.truth(test), failure) {
                (Some(false), _) => return Ok(()),
                (Some(true), failure) => {
                    over_axes = failure.is_none();
                    self.block(&repeat.body)?;
                }
                (None, Some(error)) => {
                    self.shared.needs_constant = true;
                    return Err(error);
                }
                (None, None) => return self.rolled(repeat).map(drop),
            }
        }
        self.locate(repeat.span);
        Err(self.rank_error(format!("a rank depends on this loop, which is past the limit of {PEEL_LIMIT} iterations")))
    }

    /// Builds the loop, and tells whether it should stay one.
    fn rolled(&mut self, repeat: &'a Loop) -> Result<bool> {
        let (start, steps): (Checkpoint, usize) = (self.checkpoint(), self.shared.steps);
        if let Some(counting) = counting(repeat)
            && let Some(counter) = self.silently(|lowering| lowering.counter(&counting))?
            && self.run_loop(repeat, Some(&counter))?
        {
            self.bind(counter.slot, Value::Scalar(counter.last));
            return Ok(!self.runs_over_axes(&[counter.index], self.shared.steps - steps));
        }
        self.restore(start);
        self.run_loop(repeat, None)
    }

    /// Gives the variables their values after the loop. False if the counter's bound turns out to move.
    fn run_loop(&mut self, repeat: &'a Loop, counter: Option<&Counter<'a>>) -> Result<bool> {
        let index: Id = match counter {
            Some(counter) => counter.index,
            None => {
                let (zero, end) = (self.terms.number(0), self.terms.number(i64::MAX));
                self.terms.index(zero, end, 1, Interval::I64)
            }
        };
        self.start_produced(repeat)?;
        let LoopFlow { carried, produced, .. } = flow(repeat);
        let others = carried.iter().chain(produced).filter(|&&slot| counter.is_none_or(|c| c.slot != slot));
        let (slots, start): (Vec<Slot>, Vec<Value>) =
            others.filter_map(|&slot| Some((slot, self.lookup(slot)?))).unzip();
        self.locate(repeat.span);
        let function: &Definition = self.frame().definition;
        let mut bound_stays: bool = true;
        let last: Vec<Value> =
            self.iterate(index, &start, &|k| function.describe(slots[k]), &mut |lowering, current| {
                slots.iter().zip(&current).for_each(|(&slot, value)| lowering.bind(slot, value.clone()));
                let test: Id = lowering.enter_iteration(repeat, counter)?;
                if let Some((bound, first)) = counter.and_then(|counter| counter.watched) {
                    let (now, _) = lowering.scoped(|lowering| lowering.value(bound))?;
                    bound_stays = now.scalar().is_some_and(|now| now.wide == first.wide);
                }
                if lowering.terms.truth(test) == Some(false) {
                    return Ok((test, current));
                }
                lowering.block(&repeat.body)?;
                Ok((test, slots.iter().map(|&slot| lowering.variable(slot)).collect::<Result<_>>()?))
            })?;
        slots.iter().zip(last).for_each(|(&slot, value)| self.bind(slot, value));
        Ok(bound_stays)
    }

    /// Whether loops over these indices, whose body took so many steps, can be unrolled.
    pub(super) fn is_small(&self, indices: &[Id], steps: usize) -> bool {
        let trips = indices.iter().try_fold(1u64, |trips, &index| trips.checked_mul(self.terms.trips(index)?));
        trips.is_some_and(|trips| trips <= LIST_LIMIT as u64 && trips as usize * steps <= OPTIONAL_STEPS)
    }

    pub(super) fn runs_over_axes(&self, indices: &[Id], steps: usize) -> bool {
        self.is_small(indices, steps) && indices.iter().any(|index| self.axis_indices.contains(index))
    }

    /// The test that the `Loop` needs. The body may take it as a fact.
    fn enter_iteration(&mut self, repeat: &'a Loop, counter: Option<&Counter>) -> Result<Id> {
        if let Some(counter) = counter {
            self.bind(counter.slot, Value::Scalar(counter.current));
            let runs: bool = self.terms.trips(counter.index) != Some(0);
            return Ok(self.terms.boolean(runs));
        }
        let (test, requirements) =
            self.silently(|lowering| lowering.scoped(|lowering| lowering.condition(&repeat.test)))?;
        self.terms.assume(test, true);
        Ok(self.wrap(test, &requirements))
    }

    /// Gives zeros to the variables that a `do` sets without reading them, so that it has something to carry.
    fn start_produced(&mut self, repeat: &'a Loop) -> Result<()> {
        let produced: &[Slot] = &flow(repeat).produced;
        if produced.is_empty() {
            return Ok(());
        }
        let (models, _) = self.scoped(|lowering| {
            lowering.block(&repeat.body)?;
            Ok(produced.iter().map(|&slot| lowering.lookup(slot)).collect::<Vec<Option<Value>>>())
        })?;
        let shape = |lowering: &mut Self, extents: &[Id]| {
            let zero: Id = lowering.terms.number(0);
            extents.iter().map(|&extent| if lowering.terms.is_cheap(extent) { extent } else { zero }).collect::<Ids>()
        };
        for (&slot, model) in produced.iter().zip(models) {
            let zeros: Option<Value> = model.map(|model| self.zeros_like(&model, shape)).transpose()?;
            self.bind(slot, zeros);
        }
        Ok(())
    }

    /// The counter, if the variable is an `int` or a `long` that a constant step moves toward its bound.
    fn counter(&mut self, counting: &Counting<'a>) -> Result<Option<Counter<'a>>> {
        let &Counting { slot, upward, inclusive, subtracts, .. } = counting;
        let Some(Value::Scalar(start @ Num { ty: Scalar::I32 | Scalar::I64, .. })) = self.lookup(slot) else {
            return Ok(None);
        };
        let (step, _) = self.scoped(|lowering| lowering.value(counting.step))?;
        let step: Option<i64> = step.scalar().and_then(|step| self.terms.int(step.wide));
        let step: Option<i64> = step.and_then(|step| if subtracts == upward { step.checked_neg() } else { Some(step) });
        let Some(step) = step.filter(|&step| step > 0) else { return Ok(None) };
        let Some(bound) = self.value(counting.bound)?.scalar().filter(|bound| bound.ty == start.ty) else {
            return Ok(None);
        };
        // A loop that counts down runs over the distance from its start.
        let (lo, hi): (Id, Id) = match upward {
            true => (start.wide, bound.wide),
            false => (self.terms.number(0), self.terms.minus(start.wide, bound.wide)),
        };
        let hi: Id = self.terms.offset(hi, i64::from(inclusive));
        let index: Id = self.terms.index(lo, hi, step, if upward { widened(start.ty) } else { Interval::I64 });
        let end: Id = self.range_end(lo, hi, step);
        let [current, last] = [index, end].map(|at| {
            let wide: Id = if upward { at } else { self.terms.minus(start.wide, at) };
            if start.ty == Scalar::I32 { self.terms.narrow(wide) } else { self.terms.num(wide) }
        });
        Ok(Some(Counter { slot, index, current, last, watched: counting.may_move.then_some((counting.bound, bound)) }))
    }

    /// The first of `lo`, `lo + step`, ... that is not below `hi`.
    fn range_end(&mut self, lo: Id, hi: Id, step: i64) -> Id {
        let (top, divisor): (Id, Id) = (self.terms.combine(Prim::Max, lo, hi), self.terms.number(step));
        let length: Id = self.terms.minus(top, lo);
        let padded: Id = self.terms.offset(length, step - 1);
        let trips: Id = self.terms.combine(Prim::Div, padded, divisor);
        let distance: Id = self.terms.scale(trips, step);
        self.terms.plus(lo, distance)
    }
}
