//! Loads and stores at computed positions, with the position of each lane computed by scalar instructions.
//!
//! For `x[k[i]]`, each lane loads its own `k[i]` and then its element. That beats the gathers of AVX2, and no vector has
//! to hold 64-bit positions, so a loop over `float` keeps all its lanes. Nothing stops an idle lane, so only whole
//! vectors run so.

use rustc_hash::FxHashSet;

use super::Lowerer;
use super::shapes::{Plan, Shape};
use super::value::Value;
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Block, Expr, Stmt, Var};
use crate::x86::machine::Mem;
use crate::x86::select::{Form, INDEX, Sum, TRUE, Word, int};

/// The most operations that each lane takes by itself for one access.
const OPERATION_LIMIT: usize = 3;

/// The variables of a vector loop's body that are scalars in each lane, and those of them that no vector has to hold.
pub(super) fn positions(body: &Block, plan: &Plan, types: &[Scalar]) -> [FxHashSet<Var>; 2] {
    use Prim::{Add, And, Max, Min, Mul, Neg, Or, Shl, Shr, Sub, Xor};
    let ty = |var: Var| types[var.0 as usize];
    let mut able: FxHashSet<Var> = FxHashSet::default();
    for stmt in &body.stmts {
        let is_simple: bool = match *stmt {
            Stmt::Let(_, Expr::Prim(prim, _)) => {
                matches!(prim, Add | Sub | Mul | Neg | Shl | Shr | And | Or | Xor | Min | Max)
            }
            Stmt::Let(_, Expr::Convert(from)) => ty(from).is_int(),
            Stmt::Load(_, address) => plan.shape(address.base) == Shape::Uniform,
            _ => false,
        };
        let is_known = |var: &Var| plan.shape(*var) != Shape::Varying || able.contains(var);
        if is_simple && stmt.operands().iter().all(is_known) {
            able.extend(
                stmt.results().into_iter().filter(|&var| ty(var).is_int() && plan.shape(var) == Shape::Varying),
            );
        }
    }
    let [mut scalars, mut held]: [FxHashSet<Var>; 2] = [FxHashSet::default(), body.yields.iter().copied().collect()];
    let (mut accesses, mut operations): (usize, usize) = (0, 0);
    for stmt in body.stmts.iter().rev() {
        let own: Option<Var> = stmt.results().first().copied().filter(|var| scalars.contains(var));
        if own.is_some() {
            scalars.extend(stmt.operands().into_iter().filter(|operand| able.contains(operand)));
            operations += usize::from(matches!(stmt, Stmt::Let(_, Expr::Prim(..))));
        }
        match *stmt {
            _ if own.is_some_and(|var| !held.contains(&var)) => {}
            Stmt::Load(var, Address { base, index: Some(index), .. })
            | Stmt::Store(Address { base, index: Some(index), .. }, var)
                if able.contains(&index) && plan.shape(base) == Shape::Uniform && ty(var).bytes() >= 4 =>
            {
                scalars.insert(index);
                held.insert(var);
                accesses += 1;
            }
            _ => add_uses(stmt, &mut held),
        }
    }
    let unheld: FxHashSet<Var> = scalars.difference(&held).copied().collect();
    if operations <= OPERATION_LIMIT * accesses { [scalars, unheld] } else { Default::default() }
}

pub(super) fn add_uses(stmt: &Stmt, uses: &mut FxHashSet<Var>) {
    uses.extend(stmt.operands());
    for block in stmt.blocks() {
        uses.extend(&block.yields);
        block.stmts.iter().for_each(|inner| add_uses(inner, uses));
    }
}

impl Lowerer<'_> {
    /// Computes a position in each lane, if the statement defines one. Tells whether that is all that it needs.
    pub(super) fn position_by_lane(&mut self, stmt: &Stmt) -> bool {
        let (Stmt::Let(var, _) | Stmt::Load(var, _), Some(plan)) = (stmt, &self.plan) else { return false };
        let (ty, is_done): (Scalar, bool) = (self.ty(*var), plan.unheld.contains(var));
        if plan.by_lane.contains(var) {
            let lanes = 0..usize::from(self.lanes) * self.masks.len();
            let each = |lane: usize| match *stmt {
                Stmt::Let(_, Expr::Prim(prim, ref args)) => {
                    let words: Vec<Word> = args.iter().map(|&arg| self.of_lane(arg, lane)).collect();
                    self.b.prim(prim, Form::scalar(ty), &words)
                }
                Stmt::Let(_, Expr::Convert(from)) => {
                    let word: Word = self.of_lane(from, lane);
                    self.b.convert(Form::scalar(self.ty(from)), ty, word)
                }
                Stmt::Load(_, ref address) => {
                    let place: Mem = self.place_of_lane(address, ty, lane);
                    self.b.load(ty, place)
                }
                _ => unreachable!("a position is loaded, converted or computed"),
            };
            let words: Vec<Word> = lanes.map(each).collect();
            self.positions.insert(*var, words);
        }
        is_done
    }

    fn of_lane(&mut self, var: Var, lane: usize) -> Word {
        match self.plan.as_ref().is_some_and(|plan| plan.by_lane.contains(&var)) {
            true => self.positions[&var][lane],
            false => self.in_lane(var, 0, int(lane as i64)),
        }
    }

    fn place_of_lane(&mut self, address: &Address, elem: Scalar, lane: usize) -> Mem {
        let (base, size): (Word, i64) = (self.scalar(address.base), elem.bytes() as i64);
        let is_scattered = |index: &Var| self.plan.as_ref().is_some_and(|plan| plan.by_lane.contains(index));
        let sum: Sum = match (address.index.filter(is_scattered), self.index(address)) {
            (Some(index), _) => self.sum(address, elem, base, self.positions[&index][lane]),
            (None, index) => {
                let (first, stride): (Word, Word) = Value::line(&index).expect("any other position is linear");
                let distance: Word = self.b.prim(Prim::Mul, INDEX, &[stride, int(lane as i64)]);
                self.b.plus(self.sum(address, elem, base, first), distance, size)
            }
        };
        self.b.place(&sum, size as u8)
    }

    /// The place of each lane of each vector, if their positions are scalars and all are active.
    pub(super) fn places_by_lane(&mut self, address: &Address, elem: Scalar) -> Option<Vec<Vec<Mem>>> {
        let plan: &Plan = self.plan.as_ref()?;
        let applies: bool = plan.by_lane.contains(&address.index?)
            && plan.shape(address.base) == Shape::Uniform
            && elem.bytes() >= 4
            && self.masks.iter().all(|&mask| mask == TRUE);
        let (lanes, copies) = (usize::from(self.lanes), 0..self.masks.len());
        let vector = |copy: usize| (0..lanes).map(|at| self.place_of_lane(address, elem, copy * lanes + at)).collect();
        applies.then(|| copies.map(vector).collect())
    }
}
