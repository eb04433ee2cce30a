//! The loads or the stores of several fields of one array of pairs, triples or quadruples, taken together.
//!
//! If the first and the last field are loaded, whole adjacent vectors serve all the loads. If every field is stored,
//! the values are interleaved first, and no store needs a mask.

use super::Lowerer;
use super::value::Value;
use crate::ir::Scalar;
use crate::schedule::loops::{Address, Stmt, Var};
use crate::x86::select::{Spread, Sum, TRUE, Word};

/// How many statements ahead the other fields are looked for.
const WINDOW: usize = 64;

impl Lowerer<'_> {
    /// The number of fields, and where each vector of iterations starts, if an access is to such an array.
    fn records(&mut self, address: &Address, ty: Scalar) -> Option<(usize, Vec<Sum>)> {
        let is_linear: bool = matches!(self.index(address), Value::Linear { stride: Word::Const(2..), .. });
        // The fields are taken out of turn, which would pass over the positions among them.
        let is_plain: bool = self.plan.as_ref().is_some_and(|plan| plan.by_lane.is_empty());
        (is_linear && is_plain && self.masks.iter().all(|&mask| mask == TRUE)).then_some(())?;
        let (mut fields, mut starts): (usize, Vec<Sum>) = (0, Vec::new());
        for spread in self.spreads(address, ty) {
            let Spread::Strided { first, stride: Word::Const(bytes) } = spread else { return None };
            self.b.is_near(self.packed(ty), bytes, false).then_some(())?;
            fields = bytes as usize / ty.bytes();
            starts.push(first);
        }
        Some((fields, starts))
    }

    /// Takes the first statement, which is a load, together with later ones. Gives their positions.
    pub(super) fn load_fields(&mut self, stmts: &[Stmt]) -> Option<Vec<usize>> {
        let Stmt::Load(first, address) = stmts[0] else { return None };
        let (ty, (fields, _)): (Scalar, (usize, _)) = (self.ty(first), self.records(&address, self.ty(first))?);
        let run = stmts.iter().take(WINDOW).take_while(|stmt| matches!(stmt, Stmt::Let(..) | Stmt::Load(..)));
        let sibling = |(at, stmt): (usize, &Stmt)| match *stmt {
            Stmt::Load(var, other) if is_beside(&address, &other) && self.ty(var) == ty => {
                Some((other.offset, at, var))
            }
            _ => None,
        };
        let mut loads: Vec<(i32, usize, Var)> = run.enumerate().filter_map(sibling).collect();
        loads.sort();
        let lowest: i32 = loads[0].0;
        (loads[loads.len() - 1].0 - lowest + 1 == fields as i32).then_some(())?;
        let (_, starts): (usize, Vec<Sum>) = self.records(&Address { offset: lowest, ..address }, ty)?;
        let pieces: Vec<Vec<Word>> = starts.iter().map(|at| self.b.load_records(self.packed(ty), at, fields)).collect();
        for &(offset, _, var) in &loads {
            let field =
                |this: &mut Self, copy: usize| this.b.field(this.packed(ty), &pieces[copy], (offset - lowest) as u64);
            self.values[var.0 as usize] = self.each_copy(field);
        }
        Some(loads.into_iter().map(|(_, at, _)| at).collect())
    }

    /// If the first statement is a store and those of all other fields follow, lowers up to the last. Gives how many
    /// statements that was.
    pub(super) fn store_fields(&mut self, stmts: &[Stmt]) -> Option<usize> {
        let Stmt::Store(address, first) = stmts[0] else { return None };
        let (ty, (fields, _)): (Scalar, (usize, _)) = (self.ty(first), self.records(&address, self.ty(first))?);
        let (mut stores, mut taken): (Vec<(i32, Var)>, usize) = (Vec::new(), 0);
        while stores.len() < fields {
            match *stmts.get(taken).filter(|_| taken < WINDOW)? {
                Stmt::Store(other, var) if is_beside(&address, &other) && self.ty(var) == ty => {
                    stores.push((other.offset, var));
                }
                Stmt::Let(..) => {}
                _ => return None,
            }
            taken += 1;
        }
        stores.sort();
        stores.windows(2).all(|pair| pair[1].0 == pair[0].0 + 1).then_some(())?;
        let (_, starts): (usize, Vec<Sum>) = self.records(&Address { offset: stores[0].0, ..address }, ty)?;
        stmts[..taken].iter().filter(|stmt| matches!(stmt, Stmt::Let(..))).for_each(|stmt| self.stmt(stmt));
        for (copy, start) in starts.iter().enumerate() {
            let words: Vec<Word> = stores.iter().map(|&(_, var)| self.part(ty, &self.value(var), copy)).collect();
            self.b.store_records(self.packed(ty), start, &words);
        }
        Some(taken)
    }
}

fn is_beside(a: &Address, b: &Address) -> bool {
    (a.base, a.index) == (b.base, b.index)
}
