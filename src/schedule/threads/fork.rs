//! The caller's side of a split loop: it fills the frame, forks, and combines the parts' results in order.

use super::buckets::Cells;
use super::rooms::Rooms;
use super::survey::Survey;
use super::work::Plan;
use super::{Splitter, combine};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Address, Carried, Expr, Loop, POINTER, Procedure, Stmt, Var};

/// The words that a fork shares with its parts: the caller's values, and then each part's value of all that the loop
/// carries.
pub(super) struct Layout {
    pub passed: Vec<Var>,
    carried: usize,
}

/// A value of type `ty` in the word at this position from `base`.
pub(super) fn word(base: Var, position: usize, ty: Scalar) -> Address {
    Address { base, index: None, offset: (position * 8 / ty.bytes()) as i32 }
}

impl Layout {
    /// The pointer to a part's results.
    pub fn results(&self, code: &mut Code, frame: Var, part: Var) -> Var {
        let index: Var = code.with(Prim::Mul, part, self.carried as i64);
        let address: Address = Address { base: frame, index: Some(index), offset: self.passed.len() as i32 };
        code.define(Expr::Pointer(address, Scalar::I64), POINTER, false)
    }
}

/// Writes a loop from 0 up to `count`, whose body takes the index and what is carried, and gives the next of that.
pub(super) fn fold(
    code: &mut Code,
    count: u32,
    inits: &[Var],
    body: impl FnOnce(&mut Code, Var, &[Var]) -> Vec<Var>,
) -> Vec<Var> {
    let count: Var = code.number(count.into());
    let range: Range = code.below(count);
    let index: Var = code.enter_loop(range, true);
    let vars: Vec<Var> = inits.iter().map(|&init| code.fresh(code.ty(init))).collect();
    let next: Vec<Var> = body(code, index, &vars);
    let mut repeated: Loop = Loop::plain(index, range, code.close(next));
    let carry = |(&var, &init): (&Var, &Var)| Carried { var, init, result: code.fresh(code.ty(var)), reduction: None };
    repeated.carried = vars.iter().zip(inits).map(carry).collect();
    let results: Vec<Var> = repeated.carried.iter().map(|carried| carried.result).collect();
    code.push(Stmt::Loop(Box::new(repeated)));
    results
}

impl Splitter<'_> {
    /// Runs a loop in parts, and gives the values of all that it carries. It frees the `rooms`, which are those of its
    /// buckets and then of any spares that the parts do not allocate.
    pub(super) fn fork(&mut self, repeated: &Loop, survey: &Survey, plan: &Plan, rooms: &[Rooms]) -> Vec<Var> {
        let private = repeated.buckets.iter().zip(rooms);
        let private: Vec<Cells> =
            private.map(|(buckets, &copies)| Cells { shared: buckets.pointer, copies, prim: buckets.prim }).collect();
        // A part has its own copy of each constant, which the back end must see as one.
        let varies = |var: &Var| !matches!(self.exprs.get(var), Some(Expr::Const(_) | Expr::Table(_)));
        let passed = survey.captured.iter().copied().filter(varies);
        let passed = passed.chain(rooms.iter().flat_map(|rooms| [rooms.all, rooms.count]));
        let layout: Layout = Layout { passed: passed.collect(), carried: repeated.carried.len() };
        let part: Procedure = self.outline(repeated, survey, plan, &layout, &private, &rooms[private.len()..]);
        let (procedure, parts) = ((self.originals + self.outlined.len()) as u32, self.parts);
        self.outlined.push(part);

        let code: &mut Code = &mut self.code;
        let frame: Var = code.fresh(POINTER);
        code.push(Stmt::Slot(frame, (layout.passed.len() + parts as usize * layout.carried) as u32));
        for (position, &var) in layout.passed.iter().enumerate() {
            code.push(Stmt::Store(word(frame, position, code.ty(var)), var));
        }
        code.push(Stmt::Fork { procedure, parts, frame });
        private.iter().for_each(|cells| cells.gather(code, parts, self.math));
        rooms.iter().for_each(|rooms| code.push(Stmt::Free(rooms.all)));
        let inits: Vec<Var> = repeated.carried.iter().map(|carried| carried.init).collect();
        if repeated.carried.iter().all(|carried| carried.reduction.is_none()) {
            return inits;
        }
        fold(code, parts, &inits, |code, part, totals| {
            let results: Var = layout.results(code, frame, part);
            let next = |(position, (carried, &total)): (usize, (&Carried, &Var))| {
                carried.reduction.map_or(total, |prim| {
                    let partial: Var = code.load(word(results, position, code.ty(total)), code.ty(total));
                    combine(code, prim, total, partial)
                })
            };
            repeated.carried.iter().zip(totals).enumerate().map(next).collect()
        })
    }
}
