//! Buckets in a split loop. Each part combines into cells of its own, and the caller gathers those in order.

use super::combine;
use super::fork::fold;
use super::rooms::Rooms;
use crate::ir::{Const, Math, Prim};
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Address, Block, Loop, Stmt, Var, Vector};

#[derive(Clone, Copy)]
pub(super) struct Cells {
    /// The program's array, and the room for every part's copy of it.
    pub shared: Var,
    pub copies: Rooms,
    pub prim: Prim,
}

fn element(base: Var, index: Var) -> Address {
    Address { base, index: Some(index), offset: 0 }
}

impl Cells {
    /// Empties a part's cells, and gives the pointer to them.
    pub fn clear(&self, code: &mut Code, part: Var, math: Math) -> Var {
        let (own, neutral) = (self.copies.of_part(code, part), code.value(self.neutral(math)));
        self.for_each(code, |code, index| code.push(Stmt::Store(element(own, index), neutral)));
        own
    }

    /// Combines all parts' cells into the array. A cell that got nothing is not touched, since a C
    /// caller need not have it.
    pub fn gather(&self, code: &mut Code, parts: u32, math: Math) {
        fold(code, parts, &[], |code, part, _| {
            let own: Var = self.copies.of_part(code, part);
            self.for_each(code, |code, index| {
                let partial: Var = code.load(element(own, index), self.copies.elem);
                let counts: Var = self.differs(code, partial, self.neutral(math));
                code.enter(Scope::Arm(None));
                let old: Var = code.load(element(self.shared, index), self.copies.elem);
                let new: Var = combine(code, self.prim, old, partial);
                code.push(Stmt::Store(element(self.shared, index), new));
                let then: Block = code.close(Vec::new());
                code.branch(counts, then, Block::default(), false);
            });
            Vec::new()
        });
    }

    /// The value that leaves every cell as it is, a NaN and a negative zero included.
    fn neutral(&self, math: Math) -> Const {
        match self.prim {
            Prim::Add if self.copies.elem.is_float() => Const::float(self.copies.elem, -0.0),
            Prim::Min | Prim::Max if self.copies.elem.is_float() && math < Math::Fast => {
                Const::float(self.copies.elem, f64::NAN)
            }
            prim => prim.identity(self.copies.elem).expect("an operator that reduces has an identity"),
        }
    }

    fn differs(&self, code: &mut Code, partial: Var, neutral: Const) -> Var {
        if self.copies.elem.is_float() && neutral.as_f64().is_nan() {
            return code.compute(Prim::Eq, &[partial, partial]);
        }
        let neutral: Var = code.value(neutral);
        let differs: Var = code.compute(Prim::Ne, &[partial, neutral]);
        if !(self.copies.elem.is_float() && self.prim == Prim::Add) {
            return differs;
        }
        let one: Var = code.value(Const::float(self.copies.elem, 1.0));
        let sign: Var = code.compute(Prim::Copysign, &[one, partial]);
        let is_positive: Var = code.compute(Prim::Eq, &[sign, one]);
        code.any(&[differs, is_positive])
    }

    fn for_each(&self, code: &mut Code, body: impl FnOnce(&mut Code, Var)) {
        let range: Range = code.below(self.copies.count);
        let index: Var = code.enter_loop(range, true);
        body(code, index);
        let repeated: Loop = Loop::plain(index, range, code.close(Vec::new()));
        code.push(Stmt::Loop(Box::new(Loop { vector: Some(Vector { unroll: 1 }), ..repeated })));
    }
}
