//! From statements to core terms, by running them on terms.
//!
//! Each loop is first *summarized*: its body runs once for an index, with a hole for every value that an earlier
//! iteration could have left, and its stores are only noted. If no iteration reads what an earlier one wrote, other than
//! to accumulate, the notes become folds, and array operations once the outermost such loop ends. That distributes and
//! interchanges the nest. Otherwise the loop is lowered again, as a `loop` that carries its arrays.
//!
//! What a proof needs to know of the scalar inputs is left to a test at the entry. Arrays are taken not to overlap.

mod access;
mod counting;
mod depend;
mod entry;
mod flush;
mod fold;
mod hull;
mod loops;
mod memory;
mod solve;
mod summary;
mod terms;
mod tiles;
mod widen;

use rustc_hash::FxHashMap;

use super::live::assigned;
use crate::ir::plain::{Branch, Expr, Plain, Stmt};
use crate::ir::{Const, Id, Math, Op, Prim, Sites};
use crate::source::Location;
use access::Reach;
use counting::Induction;
pub(super) use entry::lift;
use memory::{Frame, Write};
use solve::Level;
use terms::{HEAVY, Renaming, Terms};

type Poly = crate::affine::Poly<Id>;
type Product = crate::affine::Product<Id>;

/// Why a loop cannot be summarized.
struct Obstacle {
    /// The position of its frame.
    frame: usize,
    reason: String,
    remedy: Option<Remedy>,
}

/// What may let a second attempt at a loop succeed.
enum Remedy {
    /// Only this value of its index is in the way, so the iterations on either side may be independent.
    Split(Id),
    /// A variable turns out to move evenly, by way of inner loops.
    Induction(Induction),
    /// Its writes can be made one after the other, once no loop around is being summarized.
    Distribute,
}

type Lifted<T> = Result<T, Obstacle>;

/// What the terms so far rest on.
#[derive(Default)]
struct Demands {
    /// Polynomials of the scalar inputs that are at least 0.
    facts: Vec<Poly>,
    needed: Vec<Id>,
    /// What need not hold where positions are checked as they are used.
    for_pointers: Vec<Id>,
    reaches: Vec<Reach>,
    /// Positions that are in range, each with its array and axis.
    firm: Vec<(usize, usize, Id)>,
    /// Whether some position is found by dividing by the length of a row.
    divides_rows: bool,
}

type Mark = [usize; 5];

#[derive(Clone, Default)]
struct Memory {
    value: Id,
    extents: Vec<Id>,
    declared: Vec<Option<Id>>,
    /// Whether it can be replaced by a new array at no cost, as it is no result.
    is_temporary: bool,
}

struct Lifter<'a> {
    plain: &'a Plain,
    sites: &'a Sites,
    math: Math,
    terms: Terms,
    /// The value of each variable and each array.
    variables: Vec<Id>,
    memory: Vec<Memory>,
    /// The loops and tests around the statement in hand.
    nest: Vec<Level>,
    /// The loops that are being summarized, outermost first.
    frames: Vec<Frame>,
    /// How many loops around carry arrays.
    sequential: usize,
    demands: Demands,
    /// Narrow integers, and `i64` terms of the same value.
    exact: Renaming,
    /// By a loop's address: why its iterations must run in order.
    obstacles: FxHashMap<usize, String>,
    /// By a loop's address: the inductions that took an attempt to find, and that are the same wherever it runs.
    strides: FxHashMap<usize, Vec<Induction>>,
    notes: FxHashMap<usize, (Location, String)>,
}

impl Demands {
    fn mark(&self) -> Mark {
        [self.facts.len(), self.needed.len(), self.for_pointers.len(), self.reaches.len(), self.firm.len()]
    }

    fn rewind(&mut self, [facts, needed, for_pointers, reaches, firm]: Mark) {
        self.facts.truncate(facts);
        self.needed.truncate(needed);
        self.for_pointers.truncate(for_pointers);
        self.reaches.truncate(reaches);
        self.firm.truncate(firm);
    }
}

