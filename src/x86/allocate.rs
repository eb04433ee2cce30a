//! Register allocation: a machine function as regalloc2 sees it.
//!
//! Instructions are numbered in block order. A jump or a branch counts as one; `End::Stop` does not.

use regalloc2::checker::Checker;
use regalloc2::{
    self as ra, Edit, InstRange, MachineEnv, Operand, PReg, PRegSet, ProgPoint, RegClass, RegallocOptions, VReg,
};

use super::Isa;
use super::isolate::{innermost_loops, isolate};
use super::machine::{Arg, CALLEE_SAVED, End, Function, GENERAL, Inst, MASK, Placement, VECTOR};
use crate::source::{Error, Result};

/// A spill slot is a word. In a function with vector loops, a vector register takes as many as it is wide.
pub(super) const SLOT_BYTES: usize = 8;

/// A function with a place for each operand, and the moves between those places.
pub(super) struct Allocated {
    pub function: Function,
    pub output: ra::Output,
    /// The number of each block's first instruction, and of the one past the last block.
    pub starts: Vec<usize>,
}

impl Allocated {
    /// The moves that the allocator put in a block.
    pub fn edits(&self, block: usize) -> &[(ProgPoint, Edit)] {
        let before = |inst: usize| self.output.edits.partition_point(|(point, _)| point.inst().index() < inst);
        &self.output.edits[before(self.starts[block])..before(self.starts[block + 1])]
    }

    /// The class of each move in an innermost loop that better allocation could have spared it. Those are spills and
    /// reloads, other than of what a call must overwrite, and any move on the back edge.
    fn waste(&self) -> Vec<RegClass> {
        let mut classes: Vec<RegClass> = Vec::new();
        for blocks in innermost_loops(&self.function) {
            let calls: bool = self.function.blocks[blocks.clone()]
                .iter()
                .flat_map(|block| &block.insts)
                .any(|inst| inst.op.is_call());
            for number in blocks.clone().filter(|&number| self.function.blocks[number].placement != Placement::Aside) {
                let wasted = |(_, Edit::Move { from, to }): &(ProgPoint, Edit)| {
                    let class: RegClass = from.as_reg().or(to.as_reg())?.class();
                    let needless: bool = from.is_stack() || to.is_stack() || number == *blocks.end();
                    (needless && (class == GENERAL || !calls)).then_some(class)
                };
                classes.extend(self.edits(number).iter().filter_map(wasted));
            }
        }
        classes
    }
}

/// Allocates, and tries again with the innermost loops isolated if that left needless moves in them.
pub(super) fn allocate(function: Function, isa: Isa) -> Result<Allocated> {
    let first: Allocated = attempt(function, isa)?;
    let waste: Vec<RegClass> = first.waste();
    if waste.is_empty() {
        return Ok(first);
    }
    let mut isolated: Function = first.function.clone();
    let classes: Vec<RegClass> = [GENERAL, VECTOR, MASK].into_iter().filter(|class| waste.contains(class)).collect();
    isolate(&mut isolated, &classes);
    let second: Allocated = attempt(isolated, isa)?;
    Ok(if second.waste().len() < waste.len() { second } else { first })
}

