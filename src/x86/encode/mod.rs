//! From allocated machine instructions to bytes.
//!
//! Blocks keep their order, except that those set aside and the code for failures follow the return. A block that
//! came to hold nothing but a jump is left out.

mod assembler;
mod forms;
mod frame;
pub(super) mod glue;
mod inst;

use regalloc2::{Allocation, Edit, ProgPoint};

pub(super) use self::assembler::{Assembler, Label};
use self::frame::Frame;
use super::allocate::Allocated;
use super::machine::{Block, End, Function, Placement};
use crate::source::Result;

/// Encodes `function`, and gives the most stack that it takes. `procedures` has the label of each procedure.
pub(super) fn function(allocated: &Allocated, procedures: &[Label], out: &mut Assembler) -> Result<usize> {
    let function: &Function = &allocated.function;
    let mut writer: Writer<'_> = Writer {
        function,
        allocated,
        procedures,
        frame: Frame::new(function, &allocated.output)?,
        labels: function.blocks.iter().map(|_| out.label()).collect(),
        exit: out.label(),
        out,
        stubs: Vec::new(),
    };
    writer.frame.enter(function, writer.out);
    let landings: Vec<usize> = writer.landings();
    let mut order: Vec<usize> = (0..function.blocks.len()).filter(|&number| landings[number] == number).collect();
    order.sort_by_key(|&number| function.blocks[number].placement == Placement::Aside);
    for (position, &number) in order.iter().enumerate() {
        writer.block(number);
        writer.end(number, order.get(position + 1).copied(), &landings);
    }
    let stubs: Vec<Stub> = std::mem::take(&mut writer.stubs);
    stubs.iter().for_each(|stub| writer.stub(stub));
    Ok(writer.frame.extent(stubs.iter().map(|stub| stub.shown.len()).max().unwrap_or(0)))
}

/// The way out for one failure.
struct Stub {
    label: Label,
    status: u32,
    shown: Vec<Allocation>,
}

struct Writer<'a> {
    function: &'a Function,
    allocated: &'a Allocated,
    procedures: &'a [Label],
    out: &'a mut Assembler,
    frame: Frame,
    labels: Vec<Label>,
    /// Returns the status in `eax`.
    exit: Label,
    stubs: Vec<Stub>,
}

impl Writer<'_> {
    /// For each block, the first one with something to do that a jump to it reaches.
    fn landings(&self) -> Vec<usize> {
        let blocks: &[Block] = &self.function.blocks;
        let mut landings: Vec<usize> = (0..blocks.len()).collect();
        for (number, block) in blocks.iter().enumerate().rev() {
            // The head of a loop stays, so a back edge needs no second look.
            if let (End::Jump(target, _), false) = (&block.end, matches!(block.placement, Placement::Aligned(_)))
                && block.insts.is_empty()
                && self.allocated.edits(number).is_empty()
            {
                landings[number] = landings[*target];
            }
        }
        landings
    }

    fn block(&mut self, number: usize) {
        let block: &Block = &self.function.blocks[number];
        if let Placement::Aligned(multiple) = block.placement {
            self.out.align(multiple.into());
        }
        self.out.bind(self.labels[number]);
        let mut edits = self.allocated.edits(number).iter().peekable();
        for (at, inst) in (self.allocated.starts[number]..).map(regalloc2::Inst::new).zip(&block.insts) {
            while let Some((_, Edit::Move { from, to })) = edits.next_if(|(point, _)| *point <= ProgPoint::before(at)) {
                self.copy(*from, *to, block.wide);
            }
            self.inst(inst, self.allocated.output.inst_allocs(at), block.wide);
        }
        edits.for_each(|(_, Edit::Move { from, to })| self.copy(*from, *to, block.wide));
    }

    fn end(&mut self, number: usize, next: Option<usize>, landings: &[usize]) {
        let last: usize = match self.function.blocks[number].end {
            End::Stop => return,
            End::Jump(target, _) => landings[target],
            End::Branch(cc, targets) => {
                let [taken, other] = targets.map(|target| landings[target]);
                let (cc, taken, other) = if next == Some(taken) { (!cc, other, taken) } else { (cc, taken, other) };
                self.out.jump(Some(cc), self.labels[taken]);
                other
            }
        };
        if next != Some(last) {
            self.out.jump(None, self.labels[last]);
        }
    }
}