impl Memory {
    /// Whether the extent of an axis is whatever the caller's array has.
    fn is_open(&self, axis: usize) -> bool {
        self.declared[axis] != Some(self.extents[axis])
    }

    /// Whether a bare pointer has all of an axis as it is declared, and no valid position lies past that.
    fn is_promised(&self, axis: usize) -> bool {
        !self.is_open(axis) && (axis > 0 || self.is_temporary)
    }
}

impl Lifter<'_> {
    fn expr(&mut self, expr: &Expr) -> Lifted<Id> {
        Ok(match expr {
            Expr::Const(value) => self.terms.value(*value),
            Expr::Variable(variable) => self.variables[*variable],
            Expr::Load(place) => {
                let at: Vec<Id> = self.place(place)?;
                self.read(place.array, &at, place.site)?
            }
            Expr::Prim(prim, args, site) => {
                let args: Vec<Id> = args.iter().map(|arg| self.expr(arg)).collect::<Lifted<_>>()?;
                if prim.compares() { self.compare(*prim, &args) } else { self.terms.apply_at(*prim, &args, *site) }
            }
            Expr::Convert(to, x) => self.expr(x).map(|x| self.terms.cast(x, *to))?,
            Expr::If(parts) => {
                let test: Id = self.expr(&parts[0])?;
                if let Some(taken) = [true, false].into_iter().position(|value| self.terms.is(test, value)) {
                    return self.expr(&parts[1 + taken]);
                }
                let a: Id = self.under(test, true, |this| this.expr(&parts[1]))?;
                let b: Id = self.under(test, false, |this| this.expr(&parts[2]))?;
                self.terms.choose(test, a, b)
            }
            // Arrays that do not overlap could lie anywhere.
            Expr::Address(array) => self.terms.number((array.constant().map_or(0, Const::as_i64) + 1) << 44),
        })
    }

    fn under<T>(&mut self, test: Id, holds: bool, work: impl FnOnce(&mut Self) -> Lifted<T>) -> Lifted<T> {
        let guard: Id = if holds { test } else { self.terms.apply(Prim::Not, &[test]) };
        self.nest.push(Level::Guard(guard));
        let value: T = work(self)?;
        self.nest.pop();
        Ok(value)
    }

    fn block(&mut self, stmts: &[Stmt]) -> Lifted<()> {
        for stmt in stmts {
            match stmt {
                Stmt::Assign(variable, value) => self.variables[*variable] = self.expr(value)?,
                Stmt::Store(place, value) => {
                    let (value, at) = (self.expr(value)?, self.place(place)?);
                    self.write(Write {
                        array: place.array,
                        nest: Vec::new(),
                        at,
                        value,
                        combines: None,
                        site: place.site,
                    });
                }
                Stmt::If(branch) => self.branch(branch)?,
                Stmt::Loop(repeated) => self.repeat(repeated)?,
                Stmt::Scope(array, body) => {
                    self.allocate(*array)?;
                    self.block(body)?;
                }
                Stmt::Label(_) | Stmt::Goto(_) => unreachable!("jumps have been removed"),
            }
        }
        Ok(())
    }

    /// The extents that an array's declaration states.
    fn declared(&mut self, array: usize) -> Lifted<Vec<Option<Id>>> {
        let plain: &Plain = self.plain;
        let mut extent = |extent: &Expr| self.expr(extent).map(|extent| self.widen(extent));
        plain.arrays[array].extents.iter().map(|stated| stated.as_ref().map(&mut extent).transpose()).collect()
    }

    fn allocate(&mut self, array: usize) -> Lifted<()> {
        let declared: Vec<Option<Id>> = self.declared(array)?;
        let extents: Vec<Id> = declared.iter().flatten().copied().collect();
        let indices: Vec<Id> = extents.iter().map(|&extent| self.terms.index_below(extent)).collect();
        let zero: Id = self.terms.value(Const::int(self.plain.arrays[array].elem, 0));
        self.memory[array] = Memory { value: self.terms.build(&indices, zero), extents, declared, is_temporary: true };
        Ok(())
    }

    /// The values of these variables and arrays.
    fn state(&self, variables: &[usize], arrays: &[usize]) -> Vec<Id> {
        let arrays = arrays.iter().map(|&array| self.memory[array].value);
        variables.iter().map(|&variable| self.variables[variable]).chain(arrays).collect()
    }

    fn set_state(&mut self, variables: &[usize], arrays: &[usize], values: &[Id]) {
        variables.iter().zip(values).for_each(|(&variable, &value)| self.variables[variable] = value);
        for (&array, &value) in arrays.iter().zip(&values[variables.len()..]) {
            let is_bare: bool = matches!(self.terms[value].op, Op::Field(_) | Op::Carried(_) | Op::Loop | Op::If);
            let shaped: Vec<Id> = [&[value], &self.memory[array].extents[..]].concat();
            self.memory[array].value = if is_bare { self.terms.add(Op::Shaped, &shaped) } else { value };
        }
    }

    fn branch(&mut self, branch: &Branch) -> Lifted<()> {
        let test: Id = self.expr(&branch.test)?;
        if let Some(taken) = [true, false].into_iter().position(|value| self.terms.is(test, value)) {
            return self.block(&branch.arms[taken]);
        }
        let variables: Vec<usize> = assigned(&branch.arms[0]).into_iter().collect();
        let mut arrays: Vec<usize> = branch.arms.iter().flat_map(|arm| Stmt::written(arm)).collect();
        arrays.sort_unstable();
        arrays.dedup();
        arrays.retain(|&array| self.frame_of(array).is_none());
        let (before, oldest): (Vec<Id>, Id) = (self.state(&variables, &arrays), Id::from(self.terms.len()));
        let mut arm = |taken: bool| {
            self.set_state(&variables, &arrays, &before);
            let writes: Vec<Write> =
                self.apart(|this| this.under(test, taken, |this| this.block(&branch.arms[usize::from(!taken)])))?;
            Ok((self.state(&branch.results, &arrays), writes))
        };
        let ((mut then, then_writes), (mut otherwise, other_writes)) = (arm(true)?, arm(false)?);
        self.merge(test, [then_writes, other_writes])?;
        if let ([array], [], [start]) = (&arrays[..], &branch.results[..], &before[variables.len()..])
            && let Some(stored) = self.either_put(*array, test, [*start, then[0], otherwise[0]])
        {
            (then[0], otherwise[0]) = (stored, stored);
        }

        // One branch gives all that comes from an arm's loops and stores, so that those run once.
        let is_joint = |this: &mut Self, k: usize| {
            let is_new_work =
                |this: &mut Self, value: Id| value >= oldest && (this.terms.has(value, HEAVY) || !arrays.is_empty());
            then[k] != otherwise[k]
                && (k >= branch.results.len() || is_new_work(this, then[k]) || is_new_work(this, otherwise[k]))
        };
        let joint: Vec<usize> = (0..then.len()).filter(|&k| is_joint(self, k)).collect();
        let mut values: Vec<Id> = then.iter().zip(&otherwise).map(|(&a, &b)| self.terms.choose(test, a, b)).collect();
        if joint.len() > 1 {
            let [a, b] =
                [&then, &otherwise].map(|arm| self.terms.bundle(&joint.iter().map(|&k| arm[k]).collect::<Vec<Id>>()));
            let chosen: Id = self.terms.choose(test, a, b);
            joint.iter().zip(self.terms.unbundle(chosen, joint.len())).for_each(|(&k, value)| values[k] = value);
        }
        self.set_state(&branch.results, &arrays, &values);
        Ok(())
    }
}