fn attempt(function: Function, isa: Isa) -> Result<Allocated> {
    let (view, registers): (View<'_>, MachineEnv) = (View::new(&function, isa), registers(isa));
    let options: RegallocOptions = RegallocOptions { validate_ssa: cfg!(debug_assertions), ..Default::default() };
    let failed = |cause: &dyn std::fmt::Debug| Error::internal(format!("register allocation failed: {cause:?}"));
    let output: ra::Output = ra::run(&view, &registers, &options).map_err(|cause| failed(&cause))?;
    // The checker's time grows with the square of the size.
    if cfg!(debug_assertions) && view.insts.len() <= 4000 {
        let mut checker: Checker<'_, View<'_>> = Checker::new(&view, &registers);
        checker.prepare(&output);
        checker.run().map_err(|cause| failed(&cause))?;
    }
    let mut starts: Vec<usize> = vec![0];
    function.blocks.iter().for_each(|block| starts.push(starts[starts.len() - 1] + block.length()));
    Ok(Allocated { function, output, starts })
}

fn set(class: RegClass, numbers: impl IntoIterator<Item = usize>) -> PRegSet {
    numbers.into_iter().map(|number| PReg::new(number, class)).collect()
}

/// What a call may overwrite.
fn caller_saved() -> PRegSet {
    set(GENERAL, [0, 1, 2, 6, 7, 8, 9, 10, 11]) | set(VECTOR, 0..32) | set(MASK, 1..8)
}

/// The registers that cost a save, or a longer encoding, come second. `k0` cannot be a write mask.
fn registers(isa: Isa) -> MachineEnv {
    let upper: PRegSet = set(VECTOR, 16..isa.vector_registers());
    MachineEnv {
        preferred_regs_by_class: [caller_saved() & set(GENERAL, 0..16), set(VECTOR, 0..16), set(MASK, 1..8)],
        non_preferred_regs_by_class: [set(GENERAL, CALLEE_SAVED), upper, PRegSet::empty()],
        scratch_by_class: [None; 3],
        fixed_stack_slots: Vec::new(),
    }
}

/// Appends the operands in the order of the arguments, which is how `encode` reads their allocations.
fn operands(inst: &Inst, list: &mut Vec<Operand>) {
    let first: usize = list.len();
    let mut def: Option<VReg> = inst.def.map(|def| def.vreg);
    for &arg in &inst.args {
        match arg {
            Arg::Def => list.extend(def.take().map(Operand::reg_def)),
            Arg::Tied(reg) => {
                let position: usize = list.len() - first;
                list.push(Operand::reg_use(reg.vreg));
                list.extend(def.take().map(|def| Operand::reg_reuse_def(def, position)));
            }
            Arg::Any(reg) => list.push(Operand::any_use(reg.vreg)),
            Arg::Late(reg) => list.push(Operand::reg_use_at_end(reg.vreg)),
            Arg::Early(reg) => list.push(Operand::reg_temp(reg.vreg)),
            Arg::In(reg, fixed) => list.push(Operand::reg_fixed_use(reg.vreg, fixed)),
            Arg::Out(reg, fixed) => list.push(Operand::reg_fixed_def(reg.vreg, fixed)),
            Arg::Use(_) | Arg::Mem(_) | Arg::Mask { .. } | Arg::Imm(_) => {
                list.extend(arg.reads().map(Operand::reg_use))
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Call,
    Branch,
    Return,
}

struct View<'a> {
    function: &'a Function,
    /// For each instruction, its kind and where its operands end.
    insts: Vec<(Kind, u32)>,
    operands: Vec<Operand>,
    ranges: Vec<InstRange>,
    successors: Vec<smallvec::SmallVec<[ra::Block; 2]>>,
    predecessors: Vec<smallvec::SmallVec<[ra::Block; 2]>>,
    vector_slots: usize,
    caller_saved: PRegSet,
}

impl View<'_> {
    fn new(function: &Function, isa: Isa) -> View<'_> {
        let mut view: View<'_> = View {
            function,
            insts: Vec::new(),
            operands: Vec::new(),
            ranges: Vec::new(),
            successors: Vec::new(),
            predecessors: vec![Default::default(); function.blocks.len()],
            vector_slots: if function.is_wide() { isa.vector_bytes() / SLOT_BYTES } else { 1 },
            caller_saved: caller_saved(),
        };
        for (number, block) in function.blocks.iter().enumerate() {
            let first: usize = view.insts.len();
            for inst in &block.insts {
                operands(inst, &mut view.operands);
                view.insts.push((if inst.op.is_call() { Kind::Call } else { Kind::Plain }, view.operands.len() as u32));
            }
            let targets: &[usize] = match &block.end {
                End::Stop => &[],
                End::Jump(target, _) => std::slice::from_ref(target),
                End::Branch(_, targets) => targets,
            };
            match view.insts.last_mut() {
                Some((kind, _)) if targets.is_empty() => *kind = Kind::Return,
                _ => view.insts.push((Kind::Branch, view.operands.len() as u32)),
            }
            view.ranges.push(InstRange::new(ra::Inst::new(first), ra::Inst::new(view.insts.len())));
            view.successors.push(targets.iter().map(|&target| ra::Block::new(target)).collect());
            targets.iter().for_each(|&target| view.predecessors[target].push(ra::Block::new(number)));
        }
        view
    }
}

impl ra::Function for View<'_> {
    fn num_insts(&self) -> usize {
        self.insts.len()
    }

    fn num_blocks(&self) -> usize {
        self.ranges.len()
    }

    fn entry_block(&self) -> ra::Block {
        ra::Block::new(0)
    }

    fn block_insns(&self, block: ra::Block) -> InstRange {
        self.ranges[block.index()]
    }

    fn block_succs(&self, block: ra::Block) -> &[ra::Block] {
        &self.successors[block.index()]
    }

    fn block_preds(&self, block: ra::Block) -> &[ra::Block] {
        &self.predecessors[block.index()]
    }

    fn block_params(&self, block: ra::Block) -> &[VReg] {
        &self.function.blocks[block.index()].params
    }

    fn is_ret(&self, inst: ra::Inst) -> bool {
        self.insts[inst.index()].0 == Kind::Return
    }

    fn is_branch(&self, inst: ra::Inst) -> bool {
        self.insts[inst.index()].0 == Kind::Branch
    }

    fn branch_blockparams(&self, block: ra::Block, _: ra::Inst, _: usize) -> &[VReg] {
        match &self.function.blocks[block.index()].end {
            End::Jump(_, args) => args,
            _ => &[],
        }
    }

    fn inst_operands(&self, inst: ra::Inst) -> &[Operand] {
        let start: u32 = inst.index().checked_sub(1).map_or(0, |before| self.insts[before].1);
        &self.operands[start as usize..self.insts[inst.index()].1 as usize]
    }

    fn inst_clobbers(&self, inst: ra::Inst) -> PRegSet {
        if self.insts[inst.index()].0 != Kind::Call {
            return PRegSet::empty();
        }
        let mut clobbers: PRegSet = self.caller_saved;
        for operand in self.inst_operands(inst) {
            if let (ra::OperandKind::Def, ra::OperandConstraint::FixedReg(result)) =
                (operand.kind(), operand.constraint())
            {
                clobbers.remove(result);
            }
        }
        clobbers
    }

    fn num_vregs(&self) -> usize {
        self.function.levels.len()
    }

    fn spillslot_size(&self, class: RegClass) -> usize {
        if class == VECTOR { self.vector_slots } else { 1 }
    }
}
