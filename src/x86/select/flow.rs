//! Blocks, branches, loops and failures.
//!
//! Every branch leads to two new blocks, so no edge is critical. Whatever is built between the first jump to a label
//! and the label itself must be in a scope that closes before the label lands.

use iced_x86::Mnemonic;
use regalloc2::VReg;

use super::{Builder, FALSE, Form, INDEX, Region, TRUE, Word};
use crate::ir::{Const, Fault, Prim, Scalar, Site};
use crate::x86::code::{Failure, Shown};
use crate::x86::machine::{Arg, Block, Cc, End, Op, Placement, Reg};

/// A place ahead, where values of these forms meet.
pub(in crate::x86) struct Label {
    forms: Vec<Form>,
    /// The blocks that jump to it.
    sources: Vec<usize>,
}

impl Label {
    pub fn new(forms: Vec<Form>) -> Label {
        Label { forms, sources: Vec::new() }
    }
}

/// A loop that is being built.
pub(super) struct Nest {
    /// The block before its head, and the depth of that block's scope.
    pub preheader: usize,
    pub depth: usize,
    /// How many more constants it can keep in registers.
    pub spare: usize,
    forms: Vec<Form>,
}

impl Builder<'_> {
    pub fn open_scope(&mut self) {
        self.scopes_opened += 1;
        self.scopes.push(self.scopes_opened);
    }

    pub fn close_scope(&mut self) {
        self.scopes.pop();
    }

    fn current(&self) -> usize {
        self.function.blocks.len() - 1
    }

    /// Starts the next block, and gives its parameters.
    fn start(&mut self, forms: &[Form], placement: Placement) -> Vec<Word> {
        let regs: Vec<Reg> = forms.iter().map(|&form| self.fresh(self.kind(form))).collect();
        let params: Vec<VReg> = regs.iter().map(|reg| reg.vreg).collect();
        let (level, wide): (u16, bool) = (self.nests.len() as u16, self.region.is_some());
        self.function.blocks.push(Block { params, level, wide, placement, ..Block::default() });
        regs.into_iter().map(Word::Reg).collect()
    }

    fn end_with_jump(&mut self, target: usize, forms: &[Form], values: &[Word]) {
        // A constant gets a register of its own, which the parameter can take over.
        let spare: Option<usize> = self.nests.last_mut().map(|nest| std::mem::take(&mut nest.spare));
        let args: Vec<VReg> = forms.iter().zip(values).map(|(&form, &word)| self.reg(form, word).vreg).collect();
        self.nests.last_mut().into_iter().zip(spare).for_each(|(nest, spare)| nest.spare = spare);
        self.block().end = End::Jump(target, args);
    }

    /// Ends the current block. `land` or `otherwise` starts the next.
    pub fn jump(&mut self, label: &mut Label, values: &[Word]) {
        self.end_with_jump(usize::MAX, &label.forms, values);
        label.sources.push(self.current());
    }

    /// Goes on at `label`, and gives the values that arrive there.
    pub fn land(&mut self, label: Label) -> Vec<Word> {
        let values: Vec<Word> = self.start(&label.forms, Placement::InLine);
        let here: usize = self.current();
        for source in label.sources {
            if let End::Jump(target, _) = &mut self.function.blocks[source].end {
                *target = here;
            }
        }
        values
    }

    /// Branches on the flags, and goes on where `cc` holds. `otherwise` takes the result to go on where it does not.
    pub fn branch(&mut self, cc: Cc, placement: Placement) -> usize {
        let fork: usize = self.current();
        self.block().end = End::Branch(cc, [fork + 1, usize::MAX]);
        self.start(&[], placement);
        self.open_scope();
        fork
    }

    pub fn otherwise(&mut self, fork: usize) {
        self.close_scope();
        self.start(&[], Placement::InLine);
        let here: usize = self.current();
        if let End::Branch(_, targets) = &mut self.function.blocks[fork].end {
            targets[1] = here;
        }
    }

    pub fn jump_if(&mut self, cc: Cc, label: &mut Label, values: &[Word]) {
        let fork: usize = self.branch(cc, Placement::Aside);
        self.jump(label, values);
        self.otherwise(fork);
    }

    pub fn jump_unless(&mut self, cond: Word, label: &mut Label, values: &[Word]) {
        if cond != TRUE {
            let cc: Cc = self.test(cond);
            self.jump_if(!cc, label, values);
        }
    }

    /// Starts a loop that runs at least once, and gives the values that it carries. Its head lies on a multiple of
    /// `alignment`, and it keeps up to `spare` constants in registers.
    pub fn enter_loop(&mut self, forms: Vec<Form>, inits: &[Word], alignment: u8, spare: usize) -> Vec<Word> {
        let preheader: usize = self.current();
        self.end_with_jump(preheader + 1, &forms, inits);
        self.nests.push(Nest { preheader, depth: self.scopes.len() - 1, spare, forms: forms.clone() });
        self.open_scope();
        self.start(&forms, Placement::Aligned(alignment))
    }

    /// Ends a loop: goes round again with `nexts` if `cc` holds, else goes on after it.
    pub fn repeat_if(&mut self, cc: Cc, nexts: &[Word]) {
        let fork: usize = self.branch(cc, Placement::InLine);
        let nest: &Nest = self.nests.last().expect("a loop was entered");
        let (head, forms): (usize, Vec<Form>) = (nest.preheader + 1, nest.forms.clone());
        self.end_with_jump(head, &forms, nexts);
        self.nests.pop();
        self.close_scope();
        self.otherwise(fork);
    }

    /// `index + step`, computed here and now, so that it can take the register of `index`.
    pub fn advance(&mut self, index: Word, step: i64) -> Word {
        let args: [Arg; 2] = [Arg::Tied(self.reg(INDEX, index)), self.source(INDEX, super::int(step))];
        Word::Reg(self.here(Op::Commutes(Mnemonic::Add), self.kind(INDEX), &args))
    }

    /// `left - step`, which sets the flags as a comparison of the two does.
    pub fn count_down(&mut self, left: Word, step: i64) -> Word {
        let args: [Arg; 2] = [Arg::Tied(self.reg(INDEX, left)), self.source(INDEX, super::int(step))];
        Word::Reg(self.here(Op::Flags(Mnemonic::Sub), self.kind(INDEX), &args))
    }

    /// Sets the flags, and gives the condition that stands for a comparison of scalars.
    pub fn test_that(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Cc {
        let holds: Word = self.prim(prim, form, &[a, b]);
        self.test(holds)
    }

    /// From here on, vectors may be live whose widest elements take `widest` bytes.
    pub fn enter_region(&mut self, widest: u8) {
        self.region = Some(Region { floor: self.nests.len(), widest });
        self.open_scope();
        self.next_block();
    }

    pub fn leave_region(&mut self) {
        self.region = None;
        self.close_scope();
        self.next_block();
    }

    fn next_block(&mut self) {
        self.end_with_jump(self.current() + 1, &[], &[]);
        self.start(&[], Placement::InLine);
    }

    /// Fails unless a scalar condition holds.
    pub fn check(&mut self, holds: Word, fault: Fault, site: Site, shown: &[(Scalar, Word)]) {
        if holds == TRUE {
            return;
        }
        let (status, args): (u32, Vec<Arg>) = self.failure(fault, site, shown);
        for part in self.conjuncts(holds) {
            let when: Option<Cc> = (part != FALSE).then(|| !self.test(part));
            self.push(Op::Fail { when, status }, &args);
        }
    }

    /// Ends the current block with a failure.
    pub fn fail(&mut self, fault: Fault, site: Site, shown: &[(Scalar, Word)]) {
        let (status, args): (u32, Vec<Arg>) = self.failure(fault, site, shown);
        self.push(Op::Fail { when: None, status }, &args);
    }

    pub(super) fn failure(&mut self, fault: Fault, site: Site, shown: &[(Scalar, Word)]) -> (u32, Vec<Arg>) {
        let mut args: Vec<Arg> = Vec::new();
        let describe = |&(ty, word): &(Scalar, Word)| match word {
            Word::Const(bits) => Shown::Known(Const::from_bits(ty, bits)),
            Word::Reg(reg) => {
                args.push(Arg::Any(reg));
                Shown::Left(ty)
            }
        };
        let shown: Vec<Shown> = shown.iter().map(describe).collect();
        (self.unit.status(Failure { fault, site, shown }), args)
    }
}
